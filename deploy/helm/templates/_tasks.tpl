{{/*
The pod template of a Job. It takes the chart's `Release`, `Chart` and `Values`, and:
  component   a label, and the container's name
  command     optional: in place of `streamfdr`
  args        optional
  workingDir  optional
  scratch     optional: the size of /tmp
*/}}
{{- define "streamfdr.task" -}}
metadata:
  {{- include "streamfdr.podMetadata" . | nindent 2 }}
spec:
  {{- include "streamfdr.pod" . | nindent 2 }}
  restartPolicy: Never
  containers:
    - name: {{ .component }}
      {{- with pick . "command" "args" "workingDir" }}
      {{- toYaml . | nindent 6 }}
      {{- end }}
      {{- include "streamfdr.container" . | nindent 6 }}
{{- end }}

{{/* A task that has the exports' volume, and the resources under `job`. `root` is the chart's dot. */}}
{{- define "streamfdr.operatorTask" -}}
{{- $values := deepCopy .root.Values -}}
{{- $job := $values.job | default dict -}}
{{- with $job.resources }}{{ $_ := set $values "resources" . }}{{ end -}}
{{- with ($values.exports | default dict).claimName -}}
  {{- include "streamfdr.addClaim" (list $values . "/exports") -}}
{{- end -}}
{{- $own := dict "Release" .root.Release "Chart" .root.Chart "Values" $values "scratch" ($job.scratch | default "10Gi") -}}
{{- range $key, $value := omit . "root" }}{{ $_ := set $own $key $value }}{{ end -}}
{{- include "streamfdr.task" $own -}}
{{- end }}

{{/* Takes a copy of the values, a claim's name and a path, and adds the volume to that copy. */}}
{{- define "streamfdr.addClaim" -}}
{{- $values := first . -}}
{{- $name := print "streamfdr-" (base (last .)) -}}
{{- $volume := dict "name" $name "persistentVolumeClaim" (dict "claimName" (index . 1)) -}}
{{- $_ := set $values "volumes" (append ($values.volumes | default list) $volume) -}}
{{- $_ := set $values "volumeMounts" (append ($values.volumeMounts | default list) (dict "name" $name "mountPath" (last .))) -}}
{{- end }}
