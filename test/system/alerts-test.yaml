# promtool test rules: each alert is quiet on healthy series, and fires on the faulty ones.
rule_files: [../../helm/files/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'shardset_operator_leader{instance="a"}', values: '1x20 0x20' }
      - { series: 'shardset_ready{namespace="n",set="s"}', values: '1x5 0 1x13 0x20' }
      - { series: 'shardset_failover_seconds_count{namespace="n",set="s"}', values: '0x5 1x14 2+1x20' }
      - {
          series: 'shardset_sidecar_lease_renewals_total{namespace="n",set="s",pod="p",result="ok"}',
          values: '0+16x41',
        }
      - {
          series: 'shardset_sidecar_lease_renewals_total{namespace="n",set="s",pod="p",result="failed"}',
          values: '0+1x20 30+10x20',
        }
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="route",result="answered"}',
          values: '0+1000x41',
        }
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="route",result="stale_token"}',
          values: '0+500x41',
        }
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="route",result="no_owner"}',
          values: '0+1x20 70+50x20',
        }
      - {
          series: 'shardset_sidecar_fence_checks_total{namespace="n",set="s",pod="p",result="storage_failed"}',
          values: '0x20 1+1x20',
        }
      - {
          series: 'shardset_placement_fault{namespace="n",set="s",reason="PinUnmet"}',
          values: '1x3 stale _x16 1x20',
        }
      - { series: 'shardset_sidecar_ingress_open{namespace="n",set="s",pod="p"}', values: '1x5 0 1x13 0x20' }
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="ingress",result="answered"}',
          values: '0+1000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="answered"}',
          values: '0+1000x41',
        }
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="ingress",result="no_owner"}',
          values: '0+1x20 70+50x20',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="no_owner"}',
          values: '0+1x20 70+50x20',
        }
      # Strangers neither fire an alert nor silence one.
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="ingress",result="bad_request"}',
          values: '0+100000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="bad_request"}',
          values: '0+100000x41',
        }
      - {
          series: 'shardset_sidecar_calls_total{namespace="n",set="s",kind="ingress",result="overloaded"}',
          values: '0+5000x20 100000x20',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="overloaded"}',
          values: '0+5000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="not_found"}',
          values: '0+5000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="too_large"}',
          values: '0+5000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="hung_up"}',
          values: '0+5000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="outcome_unknown"}',
          values: '0+5000x41',
        }
      - {
          series: 'shardset_sidecar_ingress_requests_total{namespace="n",set="s",rule="none",result="unavailable"}',
          values: '0+5000x41',
        }
    promql_expr_test:
      - { eval_time: 7m, expr: 'ALERTS{alertstate="firing"}', exp_samples: [] }
      - { eval_time: 20m, expr: 'ALERTS{alertstate="firing"}', exp_samples: [] }
      - eval_time: 40m
        expr: 'count by (alertname, set) (ALERTS{alertstate="firing"})'
        exp_samples:
          - { value: 1, labels: '{alertname="ShardSetNoLeader"}' }
          - { value: 1, labels: '{alertname="ShardSetNotReady",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetFrequentFailovers",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetLeaseRenewalsFailing",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetCallsFailing",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetDoorCannotListen",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetDoorRequestsFailing",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetFenceStorageFailing",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetPlacementFault",set="s"}' }
  - interval: 1m
    input_series: []
    alert_rule_test:
      - eval_time: 5m
        alertname: ShardSetNoLeader
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No ShardSet operator is leading, so no shard can move or fail over.
              runbook: docs/guides/runbook.md#shardsetnoleader
              runbook_url: docs/guides/runbook.md#shardsetnoleader
  # The set s has a blip of each kind, and lasting faults from minute 30. The set idle has state and no work, and plain has no state.
  - interval: 1m
    input_series:
      - { series: 'shardset_operator_leader', values: '1x60' }
      - { series: 'shardset_ready{namespace="n",set="plain"}', values: '1x60' }
      - { series: 'shardset_sidecar_database_up{namespace="n",set="s",pod="p"}', values: '1x4 0 1x23 0x30' }
      - { series: 'shardset_sidecar_database_up{namespace="n",set="s",pod="q"}', values: '1x60' }
      - { series: 'shardset_sidecar_database_up{namespace="n",set="idle",pod="r"}', values: '1x60' }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="get",result="ok"}',
          values: '0+100000x60',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="get",result="not_found"}',
          values: '0+100000x60',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="commit",result="ok"}',
          values: '0+100x60',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="commit",result="conflict"}',
          values: '0+50x60',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="commit",result="storage_failed"}',
          values: '0x4 100x24 100+5x30',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="put",result="ok"}',
          values: '0+100x60',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="s",action="put",result="outcome_unknown"}',
          values: '0x29 0+5x30',
        }
      - {
          series: 'shardset_sidecar_state_requests_total{namespace="n",set="idle",action="put",result="storage_failed"}',
          values: '0x60',
        }
      # One alarm fails once and then succeeds. Later, one fails every 5 minutes.
      - {
          series: 'shardset_sidecar_alarm_calls_total{namespace="n",set="s",result="ok"}',
          values: '0x5 1x54',
        }
      - {
          series: 'shardset_sidecar_alarm_calls_total{namespace="n",set="s",result="failed"}',
          values: '0x4 1x24 2x4 3x4 4x4 5x4 6x4 7x5',
        }
      - {
          series: 'shardset_sidecar_alarm_calls_total{namespace="n",set="idle",result="failed"}',
          values: '0x60',
        }
      - {
          series: 'shardset_sidecar_alarm_delay_seconds_bucket{namespace="n",set="s",le="30"}',
          values: '0+10x29 295+5x30',
        }
      - {
          series: 'shardset_sidecar_alarm_delay_seconds_bucket{namespace="n",set="s",le="60"}',
          values: '0+10x4 150+10x55',
        }
      - {
          series: 'shardset_sidecar_alarm_delay_seconds_bucket{namespace="n",set="s",le="+Inf"}',
          values: '0+10x4 150+10x55',
        }
      - {
          series: 'shardset_sidecar_alarm_delay_seconds_bucket{namespace="n",set="idle",le="30"}',
          values: '0x60',
        }
      - {
          series: 'shardset_sidecar_alarm_delay_seconds_bucket{namespace="n",set="idle",le="+Inf"}',
          values: '0x60',
        }
    promql_expr_test:
      - { eval_time: 29m, expr: 'count_over_time(ALERTS{alertstate="firing"}[30m])', exp_samples: [] }
      - eval_time: 29m
        expr: 'count(count_over_time(ALERTS{alertstate="pending"}[30m]))'
        exp_samples: [{ value: 4, labels: '{}' }]
      - eval_time: 58m
        expr: 'count by (alertname, set, pod, action) (ALERTS{alertstate="firing"})'
        exp_samples:
          - { value: 1, labels: '{alertname="ShardSetDatabaseUnreachable",set="s",pod="p"}' }
          - { value: 1, labels: '{alertname="ShardSetStateRequestsFailing",set="s",action="commit"}' }
          - { value: 1, labels: '{alertname="ShardSetStateRequestsFailing",set="s",action="put"}' }
          - { value: 1, labels: '{alertname="ShardSetAlarmsFailing",set="s"}' }
          - { value: 1, labels: '{alertname="ShardSetAlarmsLate",set="s"}' }
  # The sets zero and crashed both have no owners. Only the first was asked to.
  - interval: 1m
    input_series:
      - { series: 'shardset_operator_leader{instance="a"}', values: '1x30' }
      - { series: 'shardset_ready{namespace="n",set="zero",instance="a"}', values: '0x30' }
      - { series: 'shardset_scaled_to_zero{namespace="n",set="zero",instance="a"}', values: '1x20 0x10' }
      - { series: 'shardset_placement_fault{namespace="n",set="zero",reason="PinUnmet"}', values: '1x30' }
      - { series: 'shardset_witnesses{namespace="n",set="zero",state="silent"}', values: '1x20 0x10' }
      - { series: 'shardset_ready{namespace="n",set="crashed",instance="a"}', values: '0x30' }
      - { series: 'shardset_scaled_to_zero{namespace="n",set="crashed",instance="a"}', values: '0x30' }
      - { series: 'shardset_ready{namespace="n",set="under-an-old-operator"}', values: '0x30' }
    promql_expr_test:
      - eval_time: 20m
        expr: 'count by (alertname, set) (count_over_time(ALERTS[20m])) > bool 0'
        exp_samples:
          - { value: 1, labels: '{alertname="ShardSetNotReady",set="crashed"}' }
          - { value: 1, labels: '{alertname="ShardSetNotReady",set="under-an-old-operator"}' }
      # It has been scaled up, and its pods are Pending.
      - eval_time: 24m
        expr: 'count by (alertname) (ALERTS{alertstate="firing",set="zero"})'
        exp_samples: [{ value: 1, labels: '{alertname="ShardSetNotReady"}' }]
  # The leader changes at 20m and at 50m. The second new leader's first sample has 138 cold starts more.
  - interval: 1m
    input_series:
      - { series: 'shardset_operator_leader{instance="a"}', values: '1x19 0x29 1x40' }
      - { series: 'shardset_operator_leader{instance="b"}', values: '0x19 1x29 0x40' }
      - series: 'shardset_cold_starts_total{namespace="n",set="s",result="failover",instance="a"}'
        values: '40x19 stale _x29 178x40'
      - series: 'shardset_cold_starts_total{namespace="n",set="s",result="failover",instance="b"}'
        values: '_x20 40x28 stale'
      # This set is deleted and created again.
      - series: 'shardset_cold_starts_total{namespace="n",set="again",result="late",instance="a"}'
        values: '7x9 0x80'
      # One outage of the API server and one failover pass. Later, writes are refused and witnesses stay silent.
      - { series: 'shardset_operator_reconcile_errors_total{instance="a"}', values: '0x4 9x64 15+6x20' }
      - { series: 'shardset_witnesses{namespace="n",set="s",state="silent"}', values: '0x4 1 1 0x62 2x20' }
      - { series: 'shardset_witnesses{namespace="n",set="s",state="renewing"}', values: '3x90' }
    promql_expr_test:
      - { eval_time: 49m, expr: 'count_over_time(ALERTS{alertstate="firing"}[50m])', exp_samples: [] }
      - eval_time: 80m
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})'
        exp_samples:
          - { value: 1, labels: '{alertname="ShardSetReconcileFailing"}' }
          - { value: 1, labels: '{alertname="ShardSetWitnessesSilent"}' }
    alert_rule_test:
      - eval_time: 51m
        alertname: ShardSetStateLost
        exp_alerts:
          - exp_labels: { severity: warning, namespace: 'n', set: s, result: failover }
            exp_annotations:
              summary: '138 shards of n/s started without the memory of their last owner in 15 minutes: failover.'
              runbook: docs/guides/runbook.md#shardsetstatelost
              runbook_url: docs/guides/runbook.md#shardsetstatelost
