apiVersion: v2
name: streamfdr
description: Online false-discovery-rate control for streams of p-values on Kafka
type: application
version: 0.3.0
appVersion: 0.3.0
kubeVersion: ">=1.25.0-0"
