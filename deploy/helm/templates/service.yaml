# Headless: each worker has its own partitions' metrics, so each must be scraped.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector:
    {{- include "streamfdr.workers" . | nindent 4 }}
  ports:
    - name: http
      port: {{ .Values.http.port }}
      targetPort: http
