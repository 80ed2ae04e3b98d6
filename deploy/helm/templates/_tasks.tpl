{{/*
The pod template of a Job. It takes the chart's `Release`, `Chart` and `Values`, and:
  component   a label, and the container's name
  args        for `streamfdr`, or for the script
  script      optional: a shell script to run in place of `streamfdr`
  configMap   optional: in place of the workers' own
  scratch     optional: the size of /tmp
*/}}
{{- define "streamfdr.task" -}}
metadata:
  labels:
    {{- include "streamfdr.release" . | nindent 4 }}
    app.kubernetes.io/component: {{ .component }}
    {{- with .Values.podLabels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  {{- with .Values.podAnnotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- include "streamfdr.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: {{ .component }}
      {{- with .script }}
      command: {{- list "sh" "-c" . "sh" | toYaml | nindent 8 }}
      {{- end }}
      args: {{- toYaml .args | nindent 8 }}
      {{- include "streamfdr.container" . | nindent 6 }}
{{- end }}

{{/* A task that has the exports' volume, and the resources under `job`. `root` is the chart's dot. */}}
{{- define "streamfdr.operatorTask" -}}
{{- $values := deepCopy .root.Values -}}
{{- $job := $values.job | default dict -}}
{{- with $job.resources }}{{ $_ := set $values "resources" . }}{{ end -}}
{{- with ($values.exports | default dict).claimName -}}
  {{- $volume := dict "name" "streamfdr-exports" "persistentVolumeClaim" (dict "claimName" .) -}}
  {{- $mount := dict "name" "streamfdr-exports" "mountPath" "/exports" -}}
  {{- $_ := set $values "volumes" (append ($values.volumes | default list) $volume) -}}
  {{- $_ := set $values "volumeMounts" (append ($values.volumeMounts | default list) $mount) -}}
{{- end -}}
{{- include "streamfdr.task" (dict "Release" .root.Release "Chart" .root.Chart "Values" $values
      "component" .component "args" .args "script" .script "scratch" ($job.scratch | default "10Gi")) -}}
{{- end }}
