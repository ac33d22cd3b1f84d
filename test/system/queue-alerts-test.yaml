# promtool test rules, for the alerts of examples/queue.
rule_files: [../../examples/queue/prometheus/alerts.yaml]
evaluation_interval: 1m
tests:
  - name: a dead letter is seen whether its counter starts at zero or above, and an old count is not
    interval: 1m
    input_series:
      - { series: 'queue_dead_letters_total{queue="healthy",pod="a"}', values: '0x60' }
      - { series: 'queue_dead_letters_total{queue="old",pod="a"}', values: '7x19 stale 7x40' }
      - { series: 'queue_dead_letters_total{queue="rising",pod="a"}', values: '0x30 1x30' }
      - { series: 'queue_dead_letters_total{queue="moved",pod="a"}', values: '0x29 stale' }
      - { series: 'queue_dead_letters_total{queue="moved",pod="b"}', values: '_x31 1x30' }
    alert_rule_test:
      - { eval_time: 30m, alertname: QueueDeadLettering, exp_alerts: [] }
      - eval_time: 32m
        alertname: QueueDeadLettering
        exp_alerts:
          - exp_labels: { queue: rising, severity: warning }
            exp_annotations:
              summary: rising has sent messages to its dead-letter queue in the last 15 minutes.
          - exp_labels: { queue: moved, severity: warning }
            exp_annotations:
              summary: moved has sent messages to its dead-letter queue in the last 15 minutes.
      - { eval_time: 50m, alertname: QueueDeadLettering, exp_alerts: [] }
  - name: dead letters that stay are seen through a move, until they are gone
    interval: 1m
    input_series:
      - { series: 'queue_dead_letters_held{queue="empty",pod="a"}', values: '0x40' }
      - { series: 'queue_dead_letters_held{queue="jobs-dead",pod="a"}', values: '2x9 stale' }
      - { series: 'queue_dead_letters_held{queue="jobs-dead",pod="b"}', values: '_x11 2x10 0x20' }
    alert_rule_test:
      - eval_time: 16m
        alertname: QueueDeadLettersWaiting
        exp_alerts:
          - exp_labels: { queue: jobs-dead, severity: warning }
            exp_annotations:
              summary: jobs-dead holds dead letters. Redrive or delete them before they expire.
      - { eval_time: 30m, alertname: QueueDeadLettersWaiting, exp_alerts: [] }
