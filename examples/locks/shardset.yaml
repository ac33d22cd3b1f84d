apiVersion: shardset.dev/v1alpha1
kind: ShardSet
metadata:
  name: locks
spec:
  shards: 64
  selector:
    matchLabels:
      app: locks
