# `helm test` runs `streamfdr check` with the workers' config, secrets and network policy.
apiVersion: v1
kind: Pod
metadata:
  name: {{ include "streamfdr.name" . }}-check
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation
spec:
  {{- include "streamfdr.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: check
      args: [check, -c, /etc/streamfdr/streamfdr.yaml]
      {{- include "streamfdr.container" . | nindent 6 }}
