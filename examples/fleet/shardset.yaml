apiVersion: shardset.dev/v1alpha1
kind: ShardSet
metadata:
  name: fleet
spec:
  shards: 8
  selector:
    matchLabels:
      app: fleet-controller
  failover:
    leaseSeconds: 5
