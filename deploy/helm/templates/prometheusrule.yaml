{{- if .Values.prometheusRule.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
    {{- with .Values.prometheusRule.labels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
spec:
  groups:
    - name: streamfdr
      rules:
        {{- /* Narrow each metric to this release, or two releases would raise every alert twice. */}}
        {{- $ours := printf "${0}{namespace=%q, job=%q}" .Release.Namespace (include "streamfdr.name" .) }}
        {{- range (first (.Files.Get "files/alerts.yaml" | fromYaml).groups).rules }}
        {{- if not (has .alert $.Values.prometheusRule.without) }}
        {{- list (set . "expr" (regexReplaceAll "streamfdr_\\w+" .expr $ours)) | toYaml | nindent 8 }}
        {{- end }}
        {{- end }}
{{- end }}
