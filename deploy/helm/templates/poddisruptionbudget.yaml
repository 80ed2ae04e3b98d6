{{- if .Values.podDisruptionBudget.enabled }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels:
      {{- include "streamfdr.workers" . | nindent 6 }}
{{- end }}
