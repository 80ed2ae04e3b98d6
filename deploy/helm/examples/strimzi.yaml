# For a Strimzi cluster named `events` in the release's namespace. It needs a TLS listener on
# port 9093 with scram-sha-512, and a KafkaUser named `streamfdr` with the rights that
# `streamfdr check --acls` prints. Strimzi makes both of the Kafka Secrets used here.
config:
  kafka:
    bootstrap.servers: events-kafka-bootstrap:9093
    security.protocol: SASL_SSL
    ssl.ca.location: /etc/kafka-ca/ca.crt
    sasl.mechanism: SCRAM-SHA-512
    sasl.username: streamfdr
    sasl.password: ${KAFKA_PASSWORD}
  redis: ${REDIS_URL}
  policies:
    checkout:
      input: hypotheses
      output: decisions
      alpha: 0.05

env:
  - name: KAFKA_PASSWORD
    valueFrom:
      secretKeyRef: {name: streamfdr, key: password}
  - name: REDIS_URL
    valueFrom:
      secretKeyRef: {name: streamfdr-redis, key: url}

volumes:
  - name: kafka-ca
    secret:
      secretName: events-cluster-ca-cert
volumeMounts:
  - name: kafka-ca
    mountPath: /etc/kafka-ca
    readOnly: true

networkPolicy:
  enabled: true
  egress:
    - to:
        - podSelector:
            matchLabels:
              strimzi.io/cluster: events
      ports:
        - port: 9093
    - ports:
        - port: 6379
