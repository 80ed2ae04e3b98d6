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
        {{- $ourExport := printf "{namespace=%q, cronjob=%q}" .Release.Namespace (include "streamfdr.suffixed" (list . "export")) }}
        {{- $settings := .Values.prometheusRule }}
        {{- $exports := .Values.exports | default dict }}
        {{- $without := $settings.without | default list }}
        {{- if not $exports.enabled }}{{ $without = append $without "StreamfdrExportTooOld" }}{{ end }}
        {{- range (first (.Files.Get "files/alerts.yaml" | fromYaml).groups).rules }}
        {{- if not (has .alert $without) }}
        {{- $expr := regexReplaceAll "streamfdr_\\w+" .expr $ours | replace "}{" ", " }}
        {{- $expr = regexReplaceAll "\\{cronjob=[^}]+\\}" $expr $ourExport }}
        {{- $_ := set . "expr" (replace "26 * 3600" (print ($exports.maxAgeHours | default 26 | int) " * 3600") $expr) }}
        {{- $_ := mergeOverwrite .labels ($settings.alertLabels | default dict) }}
        {{- $_ := set .annotations "runbook_url" (print ($settings.runbookUrl | default "docs/alerts.md") "#" (lower .alert)) }}
        {{- list . | toYaml | nindent 8 }}
        {{- end }}
        {{- end }}
{{- end }}
