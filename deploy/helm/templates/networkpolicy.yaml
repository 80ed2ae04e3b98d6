{{- if .Values.networkPolicy.enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels:
      {{- include "streamfdr.release" . | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- /* A rule with an empty list of peers would let everybody in. */}}
  {{- with .Values.networkPolicy.from }}
  ingress:
    - ports:
        - port: http
      from: {{- toYaml . | nindent 8 }}
  {{- end }}
  {{- include "streamfdr.egress" . | nindent 2 }}
{{- end }}
