# A Prometheus rule file. It has a folder of its own, since `kubectl apply -f examples/queue` would take it for a manifest.
groups:
  - name: queue
    rules:
      - alert: QueueDeadLettering
        # increase() misses a counter that is above zero when it is first scraped, as after a failover.
        expr: >-
          sum by (namespace, queue) (
            (queue_dead_letters_total > 0 unless max_over_time(queue_dead_letters_total[5m] offset 10m))
            or increase(queue_dead_letters_total[15m])
          ) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.queue }} has sent messages to its dead-letter queue in the last 15 minutes.'
      - alert: QueueDeadLettersWaiting
        # This reads what is stored, so it also sees the dead letters of a pod that died before a scrape.
        # The range bridges a move of the partition.
        expr: max by (namespace, queue) (max_over_time(queue_dead_letters_held[2m])) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.queue }} holds dead letters. Redrive or delete them before they expire.'
