# In place of keda.yaml. It needs prometheus-adapter, with this rule:
#
#   - seriesQuery: shardset_sidecar_load
#     resources: { overrides: { namespace: { resource: namespace }, pod: { resource: pod } } }
#     metricsQuery: sum by (<<.GroupBy>>) (<<.Series>>{<<.LabelMatchers>>})
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: tenant-pool
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: tenant-pool }
  minReplicas: 3
  maxReplicas: 20
  metrics:
    - type: Pods
      pods:
        metric: { name: shardset_sidecar_load }
        target: { type: AverageValue, averageValue: '20' }
