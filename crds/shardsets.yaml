# Generated from core/resource by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: shardsets.shardset.dev
spec:
  group: shardset.dev
  scope: Namespaced
  names:
    kind: ShardSet
    listKind: ShardSetList
    plural: shardsets
    singular: shardset
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Shards
          type: integer
          jsonPath: .spec.shards
        - name: Assigned
          type: integer
          jsonPath: .status.counts.assigned
        - name: Members
          type: integer
          jsonPath: .status.counts.members
        - name: Moving
          type: integer
          jsonPath: .status.counts.moving
        - name: Ready
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].status
        - name: Reason
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: A ShardSet gives every key of an application exactly one owning pod.
          required:
            - spec
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
            spec:
              description: The shards, the pods that own them, and how they move.
              type: object
              properties:
                shards:
                  minimum: 1
                  maximum: 65536
                  description: The number of shards. A key belongs to shard hash(key) mod shards. Immutable.
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: "shards cannot change: nearly every key would land in another shard. Create a new ShardSet instead"
                  type: integer
                selector:
                  description: The pods, in the same namespace, that may own shards. Each must run the sidecar.
                  x-kubernetes-validations:
                    - rule: (has(self.matchLabels) && size(self.matchLabels) > 0) || (has(self.matchExpressions) &&
                        size(self.matchExpressions) > 0)
                      message: "the selector must not be empty: it would make every pod in the namespace a member"
                  type: object
                  properties:
                    matchLabels:
                      maxProperties: 64
                      description: Labels that a pod must have.
                      type: object
                      additionalProperties:
                        maxLength: 63
                        type: string
                    matchExpressions:
                      maxItems: 64
                      description: Requirements that a pod must all meet.
                      type: array
                      items:
                        x-kubernetes-validations:
                          - rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values) > 0)
                            message: In and NotIn need values; Exists and DoesNotExist take none
                        type: object
                        properties:
                          key:
                            minLength: 1
                            maxLength: 317
                            description: The label to look at.
                            type: string
                          operator:
                            description: How to compare it.
                            type: string
                            enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                          values:
                            maxItems: 256
                            description: For In and NotIn.
                            type: array
                            items:
                              maxLength: 63
                              type: string
                        required:
                          - key
                          - operator
                hash:
                  default: murmur2
                  description: "How keys map to shards: murmur2 as Kafka's default partitioner does, shardcake and pekko as
                    those libraries do. Immutable."
                  x-kubernetes-validations:
                    - rule: self == oldSelf
                      message: "hash cannot change: nearly every key would land in another shard. Create a new ShardSet instead"
                  type: string
                  enum:
                    - murmur2
                    - shardcake
                    - pekko
                failover:
                  default: {}
                  description: What happens when an owner goes silent.
                  type: object
                  properties:
                    policy:
                      default: Lease
                      description: "Lease: an owner that cannot renew stops by itself, and its shards move once its lease has run
                        out. Confirmed: shards move only when released, or when their pod is gone or its
                        containers have ended."
                      type: string
                      enum:
                        - Lease
                        - Confirmed
                    leaseSeconds:
                      minimum: 2
                      maximum: 3600
                      default: 15
                      description: How long the operator waits for a silent owner. Members renew four times as often.
                      type: integer
                    rideThrough:
                      default: true
                      description: Under the Lease policy, keeps owners acting while the API server is away for most of them. In
                        return, a failover needs some of the witnesses to be alive.
                      type: boolean
                handoff:
                  default: {}
                  description: How a shard passes from one live pod to another.
                  type: object
                  properties:
                    timeoutSeconds:
                      minimum: 1
                      maximum: 3600
                      default: 30
                      description: How long an app may take to let go of a shard before its sidecar cuts it off.
                      type: integer
                rebalance:
                  default: {}
                  description: How shards are evened out over the pods.
                  type: object
                  properties:
                    intervalSeconds:
                      minimum: 1
                      maximum: 86400
                      default: 20
                      description: The period to which maxMoves applies.
                      type: integer
                    maxMoves:
                      default: 10%
                      description: "The most balancing moves per interval: a count, or a percentage of the shards, rounded up.
                        Shards that have no owner, or whose pod is leaving, do not count."
                      x-kubernetes-int-or-string: true
                      x-kubernetes-validations:
                        - rule: "type(self) == int ? self >= 1 : self.matches('^([1-9][0-9]?|100)%$')"
                          message: maxMoves must be a count of at least 1, or a percentage from 1% to 100%
                    threshold:
                      minimum: 1
                      maximum: 65536
                      default: 1
                      description: How many more shards the fullest pod may hold than the emptiest.
                      type: integer
                    paused:
                      default: false
                      description: Stops balancing moves. Failover and draining go on.
                      type: boolean
                routing:
                  default: {}
                  description: How calls reach the owner of a key.
                  type: object
                  properties:
                    ordered:
                      default: false
                      description: Runs the routed calls for one key one at a time, in the order that each sender sent them.
                      type: boolean
              required:
                - shards
                - selector
            status:
              description: Who owns what. Only the operator may write this.
              type: object
              properties:
                formatVersion:
                  minimum: 0
                  maximum: 9007199254740991
                  description: The version of this layout.
                  type: integer
                observedGeneration:
                  minimum: 0
                  maximum: 9007199254740991
                  description: The generation of the spec that the operator last acted on.
                  type: integer
                leader:
                  description: The operator that wrote this status.
                  type: object
                  properties:
                    identity:
                      description: The operator process.
                      type: string
                    term:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Rises with each election.
                      type: integer
                  required:
                    - identity
                    - term
                lastEpoch:
                  minimum: 0
                  maximum: 9007199254740991
                  description: The highest epoch granted so far, or 0 before the first grant.
                  type: integer
                counts:
                  description: Totals.
                  type: object
                  properties:
                    assigned:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Shards that have an owner.
                      type: integer
                    unassigned:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Shards that have none.
                      type: integer
                    moving:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Shards that their owners are releasing.
                      type: integer
                    members:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Sidecars that have joined.
                      type: integer
                  required:
                    - assigned
                    - unassigned
                    - moving
                    - members
                conditions:
                  description: Ready, Balanced, PodsMatched, SidecarsRunning, SidecarsSelected, HandoffsOnTime and Witnessed.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        description: What the condition is about. True is always the healthy value.
                        type: string
                      status:
                        description: Whether it holds.
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                      reason:
                        description: Why, in one word.
                        type: string
                      message:
                        description: Why, and what to do about it.
                        type: string
                      observedGeneration:
                        minimum: 0
                        maximum: 9007199254740991
                        description: The generation of the spec that it was worked out from.
                        type: integer
                      lastTransitionTime:
                        description: When the status of this condition last changed.
                        type: string
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                members:
                  description: The members and the shards that each owns.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        description: The pod's UID, a dot, and a random id that is new each time it joins.
                        type: string
                      pod:
                        description: The pod's name.
                        type: string
                      address:
                        description: The host and port of the sidecar's peer listener.
                        type: string
                      keyHash:
                        description: Names the key with which the sidecar proves itself to other members.
                        type: string
                      revision:
                        description: The pod template that the pod came from.
                        type: string
                      state:
                        description: "Absent for a member in good standing. NotReady: its pod is not Ready. AppDown: its app fails the
                          probe. Draining: it is giving up its shards. Terminating: its pod is being deleted.
                          NotSelected: the selector no longer matches its pod. Silent: it is not renewing its
                          Lease."
                        type: string
                        enum:
                          - NotReady
                          - AppDown
                          - Draining
                          - Terminating
                          - NotSelected
                          - Silent
                      leaseSeconds:
                        minimum: 0
                        maximum: 9007199254740991
                        description: The longest lease that this member may act on.
                        type: integer
                      untimed:
                        description: This member may act without a time limit, as the Confirmed policy allows.
                        type: boolean
                      shards:
                        description: "The shards that it owns and keeps, as ranges: 0-63,128."
                        type: string
                      releasing:
                        description: The shards that it still owns and has been told to give up, as ranges.
                        type: string
                      epochs:
                        description: The epochs of all those shards in shard order, packed.
                        type: string
                    required:
                      - id
                      - pod
                      - address
                      - leaseSeconds
                witnessLists:
                  description: The members that vouch for others while the API server is away. The last list is in force; an
                    earlier one still binds the operator for members that have not acknowledged a later one.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      version:
                        minimum: 0
                        maximum: 9007199254740991
                        description: Rises with each change of witnesses.
                        type: integer
                      members:
                        maxItems: 5
                        description: The witnesses' member ids.
                        x-kubernetes-list-type: atomic
                        type: array
                        items:
                          type: string
                    required:
                      - version
                      - members
                rollCall:
                  maxLength: 64
                  description: Changes before a failover, to make every witness renew at once.
                  type: string
                moves:
                  description: The latest moves, newest first. No decision reads them.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      at:
                        description: When the last of these shards left the pod.
                        type: string
                      from:
                        description: The pod's name.
                        type: string
                      reason:
                        description: Why, in one word.
                        type: string
                      shards:
                        description: Those that have not moved again since, as ranges.
                        type: string
                    required:
                      - at
                      - from
                      - reason
                      - shards
              required:
                - formatVersion
                - observedGeneration
                - leader
                - lastEpoch
                - counts
                - conditions
                - members
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 63
              message: the name must be at most 63 characters, because it is used as a label value
