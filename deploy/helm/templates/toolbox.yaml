{{- if (.Values.job | default dict).args }}
{{- fail (printf "job.args is gone, because a rollback would run the command again. Remove it, run `kubectl create job toolbox --from=cronjob/%s`, and then `kubectl exec job/toolbox -- streamfdr ...`." (include "streamfdr.suffixed" (list . "toolbox"))) }}
{{- end }}
# The template for `kubectl create job --from`. Such a Job is no part of Helm's history, and is
# deleted with this CronJob.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: {{ include "streamfdr.suffixed" (list . "toolbox") }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "streamfdr.labels" . | nindent 4 }}
spec:
  suspend: true
  schedule: "0 0 31 2 *"  # never, even if it is resumed
  failedJobsHistoryLimit: 3
  jobTemplate:
    spec:
      backoffLimit: 0
      ttlSecondsAfterFinished: 86400
      template:
        {{- include "streamfdr.operatorTask" (dict "root" . "component" "toolbox" "workingDir" "/etc/streamfdr"
              "command" (list "sh" "-c" (.Files.Get "files/toolbox.sh") "sh")) | nindent 8 }}
