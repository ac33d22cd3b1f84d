# Generated from core/ by `npm run generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: shardruns.shardset.dev
spec:
  group: shardset.dev
  scope: Namespaced
  names:
    kind: ShardRun
    listKind: ShardRunList
    plural: shardruns
    singular: shardrun
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Set
          type: string
          jsonPath: .spec.set
        - name: Phase
          type: string
          jsonPath: .status.phase
        - name: Progress
          type: string
          jsonPath: .status.progress
        - name: Working
          type: integer
          jsonPath: .status.ranges.working
        - name: Parked
          type: integer
          jsonPath: .status.ranges.parked
        - name: Reason
          type: string
          jsonPath: .status.reason
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: A ShardRun is finite work over ranges of keys, done by the pods of a ShardSet.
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
              description: The work, and who does it.
              x-kubernetes-validations:
                - rule: "[has(self.ranges), has(self.evenRanges), has(self.openRanges)].exists_one(given, given)"
                  message: give either ranges or evenRanges, or openRanges for a run that takes more as it goes
                - rule: "(has(self.ranges) ? size(self.ranges) : has(self.evenRanges) ? self.evenRanges : has(self.openRanges) ?
                    size(self.openRanges) : 0) <= self.maxRanges"
                  message: there are more ranges than maxRanges
                - rule: "(has(self.set) ? has(oldSelf.set) && self.set == oldSelf.set : !has(oldSelf.set)) && (has(self.ranges)
                    ? has(oldSelf.ranges) && self.ranges == oldSelf.ranges : !has(oldSelf.ranges)) &&
                    (has(self.evenRanges) ? has(oldSelf.evenRanges) && self.evenRanges == oldSelf.evenRanges :
                    !has(oldSelf.evenRanges)) && (has(self.keyEncoding) ? has(oldSelf.keyEncoding) &&
                    self.keyEncoding == oldSelf.keyEncoding : !has(oldSelf.keyEncoding)) &&
                    (has(self.metadata) ? has(oldSelf.metadata) && self.metadata == oldSelf.metadata :
                    !has(oldSelf.metadata)) && (has(self.cursor) ? has(oldSelf.cursor) && self.cursor ==
                    oldSelf.cursor : !has(oldSelf.cursor)) && (has(self.leaseSeconds) ?
                    has(oldSelf.leaseSeconds) && self.leaseSeconds == oldSelf.leaseSeconds :
                    !has(oldSelf.leaseSeconds)) && (has(self.maxRetries) ? has(oldSelf.maxRetries) &&
                    self.maxRetries == oldSelf.maxRetries : !has(oldSelf.maxRetries)) && (has(self.maxRanges)
                    ? has(oldSelf.maxRanges) && self.maxRanges == oldSelf.maxRanges : !has(oldSelf.maxRanges))
                    && (!has(oldSelf.stop) || (has(self.stop) ? has(oldSelf.stop) && self.stop == oldSelf.stop
                    : !has(oldSelf.stop)))"
                  message: only stop can be added to a ShardRun, and only once. Create a new one instead
                - rule: "!has(oldSelf.openRanges) || has(self.openRanges) && (has(oldSelf.sealed) && oldSelf.sealed ||
                    has(oldSelf.stop) ? self.openRanges == oldSelf.openRanges : self.openRanges +
                    oldSelf.openRanges == self.openRanges)"
                  message: openRanges can only be added to, until the run is sealed or stopped
                - rule: "!has(self.sealed) || has(self.openRanges)"
                  message: sealed is for a run with openRanges, and cannot be undone
                - rule: "!(has(oldSelf.sealed) && oldSelf.sealed) || has(self.sealed) && self.sealed"
                  message: sealed is for a run with openRanges, and cannot be undone
              type: object
              properties:
                set:
                  pattern: ^[a-z0-9]([-.a-z0-9]{0,61}[a-z0-9])?$
                  maxLength: 63
                  description: The ShardSet in this namespace whose pods do the work.
                  type: string
                ranges:
                  minItems: 1
                  maxItems: 4096
                  description: Half-open ranges of keys, in any order. They may leave gaps, and must not overlap.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - start
                  type: array
                  items:
                    x-kubernetes-validations:
                      - rule: self.end == '' || self.start < self.end
                        message: "a range is empty: its end must be above its start, or absent"
                    type: object
                    properties:
                      start:
                        default: ""
                        maxLength: 1024
                        description: Its first key.
                        type: string
                      end:
                        default: ""
                        maxLength: 1024
                        description: The first key past it. Empty is unbounded.
                        type: string
                      metadata:
                        maxLength: 4096
                        description: Any text, for the worker that claims it.
                        type: string
                evenRanges:
                  minimum: 1
                  maximum: 4096
                  description: "In place of ranges: cut all keys into this many equal parts. It suits hashed keys."
                  type: integer
                keyEncoding:
                  default: Text
                  description: "How the keys in ranges are written: as UTF-8 text, or as lower-case hex."
                  type: string
                  enum:
                    - Text
                    - Hex
                metadata:
                  maxLength: 4096
                  description: Any text, for every worker of the run.
                  type: string
                cursor:
                  default: Completed
                  description: "What a cursor says of the items up to it. Completed: their results are stored. Dispatched: they
                    are stored in a queue or log that something else works off."
                  type: string
                  enum:
                    - Completed
                    - Dispatched
                leaseSeconds:
                  minimum: 2
                  maximum: 3600
                  default: 15
                  description: How long the operator waits for a silent worker before others may claim its range.
                  type: integer
                maxRetries:
                  minimum: 0
                  maximum: 1000
                  default: 5
                  description: How often in a row a range is offered again after a lease ran out. Progress resets the count.
                  type: integer
                maxRanges:
                  minimum: 1
                  maximum: 16384
                  default: 4096
                  description: The most ranges that splits may lead to. It counts against the namespace's cap.
                  type: integer
                openRanges:
                  maxItems: 4096
                  description: "In place of ranges: a list that may start empty, and grow until the run is sealed."
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - start
                  type: array
                  items:
                    x-kubernetes-validations:
                      - rule: self.end == '' || self.start < self.end
                        message: "a range is empty: its end must be above its start, or absent"
                    type: object
                    properties:
                      start:
                        default: ""
                        maxLength: 1024
                        description: Its first key.
                        type: string
                      end:
                        default: ""
                        maxLength: 1024
                        description: The first key past it. Empty is unbounded.
                        type: string
                      metadata:
                        maxLength: 4096
                        description: Any text, for the worker that claims it.
                        type: string
                sealed:
                  description: Says that openRanges is complete, so that the run can be Done.
                  type: boolean
                stop:
                  description: Ends the run in this phase. It cannot be undone.
                  type: string
                  enum:
                    - Cancelled
                    - Failed
              required:
                - set
            status:
              description: How far the run has come.
              type: object
              properties:
                formatVersion:
                  minimum: 0
                  maximum: 9007199254740991
                  description: The version of this layout.
                  type: integer
                phase:
                  description: Done, Failed and Cancelled are final.
                  type: string
                  enum:
                    - Initializing
                    - Active
                    - Done
                    - Cancelled
                    - Failed
                reason:
                  description: Why, in one word.
                  type: string
                message:
                  description: Why, and what to do about it.
                  type: string
                progress:
                  description: Ranges that are done, out of those that have not been replaced.
                  type: string
                ranges:
                  description: How many ranges are in each state.
                  type: object
                  properties:
                    total:
                      minimum: 0
                      maximum: 9007199254740991
                      description: All of the below.
                      type: integer
                    available:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Active, and waiting for a worker.
                      type: integer
                    working:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Active, and held by a worker.
                      type: integer
                    done:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Finished.
                      type: integer
                    split:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Replaced by their children.
                      type: integer
                    parked:
                      minimum: 0
                      maximum: 9007199254740991
                      description: Set aside after a failure.
                      type: integer
                  required:
                    - total
                    - available
                    - working
                    - done
                    - split
                    - parked
                admitted:
                  description: Whether the run has its share of the namespace's cap on ranges.
                  type: boolean
                openRanges:
                  description: What has become of spec.openRanges. Neither count ever falls.
                  type: object
                  properties:
                    created:
                      minimum: 0
                      maximum: 9007199254740991
                      description: How many of them have been given an object. It tells a deleted one from a new one.
                      type: integer
                    children:
                      minimum: 0
                      maximum: 9007199254740991
                      description: How many ranges their splits have made.
                      type: integer
                  required:
                    - created
                    - children
                reservations:
                  description: Room under maxRanges that sidecars have taken for splits which are not counted yet.
                  x-kubernetes-list-type: atomic
                  type: array
                  items:
                    type: object
                    properties:
                      range:
                        description: The id of the range that is about to split.
                        type: string
                      epoch:
                        minimum: 0
                        maximum: 9007199254740991
                        description: Its epoch.
                        type: integer
                      after:
                        minimum: 0
                        maximum: 9007199254740991
                        description: How many children it had.
                        type: integer
                      count:
                        minimum: 0
                        maximum: 9007199254740991
                        description: How many it is to gain.
                        type: integer
                    required:
                      - range
                      - epoch
                      - after
                      - count
                conditions:
                  description: Complete, Failed and Stalled, for kubectl wait.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type
                  type: array
                  items:
                    type: object
                    properties:
                      type:
                        description: What it is about.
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
              required:
                - formatVersion
                - phase
                - reason
                - message
                - progress
                - ranges
                - admitted
                - conditions
          x-kubernetes-validations:
            - rule: size(self.metadata.name) <= 63
              message: the name must be at most 63 characters, because it is used as a label value
            - rule: "!has(self.spec.openRanges) || !has(self.status) || !has(self.status.openRanges) ||
                (has(oldSelf.spec.openRanges) && size(self.spec.openRanges) <= size(oldSelf.spec.openRanges))
                || size(self.spec.openRanges) + self.status.openRanges.children +
                (has(self.status.reservations) ? self.status.reservations.map(each, each.count).sum() : 0) <=
                self.spec.maxRanges"
              message: with those that splits have made, there are more ranges than maxRanges
