# The chart runs workers. Kafka, Redis and the topics must exist: see docs/how-to/deploy.md.

image:
  # Build the Dockerfile, and push it where your cluster can pull it.
  repository: streamfdr
  tag: ""  # default: the chart's appVersion
  pullPolicy: IfNotPresent
imagePullSecrets: []

# Workers beyond the input's partition count stand by. Ignored with keda.enabled.
replicas: 2
# Stops every worker, with or without KEDA.
paused: false

# The contents of streamfdr.yaml, without `http`. A change restarts the pods one by one.
# It goes in a ConfigMap: write ${NAME} for a password, and set NAME from a Secret under `env`.
config:
  kafka:
    bootstrap.servers: kafka:9092
  redis: redis://redis:6379
  group: streamfdr
  # With none, the chart runs this one:
  #   hypotheses: {input: hypotheses, output: decisions, alpha: 0.05}
  policies: {}

# Runs `streamfdr check` on a new config before an upgrade changes anything. The upgrade stops if
# the new config has a fault that the running one has not.
upgradeCheck:
  # auto:   when the config changes under ready workers. Not in a subchart, not with a change of
  #         service account, and not under `helm template`, which Argo CD uses.
  # always: the pod's Secrets and service account must exist before the upgrade.
  # never
  when: auto
  strict: false  # stop for every fault and warning, old or new

# Runs one command, such as [audit] or [state, rebuild], with the workers' config and secrets.
# Remove it afterwards: a Job cannot be changed, so it would fail an upgrade of the image.
job:
  args: []
  # These two also apply to exports.
  resources: {}  # default: the workers'
  scratch: 10Gi  # the limit on /tmp, where `audit` and `state rebuild` index the output

# A CronJob that writes /exports/POLICY/TIME.state for each policy.
exports:
  enabled: false
  claimName: ""  # a PersistentVolumeClaim of yours; `job` mounts it too
  schedule: "17 3 * * *"
  keep: 7  # for each policy

logLevel: info

# /metrics, /healthz and /readyz. On an IPv6 cluster the host is "[::]".
http:
  host: 0.0.0.0
  port: 9464

# As in a pod. Certificates and saved models come in as volumes.
env: []
envFrom: []
volumes: []
volumeMounts: []

# See "Resources" in docs/how-to/deploy.md. A worker keeps about one core busy at most.
resources:
  requests:
    cpu: 250m
    memory: 512Mi
  limits:
    memory: 1Gi

# Time to finish a transaction, save, and leave the group. A worker exits anyway after 20 s.
terminationGracePeriodSeconds: 30

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
securityContext:
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities:
    drop: [ALL]

serviceAccountName: ""  # a worker never calls the Kubernetes API
# For a cloud's workload identity, such as the IAM role for MSK: see examples/msk.yaml.
serviceAccount:
  create: false  # named serviceAccountName, or else after the release
  annotations: {}
priorityClassName: ""
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# These two need the Prometheus Operator. `labels` must match your Prometheus's selectors.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
  # Names of alerts to leave out, such as those that you keep your own version of.
  without: []

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

networkPolicy:
  enabled: false
  # Who may reach the HTTP port. By default, any pod in the cluster.
  from:
    - namespaceSelector: {}
  # Where workers may connect, beside DNS. Add the ports of a Schema Registry or Sentinels.
  egress:
    - ports:
        - port: 9092
        - port: 6379

# Scale on consumer lag. Needs KEDA 2.9 or later, and 2.10 for `tls` or `sasl` under `metadata`.
keda:
  enabled: false
  minReplicas: 1
  maxReplicas: 8  # and never more than an input has partitions
  lagThreshold: 100000  # records of lag for each replica
  # KEDA makes its own connection to Kafka: the name of a TriggerAuthentication, and more
  # metadata for each trigger, such as `tls`, `sasl` or `bootstrapServers`. It connects from its
  # own namespace. So a broker's name without a dot gets `.NAMESPACE.svc`, and the names that the
  # brokers advertise must resolve there too.
  authenticationRef: ""
  metadata: {}
