apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  {{- if not .Values.keda.enabled }}
  replicas: {{ empty .Values.paused | ternary .Values.replicas 0 }}
  {{- else if .Values.paused }}
  {{- /*
  KEDA stops running workers, and setting its field would be a conflict. But a new Deployment
  would start one worker before KEDA saw it, perhaps on state that is not yet restored.
  */}}
  {{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "streamfdr.name" .) }}
  {{- if not (dig "spec" "replicas" 0 $live) }}
  replicas: 0
  {{- end }}
  {{- end }}
  # A new pod joins the group before an old one leaves, so one that cannot start stops the roll.
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "streamfdr.workers" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "streamfdr.workers" . | nindent 8 }}
        {{- with .Values.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        checksum/config: {{ include "streamfdr.config" . | sha256sum | quote }}
        {{- with .Values.podAnnotations }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    spec:
      {{- include "streamfdr.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "streamfdr.workers" . | nindent 14 }}
      containers:
        - name: worker
          args: [run, -c, /etc/streamfdr/streamfdr.yaml, --log-level, {{ .Values.logLevel }}]
          {{- include "streamfdr.container" . | nindent 10 }}
          ports:
            - name: http
              containerPort: {{ .Values.http.port }}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
