{{- $whole := .Values.networkPolicy.enabled }}
{{- if or $whole .Values.networkPolicy.privateMetrics }}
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
      {{- include ($whole | ternary "streamfdr.release" "streamfdr.workers") . | nindent 6 }}
  policyTypes: [Ingress{{ if $whole }}, Egress{{ end }}]
  ingress:
    # The check before an upgrade asks the workers for their holds.
    - ports:
        - port: http
      from:
        - podSelector:
            matchLabels:
              {{- include "streamfdr.release" . | nindent 14 }}
              app.kubernetes.io/component: upgrade-check
    {{- /* A rule with an empty list of peers would let everybody in. */}}
    {{- with .Values.networkPolicy.from }}
    - ports:
        - port: http
        {{- if and $whole ($.Values.serve | default dict).enabled }}
        - port: web
        {{- end }}
      from: {{- toYaml . | nindent 8 }}
    {{- end }}
  {{- if $whole }}
  {{- include "streamfdr.egress" . | nindent 2 }}
  {{- end }}
{{- end }}
