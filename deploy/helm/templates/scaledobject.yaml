{{- if .Values.keda.enabled }}
{{- $keda := .Values.keda }}
{{- $config := include "streamfdr.config" . | fromYaml }}
{{- if gt (int $keda.minReplicas) (int $keda.maxReplicas) }}
{{- fail "keda.minReplicas is above keda.maxReplicas." }}
{{- end }}
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ include "streamfdr.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  {{- if .Values.paused }}
  annotations:
    autoscaling.keda.sh/paused-replicas: "0"
  {{- end }}
spec:
  scaleTargetRef:
    name: {{ include "streamfdr.name" . }}
  minReplicaCount: {{ $keda.minReplicas }}
  maxReplicaCount: {{ $keda.maxReplicas }}
  triggers:
    {{- $brokers := get $config.kafka "bootstrap.servers" }}
    {{- if kindIs "slice" $brokers }}{{ $brokers = join "," $brokers }}{{ end }}
    {{- /* KEDA connects from its own namespace, where a bare Service name means another host. */}}
    {{- $qualified := list }}
    {{- range regexFindAll "[^,\\s]+" (toString $brokers) -1 }}
    {{- $broker := regexReplaceAll "^\\w+://" . "" }}
    {{- $qualified = append $qualified (regexReplaceAll "^([\\w-]+)(:\\d+)?$" $broker (printf "${1}.%s.svc${2}" $.Release.Namespace)) }}
    {{- end }}
    {{- range $name, $policy := $config.policies }}
    {{- $metadata := dict
          "bootstrapServers" (join "," $qualified)
          "consumerGroup" (print $config.group "." $name)
          "topic" $policy.input
          "offsetResetPolicy" ($policy.start | default "earliest")
          "lagThreshold" (int64 $keda.lagThreshold | toString)
          "allowIdleConsumers" "false"
          "excludePersistentLag" "true" }}
    {{- $metadata = mergeOverwrite $metadata $keda.metadata }}
    {{- range $key, $value := $metadata }}
    {{- if contains "${" $value }}
    {{- fail (printf "KEDA cannot expand ${...} in its `%s`. Write it out in `config`, or set keda.metadata.%s." $key $key) }}
    {{- end }}
    {{- end }}
    - type: kafka
      metadata: {{- toYaml $metadata | nindent 8 }}
      {{- with $keda.authenticationRef }}
      authenticationRef:
        name: {{ . | quote }}
      {{- end }}
    {{- end }}
{{- end }}
