apiVersion: shardset.dev/v1alpha1
kind: ShardSet
metadata:
  name: counter
spec:
  shards: 256
  selector:
    matchLabels:
      app: counter
  # With no database, the counts move with their shards.
  handoff:
    transfer: {}
