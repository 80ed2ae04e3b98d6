{{- with (.Values.serviceAccount | default dict) }}
{{- if .create }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "streamfdr.serviceAccount" $ | quote }}
  namespace: {{ $.Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" $ | nindent 4 }}
  {{- with .annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
automountServiceAccountToken: false
{{- else if .annotations }}
{{- fail "serviceAccount.annotations needs serviceAccount.create. Or annotate your own account, and give it as serviceAccountName." }}
{{- end }}
{{- end }}
