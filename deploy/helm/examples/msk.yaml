# For Amazon MSK with IAM, on EKS, with Avro records in a Schema Registry, and Redis behind
# Sentinel. The role needs the policy that `streamfdr check --iam-policy CLUSTER_ARN` prints, and
# must trust this release's service account. Make the Secrets first:
#   kubectl create secret generic streamfdr-servers --from-env-file=servers.env
#   kubectl create secret generic streamfdr-registry-tls --from-file=ca.crt
# where servers.env sets REGISTRY_PASSWORD, and, percent-encoded, REDIS_PASSWORD and
# SENTINEL_PASSWORD.
config:
  kafka:
    bootstrap.servers: b-1.main.abc123.c2.kafka.eu-west-1.amazonaws.com:9098
    sasl.mechanism: AWS_MSK_IAM
    aws.region: eu-west-1
  redis: redis+sentinel://:${REDIS_PASSWORD}@redis-0.redis:26379,redis-1.redis:26379,redis-2.redis:26379/primary?sentinel_password=${SENTINEL_PASSWORD}
  schema_registry:
    url: https://registry.example.com:8081
    username: streamfdr
    password: ${REGISTRY_PASSWORD}
    ca_file: /etc/registry-tls/ca.crt
  policies:
    orders:
      input: hypotheses
      output: decisions
      format: avro

serviceAccount:
  create: true
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::123456789012:role/streamfdr

envFrom:
  - secretRef:
      name: streamfdr-servers

volumes:
  - name: registry-tls
    secret:
      secretName: streamfdr-registry-tls
volumeMounts:
  - name: registry-tls
    mountPath: /etc/registry-tls
    readOnly: true

networkPolicy:
  enabled: true
  egress:
    - ports:
        - port: 9098   # MSK
        - port: 443    # AWS's token service
        - port: 8081   # the registry
        - port: 26379  # the Sentinels
        - port: 6379   # the primary that they name

# To scale on lag, set `enabled`. It needs a KEDA whose `kafka` scaler has `saslTokenProvider`.
keda:
  enabled: false
  # A TriggerAuthentication of yours with `podIdentity: {provider: aws}`.
  authenticationRef: streamfdr-msk
  metadata:
    tls: enable
    sasl: oauthbearer
    saslTokenProvider: aws_msk_iam
    awsRegion: eu-west-1
