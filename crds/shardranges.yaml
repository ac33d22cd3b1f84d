# Generated from core/ by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: shardranges.shardset.dev
spec:
  group: shardset.dev
  scope: Namespaced
  names:
    kind: ShardRange
    listKind: ShardRangeList
    plural: shardranges
    singular: shardrange
  versions:
    - name: v1alpha1
      served: true
      storage: true
      additionalPrinterColumns:
        - name: State
          type: string
          jsonPath: .spec.state
        - name: Pod
          type: string
          jsonPath: .spec.holder.pod
        - name: Retries
          type: integer
          jsonPath: .spec.retries
        - name: Reason
          type: string
          jsonPath: .spec.parked.reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: A ShardRange is one range of a ShardRun. Only ShardSet writes it.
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
              description: All that is known of the range. One conditional write changes it.
              x-kubernetes-validations:
                - rule: self.epoch >= oldSelf.epoch
                  message: the epoch cannot fall
                - rule: oldSelf.state in ['Active', 'Parked'] || self.state == oldSelf.state
                  message: the state is final
              type: object
              properties:
                formatVersion:
                  minimum: 0
                  maximum: 9007199254740991
                  description: The version of this layout.
                  type: integer
                run:
                  description: The ShardRun's name.
                  type: string
                runUid:
                  description: The ShardRun's UID.
                  type: string
                set:
                  description: The ShardSet whose pods may work on it.
                  type: string
                leaseSeconds:
                  minimum: 0
                  maximum: 9007199254740991
                  description: The run's lease.
                  type: integer
                parent:
                  description: The id of the range that it was split from.
                  type: string
                id:
                  pattern: ^(0|[1-9][0-9]{0,3}|[0-9a-f]{16})$
                  description: An index in the spec's ranges, or a hash.
                  type: string
                start:
                  pattern: ^([0-9a-f]{2})*$
                  maxLength: 8192
                  description: Its first key.
                  type: string
                end:
                  pattern: ^([0-9a-f]{2})*$
                  maxLength: 8192
                  description: The first key past it. Empty is unbounded.
                  type: string
                metadata:
                  maxLength: 4096
                  description: Any text, for the worker.
                  type: string
                cursor:
                  description: How far the work has come.
                  type: object
                  properties:
                    key:
                      pattern: ^([0-9a-f]{2})*$
                      maxLength: 8192
                      description: The last key that was dealt with.
                      type: string
                    token:
                      maxLength: 4096
                      description: Any text that helps to resume.
                      type: string
                  required:
                    - key
                state:
                  description: All but Active are final, though Parked can be undone.
                  type: string
                  enum:
                    - Active
                    - Done
                    - Split
                    - Parked
                epoch:
                  minimum: 0
                  maximum: 9007199254740991
                  description: Rises with each claim and unpark. A child starts from that of its parent.
                  type: integer
                renewals:
                  minimum: 0
                  maximum: 9007199254740991
                  description: Rises with each write that extends a lease.
                  type: integer
                retries:
                  minimum: 0
                  maximum: 9007199254740991
                  description: Leases that have run out since the cursor last moved.
                  type: integer
                holder:
                  description: Who has the lease.
                  type: object
                  properties:
                    pod:
                      description: The pod's name.
                      type: string
                    podUid:
                      description: The pod's UID.
                      type: string
                    worker:
                      description: The name that the worker gave itself.
                      type: string
                  required:
                    - pod
                    - podUid
                    - worker
                parked:
                  description: Present while the range is Parked.
                  type: object
                  properties:
                    reason:
                      description: Why, in one word.
                      type: string
                      enum:
                        - PermissionDenied
                        - NotFound
                        - Poisoned
                        - TooManyErrors
                        - Other
                    detail:
                      maxLength: 256
                      description: The worker's own words.
                      type: string
                  required:
                    - reason
                halted:
                  description: The run was stopped, so nothing may change.
                  type: boolean
                splitWanted:
                  description: An idle worker has asked for a part.
                  type: boolean
                unpublished:
                  description: Children that have no object of their own yet.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        pattern: ^(0|[1-9][0-9]{0,3}|[0-9a-f]{16})$
                        description: An index in the spec's ranges, or a hash.
                        type: string
                      start:
                        pattern: ^([0-9a-f]{2})*$
                        maxLength: 8192
                        description: Its first key.
                        type: string
                      end:
                        pattern: ^([0-9a-f]{2})*$
                        maxLength: 8192
                        description: The first key past it. Empty is unbounded.
                        type: string
                      metadata:
                        maxLength: 4096
                        description: Any text, for the worker.
                        type: string
                      cursor:
                        description: How far the work has come.
                        type: object
                        properties:
                          key:
                            pattern: ^([0-9a-f]{2})*$
                            maxLength: 8192
                            description: The last key that was dealt with.
                            type: string
                          token:
                            maxLength: 4096
                            description: Any text that helps to resume.
                            type: string
                        required:
                          - key
                      state:
                        description: All but Active are final, though Parked can be undone.
                        type: string
                        enum:
                          - Active
                          - Done
                          - Split
                          - Parked
                    required:
                      - id
                      - start
                      - end
                      - state
                operations:
                  maxItems: 16
                  description: The latest operations but splits, oldest first.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        description: A hash of the caller's operation id.
                        type: string
                      fingerprint:
                        description: A hash of the caller and of all that it sent.
                        type: string
                      epoch:
                        minimum: 0
                        maximum: 9007199254740991
                        description: The epoch that it left.
                        type: integer
                      state:
                        description: All but Active are final, though Parked can be undone.
                        type: string
                        enum:
                          - Active
                          - Done
                          - Split
                          - Parked
                      claimed:
                        description: What a claim found.
                        type: object
                        properties:
                          end:
                            pattern: ^([0-9a-f]{2})*$
                            maxLength: 8192
                            description: The first key past it. Empty is unbounded.
                            type: string
                          cursor:
                            description: How far the work has come.
                            type: object
                            properties:
                              key:
                                pattern: ^([0-9a-f]{2})*$
                                maxLength: 8192
                                description: The last key that was dealt with.
                                type: string
                              token:
                                maxLength: 4096
                                description: Any text that helps to resume.
                                type: string
                            required:
                              - key
                        required:
                          - end
                      children:
                        minimum: 0
                        maximum: 9007199254740991
                        description: How many children a split made.
                        type: integer
                    required:
                      - id
                      - fingerprint
                      - epoch
                      - state
                splits:
                  description: Every split, oldest first.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      id:
                        description: A hash of the caller's operation id.
                        type: string
                      fingerprint:
                        description: A hash of the caller and of all that it sent.
                        type: string
                      epoch:
                        minimum: 0
                        maximum: 9007199254740991
                        description: The epoch that it left.
                        type: integer
                      state:
                        description: All but Active are final, though Parked can be undone.
                        type: string
                        enum:
                          - Active
                          - Done
                          - Split
                          - Parked
                      claimed:
                        description: What a claim found.
                        type: object
                        properties:
                          end:
                            pattern: ^([0-9a-f]{2})*$
                            maxLength: 8192
                            description: The first key past it. Empty is unbounded.
                            type: string
                          cursor:
                            description: How far the work has come.
                            type: object
                            properties:
                              key:
                                pattern: ^([0-9a-f]{2})*$
                                maxLength: 8192
                                description: The last key that was dealt with.
                                type: string
                              token:
                                maxLength: 4096
                                description: Any text that helps to resume.
                                type: string
                            required:
                              - key
                        required:
                          - end
                      children:
                        minimum: 0
                        maximum: 9007199254740991
                        description: How many children a split made.
                        type: integer
                    required:
                      - id
                      - fingerprint
                      - epoch
                      - state
              required:
                - formatVersion
                - run
                - runUid
                - set
                - leaseSeconds
                - id
                - start
                - end
                - state
                - epoch
                - renewals
                - retries
                - operations
                - splits
