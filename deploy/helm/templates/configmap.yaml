apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
data:
  streamfdr.yaml: |
    {{- include "streamfdr.config" . | nindent 4 }}
