{{- $serve := .Values.serve | default dict }}
{{- if $serve.enabled }}
{{- $name := include "streamfdr.suffixed" (list . "serve") }}
{{- if not $serve.tokenSecret }}
{{- fail "serve.enabled needs serve.tokenSecret: the name of a Secret whose key `token` has 16 characters or more." }}
{{- end }}
{{- $values := deepCopy .Values }}
{{- $token := dict "name" "STREAMFDR_SERVE_TOKEN" "valueFrom" (dict "secretKeyRef" (dict "name" $serve.tokenSecret "key" "token")) }}
{{- $_ := set $values "env" (append ($values.env | default list) $token) }}
{{- with $serve.resources }}{{ $_ := set $values "resources" . }}{{ end }}
{{- include "streamfdr.addClaim" (list $values ($serve.claimName | default $name) "/data") }}
{{- $own := dict "Release" .Release "Chart" .Chart "Values" $values "component" "serve" }}
{{- if not $serve.claimName }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/resource-policy: keep  # it has the answers that retention has deleted
spec:
  accessModes: [ReadWriteOnce]
  {{- with $serve.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ $serve.size | default "10Gi" }}
---
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  replicas: 1
  strategy:
    type: Recreate  # the database has one writer
  selector:
    matchLabels:
      {{- include "streamfdr.release" . | nindent 6 }}
      app.kubernetes.io/component: serve
  template:
    metadata:
      {{- include "streamfdr.podMetadata" $own | nindent 6 }}
    spec:
      {{- include "streamfdr.pod" $own | nindent 6 }}
      containers:
        - name: serve
          args: [serve, -c, /etc/streamfdr/streamfdr.yaml, --db, /data/answers.db, --listen, "{{ .Values.http.host }}:9465"]
          {{- include "streamfdr.container" $own | nindent 10 }}
          ports:
            - name: web
              containerPort: 9465
          startupProbe:
            httpGet: {path: /healthz, port: web}
            periodSeconds: 2
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: web}
            periodSeconds: 20
            timeoutSeconds: 10
          readinessProbe:
            httpGet: {path: /healthz, port: web}
            timeoutSeconds: 5
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "streamfdr.release" . | nindent 4 }}
    app.kubernetes.io/component: serve
  ports:
    - name: web
      port: 9465
      targetPort: web
{{- end }}
