{{- define "streamfdr.name" -}}
{{- $name := contains "streamfdr" .Release.Name | ternary .Release.Name (print .Release.Name "-streamfdr") -}}
{{- .Values.fullnameOverride | default $name | replace "." "-" | trunc 63 | trimSuffix "-" -}}
{{- end }}

{{/* Takes the chart's dot and a suffix. A CronJob's name may have only 52 characters. */}}
{{- define "streamfdr.suffixed" -}}
{{- $name := include "streamfdr.name" (first .) -}}
{{- if gt (len $name) 38 }}{{ $name = print (trunc 32 $name) (sha256sum $name | trunc 6) }}{{ end -}}
{{- print $name "-" (last .) -}}
{{- end }}

{{/* Values that the first release lacked may be absent, as under `helm upgrade --reuse-values`. */}}
{{- define "streamfdr.serviceAccount" -}}
{{- $created := (.Values.serviceAccount | default dict).create -}}
{{- .Values.serviceAccountName | default (empty $created | ternary "" (include "streamfdr.name" .)) -}}
{{- end }}

{{/* Not empty if these values run no worker. */}}
{{- define "streamfdr.stopped" -}}
{{- if or .Values.paused (and (not .Values.keda.enabled) (eq (toString .Values.replicas) "0")) }}true{{ end -}}
{{- end }}

{{/* Not empty if a URL has a password that is not a variable. */}}
{{- define "streamfdr.hasPassword" -}}
{{- $literal := regexReplaceAll "\\$\\{\\w+\\}" . "" -}}
{{- if regexMatch "://[^:]*:.+@|[?&](ssl_|sentinel_)?password=[^&]" $literal }}true{{ end -}}
{{- end }}

{{- define "streamfdr.release" -}}
app.kubernetes.io/name: streamfdr
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "streamfdr.workers" -}}
{{ include "streamfdr.release" . }}
app.kubernetes.io/component: worker
{{- end }}

{{- define "streamfdr.labels" -}}
{{ include "streamfdr.release" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- with .Values.commonLabels }}
{{ toYaml . }}
{{- end }}
{{- end }}

{{/* streamfdr.yaml. Passwords are refused here, since the schema's errors would quote them. */}}
{{- define "streamfdr.config" -}}
{{- $config := deepCopy .Values.config -}}
{{- $remedy := "would put a secret in the pods' specs. Write ${NAME} in its place, and set NAME from a Secret under `env`." -}}
{{- range $name, $value := $config.kafka -}}
  {{- if and (regexMatch "(password|passphrase|secret|key\\.pem|jaas\\.config)$" $name) (not (contains "${" (toString $value))) -}}
    {{- fail (printf "`%s` in config.kafka %s" $name $remedy) -}}
  {{- end -}}
{{- end -}}
{{- if include "streamfdr.hasPassword" $config.redis -}}
  {{- fail (printf "config.redis %s" $remedy) -}}
{{- end -}}
{{- range $name, $value := $config.schema_registry -}}
  {{- $literal := regexReplaceAll "\\$\\{\\w+\\}" (toString $value) "" -}}
  {{- if or (and (regexMatch "(?i)password|token|secret|user.info" $name) $value $literal) (and (eq $name "url") (regexMatch "[^/:]+@" $literal)) -}}
    {{- fail (printf "`%s` in config.schema_registry %s" $name $remedy) -}}
  {{- end -}}
{{- end -}}
{{- if not $config.policies -}}
  {{- $starter := dict "input" "hypotheses" "output" "decisions" "alpha" 0.05 -}}
  {{- $_ := set $config "policies" (dict "hypotheses" $starter) -}}
{{- end -}}
{{- set $config "http" (printf "%s:%d" .Values.http.host (int .Values.http.port)) | toYaml -}}
{{- end }}

{{/* A checksum of everything that the result of `streamfdr check` can depend on. */}}
{{- define "streamfdr.inputs" -}}
{{- $others := list .Values.env .Values.envFrom .Values.volumes .Values.volumeMounts (.Values.initContainers | default list) -}}
{{- list (include "streamfdr.config" .) (include "streamfdr.image" .) $others | toJson | sha256sum -}}
{{- end }}

{{- define "streamfdr.image" -}}
{{- $image := .Values.image -}}
{{- $image.repository }}{{ with $image.digest }}@{{ . }}{{ else }}:{{ $image.tag | default $.Chart.AppVersion }}{{ end -}}
{{- end }}

{{/*
The labels and annotations of a pod of `component`. The config is an annotation, which a volume
shows as a file. So it belongs to the ReplicaSet, and no upgrade can change it under older pods.
*/}}
{{- define "streamfdr.podMetadata" -}}
labels:
  {{- include "streamfdr.release" . | nindent 2 }}
  app.kubernetes.io/component: {{ .component }}
  {{- with mergeOverwrite (dict) (.Values.commonLabels | default dict) (.Values.podLabels | default dict) }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
annotations:
  checksum/inputs: {{ include "streamfdr.inputs" . | quote }}
  streamfdr/config: |
    {{- include "streamfdr.config" . | nindent 4 }}
  {{- with .Values.podAnnotations }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{/* What every pod has. */}}
{{- define "streamfdr.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- with include "streamfdr.serviceAccount" . }}
serviceAccountName: {{ quote . }}
{{- end }}
{{- range $key := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" "initContainers" }}
{{- with get $.Values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
volumes:
  - name: config
    downwardAPI:
      items:
        - path: streamfdr.yaml
          fieldRef:
            fieldPath: metadata.annotations['streamfdr/config']
  - name: scratch
    emptyDir:
      sizeLimit: {{ .scratch | default "1Gi" }}
  {{- with .Values.volumes }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "streamfdr.container" -}}
image: {{ include "streamfdr.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
{{- range $key := list "env" "envFrom" "resources" "securityContext" }}
{{- with get $.Values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
volumeMounts:
  - name: config
    mountPath: /etc/streamfdr
    readOnly: true
  - name: scratch
    mountPath: /tmp
  {{- with .Values.volumeMounts }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "streamfdr.egress" -}}
egress:
  - ports:
      - {port: 53, protocol: UDP}
      - {port: 53, protocol: TCP}
  {{- with .Values.networkPolicy.egress }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
