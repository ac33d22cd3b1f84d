# docs/guides/runbook.md has a section for each alert. The chart points runbook_url at prometheusRule.runbookUrl.
groups:
  - name: shardset
    rules:
      - alert: ShardSetNoLeader
        expr: (sum(shardset_operator_leader) or vector(0)) < 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No ShardSet operator is leading, so no shard can move or fail over.
          runbook: docs/guides/runbook.md#shardsetnoleader
          runbook_url: docs/guides/runbook.md#shardsetnoleader
      # It outwaits its window, so a brief fault is quiet.
      - alert: ShardSetReconcileFailing
        expr: sum(rate(shardset_operator_reconcile_errors_total[3m])) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The ShardSet operator keeps failing to update a set or a run, whose shards or ranges then cannot move.
          runbook: docs/guides/runbook.md#shardsetreconcilefailing
          runbook_url: docs/guides/runbook.md#shardsetreconcilefailing
      - alert: ShardSetNotReady
        expr: min by (namespace, set) (shardset_ready) == 0 unless on (namespace, set) shardset_scaled_to_zero == 1
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.set }} has shards with no live owner.'
          runbook: docs/guides/runbook.md#shardsetnotready
          runbook_url: docs/guides/runbook.md#shardsetnotready
      - alert: ShardSetFrequentFailovers
        expr: sum by (namespace, set) (increase(shardset_failover_seconds_count[15m])) > 3
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.set }} has had over 3 failovers in 15 minutes.'
          runbook: docs/guides/runbook.md#shardsetfrequentfailovers
          runbook_url: docs/guides/runbook.md#shardsetfrequentfailovers
      # Each leader goes on with the count of the last, in a series of its own, so increase() would miss what happens between two.
      - alert: ShardSetStateLost
        expr: >-
          max by (namespace, set, result) (last_over_time(shardset_cold_starts_total[5m]))
          - min by (namespace, set, result) (min_over_time(shardset_cold_starts_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: '{{ $value }} shards of {{ $labels.namespace }}/{{ $labels.set }} started without the memory of their last owner in 15 minutes: {{ $labels.result }}.'
          runbook: docs/guides/runbook.md#shardsetstatelost
          runbook_url: docs/guides/runbook.md#shardsetstatelost
      - alert: ShardSetWitnessesSilent
        expr: max by (namespace, set) (shardset_witnesses{state="silent"}) > 0 unless on (namespace, set) shardset_scaled_to_zero == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.set }} has silent witnesses that cannot be failed over.'
          runbook: docs/guides/runbook.md#shardsetwitnessessilent
          runbook_url: docs/guides/runbook.md#shardsetwitnessessilent
      - alert: ShardSetLeaseRenewalsFailing
        expr: >-
          sum by (namespace, set, pod) (rate(shardset_sidecar_lease_renewals_total{result="failed"}[5m]))
          / sum by (namespace, set, pod) (rate(shardset_sidecar_lease_renewals_total[5m])) > 0.2
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.pod }} fails over 20% of its Lease renewals.'
          runbook: docs/guides/runbook.md#shardsetleaserenewalsfailing
          runbook_url: docs/guides/runbook.md#shardsetleaserenewalsfailing
      # Strangers could fire it with a flood, or silence it with bad requests, so the front door is left out.
      - alert: ShardSetCallsFailing
        expr: >-
          sum by (namespace, set) (rate(shardset_sidecar_calls_total{kind!="ingress", result=~"no_owner|outcome_unknown|overloaded|unavailable|forbidden|internal"}[5m]))
          / sum by (namespace, set) (rate(shardset_sidecar_calls_total{kind!="ingress"}[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 1% of the calls sent from {{ $labels.namespace }}/{{ $labels.set }} get no answer from an app.
          runbook: docs/guides/runbook.md#shardsetcallsfailing
          runbook_url: docs/guides/runbook.md#shardsetcallsfailing
      - alert: ShardSetDoorCannotListen
        expr: min by (namespace, set, pod) (shardset_sidecar_ingress_open) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.pod }} cannot open its front door.'
          runbook: docs/guides/runbook.md#shardsetdoorcannotlisten
          runbook_url: docs/guides/runbook.md#shardsetdoorcannotlisten
      # It leaves out the results that a caller can bring about, such as overloaded, outcome_unknown and unavailable.
      - alert: ShardSetDoorRequestsFailing
        expr: >-
          sum by (namespace, set) (rate(shardset_sidecar_ingress_requests_total{result=~"no_owner|forbidden|internal"}[5m]))
          / sum by (namespace, set) (rate(shardset_sidecar_ingress_requests_total{result=~"answered|no_owner|forbidden|internal"}[5m])) > 0.01
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Over 1% of the good requests at the front door of {{ $labels.namespace }}/{{ $labels.set }} reach no app.
          runbook: docs/guides/runbook.md#shardsetdoorrequestsfailing
          runbook_url: docs/guides/runbook.md#shardsetdoorrequestsfailing
      - alert: ShardSetFenceStorageFailing
        expr: sum by (namespace, set, pod) (increase(shardset_sidecar_fence_checks_total{result=~"storage_failed|too_many_marks"}[5m])) > 0
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.pod }} cannot store fence marks, and refuses tokens.'
          runbook: docs/guides/runbook.md#shardsetfencestoragefailing
          runbook_url: docs/guides/runbook.md#shardsetfencestoragefailing
      - alert: ShardSetPlacementFault
        expr: max by (namespace, set, reason) (shardset_placement_fault) == 1 unless on (namespace, set) shardset_scaled_to_zero == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.set }} is not placed as its spec asks: {{ $labels.reason }}.'
          runbook: docs/guides/runbook.md#shardsetplacementfault
          runbook_url: docs/guides/runbook.md#shardsetplacementfault
      # Only sidecars of a set with spec.state have the metrics of this alert and the next three.
      - alert: ShardSetDatabaseUnreachable
        expr: min by (namespace, set, pod) (shardset_sidecar_database_up) == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.namespace }}/{{ $labels.pod }} cannot use the database that spec.state needs.'
          runbook: docs/guides/runbook.md#shardsetdatabaseunreachable
          runbook_url: docs/guides/runbook.md#shardsetdatabaseunreachable
      # By action, so that reads from the cache cannot hide commits that fail. It outwaits its window, so a restart of the database is quiet.
      - alert: ShardSetStateRequestsFailing
        expr: >-
          sum by (namespace, set, action) (rate(shardset_sidecar_state_requests_total{result=~"storage_failed|outcome_unknown"}[5m]))
          / sum by (namespace, set, action) (rate(shardset_sidecar_state_requests_total[5m])) > 0.01
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The database fails over 1% of the {{ $labels.action }} requests of {{ $labels.namespace }}/{{ $labels.set }}.
          runbook: docs/guides/runbook.md#shardsetstaterequestsfailing
          runbook_url: docs/guides/runbook.md#shardsetstaterequestsfailing
      # The window spans the longest pause between two attempts, so a lone alarm that keeps failing fires it.
      - alert: ShardSetAlarmsFailing
        expr: >-
          sum by (namespace, set) (rate(shardset_sidecar_alarm_calls_total{result="failed"}[10m]))
          / sum by (namespace, set) (rate(shardset_sidecar_alarm_calls_total[10m])) > 0.1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over 10% of the alarm calls of {{ $labels.namespace }}/{{ $labels.set }} fail.
          runbook: docs/guides/runbook.md#shardsetalarmsfailing
          runbook_url: docs/guides/runbook.md#shardsetalarmsfailing
      - alert: ShardSetAlarmsLate
        expr: histogram_quantile(0.9, sum by (namespace, set, le) (rate(shardset_sidecar_alarm_delay_seconds_bucket[10m]))) > 30
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over 10% of the alarms of {{ $labels.namespace }}/{{ $labels.set }} are over 30 s late.
          runbook: docs/guides/runbook.md#shardsetalarmslate
          runbook_url: docs/guides/runbook.md#shardsetalarmslate
