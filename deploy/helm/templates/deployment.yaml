{{- $live := dict }}
{{- if .Values.paused }}{{ $live = lookup "apps/v1" "Deployment" .Release.Namespace (include "streamfdr.name" .) }}{{ end }}
{{- /*
After `kubectl scale` or `kubectl edit`, Helm 4 may not set `replicas`. So a pause then deletes the
Deployment, and the next upgrade makes one that is Helm's alone.
*/}}
{{- $scaledByHand := false }}
{{- range dig "metadata" "managedFields" list $live }}
{{- $foreign := or (eq (get . "subresource") "scale") (hasPrefix "kubectl" .manager) }}
{{- if and $foreign (hasKey (dig "fieldsV1" "f:spec" dict .) "f:replicas") }}{{ $scaledByHand = true }}{{ end }}
{{- end }}
{{- if or .Values.keda.enabled (not $scaledByHand) }}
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
  {{- if not (dig "spec" "replicas" 0 $live) }}
  replicas: 0
  {{- end }}
  {{- end }}
  minReadySeconds: {{ hasKey .Values "minReadySeconds" | ternary .Values.minReadySeconds 10 }}
  # A new pod is ready before an old one leaves, so one that cannot decide stops the roll.
  strategy:
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      {{- include "streamfdr.workers" . | nindent 6 }}
  template:
    metadata:
      {{- include "streamfdr.podMetadata" (dict "Release" .Release "Chart" .Chart "Values" .Values "component" "worker") | nindent 6 }}
    spec:
      {{- include "streamfdr.pod" . | nindent 6 }}
      terminationGracePeriodSeconds: {{ .Values.terminationGracePeriodSeconds }}
      topologySpreadConstraints:
        {{- $overNodes := dict "maxSkew" 1 "topologyKey" "kubernetes.io/hostname" "whenUnsatisfiable" "ScheduleAnyway" }}
        {{- $selector := dict "labelSelector" (dict "matchLabels" (include "streamfdr.workers" . | fromYaml)) }}
        {{- range .Values.topologySpreadConstraints | default (list $overNodes) }}
        {{- list (hasKey . "labelSelector" | ternary . (merge (dict) . $selector)) | toYaml | nindent 8 }}
        {{- end }}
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
{{- end }}
