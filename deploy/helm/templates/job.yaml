{{- $job := .Values.job | default dict }}
{{- if $job.args }}
{{- $args := list }}
{{- range $job.args }}
{{- $args = append $args (kindIs "string" . | ternary . (toJson .)) }}
{{- end }}
{{- range $args }}
{{- if include "streamfdr.hasPassword" . }}
{{- fail "job.args would put a secret in a Job. Write $(NAME) in its place, and set NAME from a Secret under `env`." }}
{{- end }}
{{- end }}
{{- $rebuild := hasPrefix "state rebuild " (print (join " " $args) " ") }}
{{- if and $rebuild (not (include "streamfdr.stopped" .)) }}
{{- fail "`state rebuild` needs the workers stopped. Set paused=true as well." }}
{{- end }}
apiVersion: batch/v1
kind: Job
metadata:
  # Named after its command alone, so that a later upgrade does not run the command again.
  name: {{ include "streamfdr.suffixed" (list . (print "job-" (toJson $args | sha256sum | trunc 8))) }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
    app.kubernetes.io/component: job
spec:
  # A rebuild writes nothing until the last worker has left its group, so it is tried again.
  backoffLimit: {{ $rebuild | ternary 4 0 }}
  template:
    {{- include "streamfdr.operatorTask" (dict "root" . "component" "job"
          "args" (concat $args (list "-c" "/etc/streamfdr/streamfdr.yaml"))) | nindent 4 }}
{{- end }}
