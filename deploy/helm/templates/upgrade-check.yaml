{{- $check := .Values.upgradeCheck | default dict }}
{{- $when := $check.when | default "auto" }}
{{- $name := include "streamfdr.suffixed" (list . "upgrade-check") }}
{{- $wanted := eq $when "always" }}
{{- /*
A hook runs before anything else of the upgrade exists. So `auto` leaves out the cases in which the
new config may need something that the upgrade itself brings: a parent chart's topics or Secrets,
or another service account. Without a cluster to ask, as in `helm template`, it finds no workers.
*/}}
{{- if and (eq $when "auto") .Release.IsUpgrade (not (contains "/charts/" .Template.BasePath)) }}
{{- $live := lookup "apps/v1" "Deployment" .Release.Namespace (include "streamfdr.name" .) }}
{{- $serving := dig "status" "readyReplicas" 0 $live }}
{{- $config := dig "spec" "template" "metadata" "annotations" "checksum/config" "" $live }}
{{- $account := dig "spec" "template" "spec" "serviceAccountName" "" $live }}
{{- $wanted = and $serving
      (ne $config (include "streamfdr.config" . | sha256sum))
      (eq $account (include "streamfdr.serviceAccount" .)) }}
{{- end }}
{{- if and $wanted (not (include "streamfdr.stopped" .)) }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
data:
  streamfdr.yaml: |
    {{- include "streamfdr.config" . | nindent 4 }}
{{- if .Values.networkPolicy.enabled }}
---
# The release's own policy still has the old rules, and the new config may need the new ones.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  podSelector:
    matchLabels:
      {{- include "streamfdr.release" . | nindent 6 }}
      app.kubernetes.io/component: upgrade-check
  policyTypes: [Egress]
  {{- include "streamfdr.egress" . | nindent 2 }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
spec:
  backoffLimit: 0
  activeDeadlineSeconds: 285  # Helm waits for 300
  ttlSecondsAfterFinished: 86400
  template:
    {{- /* An injected sidecar may never exit, and Helm would wait for it. */}}
    {{- $labels := deepCopy (.Values.podLabels | default dict) }}
    {{- $_ := set $labels "sidecar.istio.io/inject" "false" }}
    {{- $annotations := dict "linkerd.io/inject" "disabled" }}
    {{- range $key, $value := .Values.podAnnotations }}
    {{- if not (contains "inject" $key) }}{{ $_ := set $annotations $key $value }}{{ end }}
    {{- end }}
    {{- $values := deepCopy .Values }}
    {{- $_ := set $values "podLabels" $labels }}
    {{- $_ := set $values "podAnnotations" $annotations }}
    {{- $running := dict "name" "streamfdr-running" "configMap" (dict "name" (include "streamfdr.name" .) "optional" true) }}
    {{- $mount := dict "name" "streamfdr-running" "mountPath" "/etc/streamfdr-running" "readOnly" true }}
    {{- $_ := set $values "volumes" (append ($values.volumes | default list) $running) }}
    {{- $_ := set $values "volumeMounts" (append ($values.volumeMounts | default list) $mount) }}
    {{- $args := list "/etc/streamfdr/streamfdr.yaml" "/etc/streamfdr-running/streamfdr.yaml" }}
    {{- if $check.strict }}{{ $args = append $args "--strict" }}{{ end }}
    {{- include "streamfdr.task" (dict "Release" .Release "Chart" .Chart "Values" $values
          "component" "upgrade-check" "configMap" $name
          "script" (.Files.Get "files/upgrade-check.sh") "args" $args) | nindent 4 }}
{{- end }}
