{{- $check := .Values.upgradeCheck | default dict }}
{{- $when := $check.when | default "auto" }}
{{- $name := include "streamfdr.suffixed" (list . "upgrade-check") }}
{{- $workers := include "streamfdr.name" . }}
{{- $events := eq $when "always" | ternary "pre-upgrade,pre-rollback" "" }}
{{- /*
A hook runs before anything else of the upgrade exists. So `auto` leaves out the cases in which the
new config may need something that the upgrade itself brings: a parent chart's topics or Secrets,
or another service account. Without a cluster to ask, as in `helm template`, it finds no Service.

A rollback runs the hooks that its target was stored with, and Helm stores refused revisions too.
*/}}
{{- $service := lookup "v1" "Service" .Release.Namespace $workers }}
{{- if and (eq $when "auto") $service (not (contains "/charts/" .Template.BasePath)) }}
{{- $live := lookup "apps/v1" "Deployment" .Release.Namespace $workers }}
{{- $changed := ne (dig "spec" "template" "metadata" "annotations" "checksum/inputs" "" $live) (include "streamfdr.inputs" .) }}
{{- $sameAccount := eq (dig "spec" "template" "spec" "serviceAccountName" "" $live) (include "streamfdr.serviceAccount" .) }}
{{- $now := and (dig "status" "readyReplicas" 0 $live) $changed $sameAccount }}
{{- $events = empty $now | ternary "pre-rollback" "pre-upgrade,pre-rollback" }}
{{- end }}
{{- if and $events (not (include "streamfdr.stopped" .)) }}
{{- /* Helm does not uninstall a hook, but Kubernetes deletes it with its owner. */}}
{{- $owners := list }}
{{- with $service }}
{{- $owners = list (dict "apiVersion" "v1" "kind" "Service" "name" $workers "uid" .metadata.uid) }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
# The release's own policy still has the old rules, and the new config may need the new ones.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: {{ $events }}
    helm.sh/hook-weight: "-1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
  {{- with $owners }}
  ownerReferences: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  podSelector:
    matchLabels:
      {{- include "streamfdr.release" . | nindent 6 }}
      app.kubernetes.io/component: upgrade-check
  policyTypes: [Egress]
  {{- include "streamfdr.egress" . | nindent 2 }}
    - to:
        - podSelector:
            matchLabels:
              {{- include "streamfdr.workers" . | nindent 14 }}
---
{{- end }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: {{ $events }}
    helm.sh/hook-delete-policy: before-hook-creation
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
  {{- with $owners }}
  ownerReferences: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- $seconds := $check.timeoutSeconds | default 200 | int }}
  backoffLimit: 0
  activeDeadlineSeconds: {{ add $seconds 85 }}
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
    {{- with ($values.job | default dict).resources }}{{ $_ := set $values "resources" . }}{{ end }}
    {{- $args := list (printf "%s.%s.svc" $workers .Release.Namespace) (int .Values.http.port | toString) (toString $seconds)
          "/opt/streamfdr/entrypoint" "check" "-c" "/etc/streamfdr/streamfdr.yaml" }}
    {{- if $check.strict }}{{ $args = append $args "--strict" }}{{ end }}
    {{- include "streamfdr.task" (dict "Release" .Release "Chart" .Chart "Values" $values "component" "upgrade-check"
          "command" (list "python" "-c" (.Files.Get "files/upgrade_check.py")) "args" $args) | nindent 4 }}
{{- end }}
