# Prometheus alert rules. Each has an entry in docs/alerts.md.
#
# A partition's series move from worker to worker, so every rule aggregates the worker away.
# The chart adds a selector to each metric's name: do not write one here.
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
          runbook: docs/alerts.md#streamfdrpartitionheld

      - alert: StreamfdrPartitionUnowned
        expr: |
          group by (namespace, job, policy, partition) (last_over_time(streamfdr_tests_total[6h]))
          unless group by (namespace, job, policy, partition) (streamfdr_tests_total)
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No worker reports partition {{ $labels.partition }} of {{ $labels.policy }}.
          description: The workers are down, out of their group, or not scraped. No other alert can fire for it.
          runbook: docs/alerts.md#streamfdrpartitionunowned

      - alert: StreamfdrPartitionStalled
        expr: |
          max by (namespace, job, policy, partition) (streamfdr_consumer_lag) > 0
          unless sum by (namespace, job, policy, partition) (increase(streamfdr_commit_seconds_count[10m])) > 0
          unless max by (namespace, job, policy, partition) (streamfdr_partition_held)
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: Partition {{ $labels.partition }} of {{ $labels.policy }} has records waiting and commits nothing.
          description: Its recovery is waiting or replaying, its transactions fail, or a producer has left one open.
          runbook: docs/alerts.md#streamfdrpartitionstalled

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
          runbook: docs/alerts.md#streamfdrlaggrowing

      - alert: StreamfdrStateNotSaved
        expr: max by (namespace, job, policy) (streamfdr_state_age_seconds) > 60
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The state of {{ $labels.policy }} has not reached Redis for {{ $value | humanizeDuration }}.
          description: Running partitions go on deciding, but none can move or restart while Redis is down.
          runbook: docs/alerts.md#streamfdrstatenotsaved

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
          runbook: docs/alerts.md#streamfdrstreamdeaf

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
          runbook: docs/alerts.md#streamfdrdeadletters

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
          runbook: docs/alerts.md#streamfdrtoomanydiscoveries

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
          runbook: docs/alerts.md#streamfdrsuspectpvalues

      - alert: StreamfdrTestOpenTooLong
        expr: max by (namespace, job, policy, partition) (streamfdr_open_test_age_seconds) > 31 * 86400
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: A test in partition {{ $labels.partition }} of {{ $labels.policy }} has been open for {{ $value | humanizeDuration }}.
          description: Its result, or the end of its batch, has not come.
          runbook: docs/alerts.md#streamfdrtestopentoolong
