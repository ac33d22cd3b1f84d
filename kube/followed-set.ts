import { FormatError } from '../core/errors.js';
import { refKey, type ObjectRef } from '../core/kube/names.js';
import type { ShardSetObject } from '../core/kube/objects.js';
import { readAssignments, type Assignments } from '../core/resource/assignments.js';
import { ConditionVariable } from '../runtime/waiting.js';
import type { Logger } from '../runtime/log.js';
import type { KubeClient } from './client.js';
import { Informer } from './informer.js';
import { SHARD_SETS } from './resources.js';

/** The latest committed assignments of one ShardSet. They outlive an outage of the API server. */
export class FollowedSet {
  /** `namespace/name` */
  readonly name: string;
  current: Assignments | undefined;
  /** Notified at each change, and when the watch breaks or recovers. */
  readonly changed = new ConditionVariable();
  private fault: string | undefined;
  private generation: number | undefined;
  private readonly informer: Informer<ShardSetObject>;

  constructor(
    readonly client: KubeClient,
    readonly ref: ObjectRef,
    private readonly log: Logger,
    private readonly onChange: () => void = () => undefined,
  ) {
    this.name = refKey(ref);
    this.informer = new Informer({
      client,
      log,
      resource: SHARD_SETS,
      scope: { namespace: ref.namespace, fieldSelector: `metadata.name=${ref.name}` },
      keep: (object: ShardSetObject) => object,
      onChange: ({ object, deleted }) => this.update(deleted ? undefined : object),
      onSynced: () => (this.informer.get(ref) ? this.changed.notifyAll() : this.update(undefined)),
      onBroken: () => this.changed.notifyAll(),
    });
  }

  /** Whether the API server has answered once, even if only to say that there is no such ShardSet. */
  get hasLoaded(): boolean {
    return this.current !== undefined || this.fault !== undefined;
  }

  get whyUnknown(): string {
    return this.fault ?? this.informer.lastError ?? `ShardSet ${this.name} has not been read yet`;
  }

  get isCutOff(): boolean {
    return this.informer.lastError !== undefined;
  }

  /** Why `current` is missing or may be out of date. */
  get trouble(): string | undefined {
    return this.informer.lastError ?? this.fault;
  }

  run(signal: AbortSignal): Promise<void> {
    return this.informer.run(signal);
  }

  private update(object: ShardSetObject | undefined): void {
    let fault = object ? undefined : `ShardSet ${this.name} does not exist`;
    try {
      this.current = object && readAssignments(object);
    } catch (error) {
      if (!(error instanceof FormatError)) throw error;
      this.current = undefined;
      fault = `ShardSet ${this.name} is unreadable: ${error.message}`;
    }
    if (fault !== undefined && fault !== this.fault) this.log.warn(fault);
    this.fault = fault;
    const generation = this.current && object?.metadata.generation;
    // Sidecars read an edit at different moments, and this line is the only record of when each did.
    if (generation !== undefined && generation !== this.generation)
      this.log.info({ set: this.name, generation }, 'read the spec');
    this.generation = generation;
    this.onChange();
    this.changed.notifyAll();
  }
}
