# `helm test` runs `streamfdr check` with the workers' config, secrets, identity and network policy.
{{- $pod := include "streamfdr.task" (dict "Release" .Release "Chart" .Chart "Values" .Values
      "component" "check" "args" (list "check" "-c" "/etc/streamfdr/streamfdr.yaml")) | fromYaml }}
{{- $_ := set $pod.metadata "name" (print (include "streamfdr.name" .) "-check") }}
{{- $_ := set $pod.metadata "namespace" .Release.Namespace }}
{{- $_ := set $pod.metadata.annotations "helm.sh/hook" "test" }}
{{- $_ := set $pod.metadata.annotations "helm.sh/hook-delete-policy" "before-hook-creation" }}
apiVersion: v1
kind: Pod
{{ toYaml $pod }}
