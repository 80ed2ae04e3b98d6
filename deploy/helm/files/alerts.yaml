# Prometheus alert rules. Each has an entry in docs/alerts.md.
#
# A partition's series move from worker to worker, and a move must not restart an alert's clock. So
# every rule aggregates the worker away, and the annotation `pod` looks it up.
# The chart narrows each metric to its release, and sets `runbook_url` and the exports' 26 hours.
groups:
  - name: streamfdr
    rules:
      - alert: StreamfdrPartitionHeld
        expr: max by (namespace, job, policy, partition, reason) (streamfdr_partition_held)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Partition {{ $labels.partition }} of {{ $labels.policy }} is held ({{ $labels.reason }}).
          description: It decides nothing until the cause is fixed. The worker's log names the remedy.
          pod: &pod >-
            {{ range $i, $worker := printf `group by (pod, instance) ({__name__=~"streamfdr_(tests_total|partition_held|policy_held)",
            namespace=%q, job=%q, policy=%q, partition=~%q, reason=~%q})`
            $labels.namespace $labels.job $labels.policy (or $labels.partition ".*") (or $labels.reason ".*")
            | query | sortByLabel "instance" }}{{ if $i }}, {{ end }}{{ or $worker.Labels.pod $worker.Labels.instance }}{{ end }}
          runbook_url: docs/alerts.md#streamfdrpartitionheld

      - alert: StreamfdrPolicyHeld
        expr: max by (namespace, job, policy, reason) (streamfdr_policy_held{reason!~"no_topic|other_policy"})
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A worker does not run the policy {{ $labels.policy }} ({{ $labels.reason }}).
          description: Either a roll has stopped at this pod, or the policy decides nothing. The pod's log names the remedy.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrpolicyheld

      - alert: StreamfdrTopicMissing
        expr: max by (namespace, job, policy, reason) (streamfdr_policy_held{reason="no_topic"})
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A topic of {{ $labels.policy }} does not exist.
          description: It was deleted or never created, or the config misspells it. The pod's log names the topic.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrtopicmissing

      - alert: StreamfdrNoWorkerUp
        expr: absent(streamfdr_build_info)
        for: 3m
        labels:
          severity: critical
        annotations:
          summary: No worker is up.
          description: The workers are paused, cannot start, or are not scraped.
          runbook_url: docs/alerts.md#streamfdrnoworkerup

      - alert: StreamfdrPartitionUnowned
        expr: |
          group by (namespace, job, policy, partition) (last_over_time(streamfdr_tests_total[6h]))
          unless group by (namespace, job, policy, partition) (streamfdr_tests_total)
          unless on (namespace, job, policy) streamfdr_policy_held{reason="no_topic"}
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No worker reports partition {{ $labels.partition }} of {{ $labels.policy }}.
          description: The workers are down, out of their group, or not scraped. No other alert can fire for it.
          pod: >-
            {{ range printf `topk(1, max_over_time(timestamp(streamfdr_tests_total{namespace=%q, job=%q, policy=%q, partition=%q})[6h:1m]))`
            $labels.namespace $labels.job $labels.policy $labels.partition
            | query }}{{ or .Labels.pod .Labels.instance }}{{ end }}
          runbook_url: docs/alerts.md#streamfdrpartitionunowned

      - alert: StreamfdrPartitionStalled
        expr: |
          (
            max by (namespace, job, policy, partition) (streamfdr_stalled_seconds) > 180
            or (
              max by (namespace, job, policy, partition) (streamfdr_consumer_lag) > 0
              and max by (namespace, job, policy, partition) (streamfdr_consumer_lag offset 10m) > 0
              unless sum by (namespace, job, policy, partition) (increase(streamfdr_commit_seconds_count[10m])) > 0
            )
          )
          unless max by (namespace, job, policy, partition) (streamfdr_partition_held)
          unless on (namespace, job, policy) streamfdr_policy_held{reason="no_topic"}
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: Partition {{ $labels.partition }} of {{ $labels.policy }} has stopped deciding.
          description: Its leader does not answer, its recovery is waiting or replaying, its transactions fail, or a producer has left one open.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrpartitionstalled

      - alert: StreamfdrLagGrowing
        expr: |
          sum by (namespace, job, policy) (streamfdr_consumer_lag)
          > sum by (namespace, job, policy) (streamfdr_consumer_lag offset 10m) + 1000
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Policy {{ $labels.policy }} is {{ $value | humanize }} records behind, and falling further.
          description: Decisions are late. Records that retention deletes first are never decided.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrlaggrowing

      - alert: StreamfdrStateNotSaved
        expr: max by (namespace, job, policy) (streamfdr_state_age_seconds) > 60
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The state of {{ $labels.policy }} has not reached Redis for {{ $value | humanizeDuration }}.
          description: Running partitions go on deciding, but none can move or restart while Redis is down.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrstatenotsaved

      # These metrics are those of kube-state-metrics. A CronJob that has never succeeded has only the second.
      - alert: StreamfdrExportTooOld
        expr: |
          time() - (
            max by (namespace, cronjob) (kube_cronjob_status_last_successful_time{cronjob=~".*streamfdr.*-export"})
            or max by (namespace, cronjob) (kube_cronjob_created{cronjob=~".*streamfdr.*-export"})
          ) > 26 * 3600
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: No export by {{ $labels.cronjob }} has succeeded for {{ $value | humanizeDuration }}.
          description: An export can restore the state only while the input keeps the records that came after it.
          runbook_url: docs/alerts.md#streamfdrexporttooold

      - alert: StreamfdrStreamDeaf
        expr: |
          min by (namespace, job, policy, partition) (streamfdr_next_threshold) < 1e-8
          and sum by (namespace, job, policy, partition) (increase(streamfdr_tests_total[1h])) > 0
          unless sum by (namespace, job, policy, partition) (increase(streamfdr_discoveries_total[1h])) > 0
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: Partition {{ $labels.partition }} of {{ $labels.policy }} now needs p below {{ $value | printf "%.0e" }}.
          description: Tests keep coming, but the wealth is nearly spent, so real effects are being missed.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrstreamdeaf

      # A series that is under 30 minutes old counts whole: a worker can reject a backlog before its
      # first scrape, and `increase` would then see nothing.
      - alert: StreamfdrDeadLetters
        expr: |
          sum by (namespace, job, policy) (
            (max_over_time(streamfdr_dead_letters_total[30m]) unless streamfdr_dead_letters_total offset 30m)
            or increase(streamfdr_dead_letters_total[30m])
          )
          / (
            sum by (namespace, job, policy) (
              (max_over_time(streamfdr_dead_letters_total[30m]) unless streamfdr_dead_letters_total offset 30m)
              or increase(streamfdr_dead_letters_total[30m])
            )
            + sum by (namespace, job, policy) (
              (max_over_time(streamfdr_tests_total[30m]) unless streamfdr_tests_total offset 30m)
              or increase(streamfdr_tests_total[30m])
            )
          ) > 0.01
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Policy {{ $labels.policy }} cannot test {{ $value | humanizePercentage }} of its records.
          description: They are in the dead-letter topic, with headers that say why.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrdeadletters

      - alert: StreamfdrTooManyDiscoveries
        expr: |
          sum by (namespace, job, policy) (increase(streamfdr_discoveries_total[1h]))
          / (sum by (namespace, job, policy) (increase(streamfdr_tests_total[1h])) >= 100)
          > 0.5
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Policy {{ $labels.policy }} calls {{ $value | humanizePercentage }} of its tests discoveries.
          description: A producer may be sending only its best results, or scores that are not p-values.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrtoomanydiscoveries

      # The second clause catches a count that rose before the series was first scraped.
      - alert: StreamfdrSuspectPValues
        expr: |
          group by (namespace, job, policy, check) (
            increase(streamfdr_p_value_warnings_total[1h]) > 0
            or (streamfdr_p_value_warnings_total > 0 unless streamfdr_p_value_warnings_total offset 1h)
          )
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The p-values of {{ $labels.policy }} look suspect ({{ $labels.check }}).
          description: They may break the rule's assumptions, and then the guarantee is void.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrsuspectpvalues

      - alert: StreamfdrTestOpenTooLong
        expr: max by (namespace, job, policy, partition) (streamfdr_open_test_age_seconds) > 31 * 86400
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: A test in partition {{ $labels.partition }} of {{ $labels.policy }} has been open for {{ $value | humanizeDuration }}.
          description: Its result, or the end of its batch, has not come.
          pod: *pod
          runbook_url: docs/alerts.md#streamfdrtestopentoolong
