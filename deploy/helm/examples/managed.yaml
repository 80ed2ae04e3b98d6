# For a managed Kafka (SASL over TLS, with a public authority) and a managed Redis, with
# monitoring and scaling on. Make the Secret first:
#   kubectl create secret generic streamfdr-servers --from-env-file=servers.env
# where servers.env sets KAFKA_USERNAME, KAFKA_PASSWORD and REDIS_URL (rediss://...).
config:
  kafka:
    bootstrap.servers: kafka.example.com:9092
    security.protocol: SASL_SSL
    sasl.mechanism: PLAIN  # or SCRAM-SHA-512, as your provider says
    sasl.username: ${KAFKA_USERNAME}
    sasl.password: ${KAFKA_PASSWORD}
  redis: ${REDIS_URL}
  policies:
    experiments:
      input: hypotheses
      output: decisions
      alpha: 0.05
      family: key

envFrom:
  - secretRef:
      name: streamfdr-servers

serviceMonitor:
  enabled: true
prometheusRule:
  enabled: true
dashboard:
  enabled: true

# `tls` and `sasl` as metadata need KEDA 2.10 or later.
keda:
  enabled: true
  # A TriggerAuthentication of yours that gives KEDA a `username` and a `password`.
  authenticationRef: streamfdr-kafka
  metadata:
    tls: enable
    sasl: plaintext  # KEDA's name for PLAIN; or scram_sha512
