{{- define "streamfdr.name" -}}
{{- $name := contains "streamfdr" .Release.Name | ternary .Release.Name (print .Release.Name "-streamfdr") -}}
{{- $name | replace "." "-" | trunc 63 | trimSuffix "-" -}}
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
{{- end }}

{{/* streamfdr.yaml. Passwords are refused here, since the schema's errors would quote them. */}}
{{- define "streamfdr.config" -}}
{{- $config := deepCopy .Values.config -}}
{{- $remedy := "would put a secret in a ConfigMap. Write ${NAME} in its place, and set NAME from a Secret under `env`." -}}
{{- range $name, $value := $config.kafka -}}
  {{- if and (regexMatch "(password|passphrase|secret|key\\.pem|jaas\\.config)$" $name) (not (contains "${" (toString $value))) -}}
    {{- fail (printf "`%s` in config.kafka %s" $name $remedy) -}}
  {{- end -}}
{{- end -}}
{{- if regexMatch "://[^:]*:.+@|[?&](ssl_)?password=[^&]" (regexReplaceAll "\\$\\{\\w+\\}" $config.redis "") -}}
  {{- fail (printf "config.redis %s" $remedy) -}}
{{- end -}}
{{- if not $config.policies -}}
  {{- $starter := dict "input" "hypotheses" "output" "decisions" "procedure" "saffron" "alpha" 0.05 -}}
  {{- $_ := set $config "policies" (dict "hypotheses" $starter) -}}
{{- end -}}
{{- set $config "http" (printf "%s:%d" .Values.http.host (int .Values.http.port)) | toYaml -}}
{{- end }}

{{/* What the workers' pods and the test's pod have in common. */}}
{{- define "streamfdr.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{- toYaml .Values.podSecurityContext | nindent 2 }}
{{- range $key := list "imagePullSecrets" "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
{{- with get $.Values $key }}
{{ toYaml (dict $key .) }}
{{- end }}
{{- end }}
volumes:
  - name: config
    configMap:
      name: {{ include "streamfdr.name" . }}
  - name: scratch
    emptyDir:
      sizeLimit: 1Gi
  {{- with .Values.volumes }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}

{{- define "streamfdr.container" -}}
image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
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
