{{- $exports := .Values.exports | default dict }}
{{- if $exports.enabled }}
{{- if not $exports.claimName }}
{{- fail "exports.enabled needs exports.claimName: a PersistentVolumeClaim for the exports." }}
{{- end }}
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ include "streamfdr.suffixed" (list . "export") }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  schedule: {{ $exports.schedule | default "17 3 * * *" | quote }}
  {{- with $exports.timeZone }}
  timeZone: {{ quote . }}
  {{- end }}
  # Workers are paused for a repair, and exports of the damage should not displace good ones.
  suspend: {{ .Values.paused | default false }}
  concurrencyPolicy: Replace
  jobTemplate:
    spec:
      # Another try would export again, and so prune, the policies that had succeeded.
      backoffLimit: 0
      activeDeadlineSeconds: {{ $exports.activeDeadlineSeconds | default 3600 | int }}
      template:
        {{- $policies := (include "streamfdr.config" . | fromYaml).policies | keys | sortAlpha }}
        {{- $args := list "/etc/streamfdr/streamfdr.yaml" "/exports" ($exports.keep | default 7 | int | toString) }}
        {{- range $policies }}{{ $args = append $args . }}{{ end }}
        {{- include "streamfdr.operatorTask" (dict "root" . "component" "export"
              "command" (list "sh" "-c" (.Files.Get "files/export.sh") "sh") "args" $args) | nindent 8 }}
{{- end }}
