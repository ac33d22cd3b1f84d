# One pod for every 20 connections that are in use or waited for. The dedicated pods are left out.
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: tenant-pool
spec:
  scaleTargetRef:
    name: tenant-pool
  minReplicaCount: 3
  maxReplicaCount: 20
  triggers:
    - type: prometheus
      metadata:
        serverAddress: http://prometheus.monitoring:9090
        query: sum(shardset_sidecar_load{namespace="default", set="tenant-pool", pod!~"tenant-pool-acme-.*"})
        threshold: '20'
