# The chart runs workers. Kafka, Redis and the topics must exist: see docs/how-to/deploy.md.

image:
  # Build the Dockerfile, and push it where your cluster can pull it.
  repository: streamfdr
  tag: ""  # default: the chart's appVersion
  digest: ""  # such as sha256:..., in place of the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

fullnameOverride: ""  # the objects' name, in place of the release's
commonLabels: {}  # on every object and pod

# Workers beyond the input's partition count stand by. Ignored with keda.enabled.
replicas: 2
# Stops every worker, with or without KEDA.
paused: false
# How long a new worker must stay ready before a roll replaces the next one.
minReadySeconds: 10

# The contents of streamfdr.yaml, without `http`. A change restarts the pods one by one.
# Pods' specs show it: write ${NAME} for a password, and set NAME from a Secret under `env`.
config:
  kafka:
    bootstrap.servers: kafka:9092
  redis: redis://redis:6379
  group: streamfdr
  # With none, the chart runs this one:
  #   hypotheses: {input: hypotheses, output: decisions, alpha: 0.05}
  policies: {}

# Runs `streamfdr check` before an upgrade or a rollback changes anything. It stops the change if
# the check finds a fault that the running workers have not, or does not finish.
upgradeCheck:
  # auto:   when the config, image, variables or volumes change under ready workers, and before a
  #         rollback. Not in a subchart, not with a change of service account, and not under
  #         `helm template`, which Argo CD uses.
  # always: the pod's Secrets and service account must exist before the upgrade.
  # never
  when: auto
  strict: false  # stop for every fault and warning, old or new
  timeoutSeconds: 200  # Helm's --timeout, 300 s by default, must be 90 s longer

# For the toolbox, in which you run commands, and for exports.
job:
  resources: {}  # default: the workers'. The check before an upgrade gets these too
  scratch: 10Gi  # the limit on /tmp, where `audit` and `state rebuild` index the output

# A CronJob that writes /exports/POLICY/TIME.state for each policy.
exports:
  enabled: false
  claimName: ""  # a PersistentVolumeClaim of yours; the toolbox mounts it too
  schedule: "17 3 * * *"
  timeZone: ""  # of the schedule, such as Europe/Paris; default: the cluster's
  keep: 7  # for each policy
  activeDeadlineSeconds: 3600  # an export that takes longer is stopped
  maxAgeHours: 26  # for the alert StreamfdrExportTooOld; keep it above the schedule's interval

# `streamfdr serve`: a page and an API of results, on port 9465 of the Service NAME-serve.
serve:
  enabled: false
  tokenSecret: ""  # required: a Secret of yours whose key `token` has 16 characters or more
  # The database's volume, which must not be NFS. With no claimName, the chart makes a claim of this
  # size and class, and leaves it in place when it is uninstalled.
  claimName: ""
  size: 10Gi
  storageClassName: ""
  resources: {}  # default: the workers'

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
initContainers: []  # in every pod, and each names its own volumeMounts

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
# By default the workers spread over nodes where they can. An entry with no labelSelector gets theirs:
#   - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: ScheduleAnyway}
topologySpreadConstraints: []

podDisruptionBudget:
  enabled: true
  maxUnavailable: 1

# These two need the Prometheus Operator. `labels` must match your Prometheus's selectors.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
  # The alerts need the labels `namespace`, `job` and `pod` to stay as they are.
  relabelings: []
  metricRelabelings: []
prometheusRule:
  enabled: false
  labels: {}
  alertLabels: {}  # on every alert, such as a team to route it to
  runbookUrl: docs/alerts.md  # where your copy of that page is; each alert adds its own #anchor
  # Names of alerts to leave out, such as those that you keep your own version of.
  without: []

# A ConfigMap for Grafana's dashboard sidecar.
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

networkPolicy:
  # The workers' HTTP port has no login, and its metrics name families. Let in only `from`.
  privateMetrics: true
  # Do so for every pod of the release, `serve` included, and let out only DNS and `egress`.
  enabled: false
  # By default, the release's own namespace, and the usual scrapers in any other.
  from:
    - podSelector: {}
    - namespaceSelector: {}
      podSelector:
        matchExpressions:
          - key: app.kubernetes.io/name
            operator: In
            values: [prometheus, prometheus-agent, vmagent, alloy]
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
  # Records of lag for each replica. A bundle is one record, so divide by the tests in a bundle.
  lagThreshold: 100000
  # KEDA makes its own connection to Kafka: the name of a TriggerAuthentication, and more
  # metadata for each trigger, such as `tls`, `sasl` or `bootstrapServers`. It connects from its
  # own namespace. So a broker's name without a dot gets `.NAMESPACE.svc`, and the names that the
  # brokers advertise must resolve there too.
  authenticationRef: ""
  metadata: {}
