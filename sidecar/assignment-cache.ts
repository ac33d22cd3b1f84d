import { FormatError, messageOf, Problem } from '../core/errors.js';
import { refKey, type ObjectRef } from '../core/names.js';
import type { ShardSetObject } from '../core/objects.js';
import { readAssignments, type Assignments } from '../core/resource/assignments.js';
import type { KubeClient } from '../kube/client.js';
import { Informer } from '../kube/informer.js';
import { SHARD_SETS } from '../kube/resources.js';
import { Bell } from '../runtime/bell.js';
import { coalesced } from '../runtime/coalesced.js';
import type { Logger } from '../runtime/log.js';

/** The latest committed assignments of one ShardSet. They outlive an outage of the API server. */
export class AssignmentCache {
  /** `namespace/name` */
  readonly name: string;
  current: Assignments | undefined;
  readonly changed = new Bell();
  private fault: string | undefined;
  private readonly informer: Informer<ShardSetObject>;

  /** Reads past the cache, and leaves it alone: only the watch delivers versions in order. */
  readonly readFresh = coalesced(async (): Promise<Assignments> => {
    try {
      const object = await this.client.get(SHARD_SETS, this.ref);
      if (!object) throw new Error('it does not exist');
      return readAssignments(object);
    } catch (error) {
      throw new Problem('not_ready', `cannot read ShardSet ${this.name}: ${messageOf(error)}`);
    }
  });

  constructor(
    private readonly client: KubeClient,
    private readonly ref: ObjectRef,
    private readonly log: Logger,
    private readonly onChange: (cache: AssignmentCache) => void,
  ) {
    this.name = refKey(ref);
    this.informer = new Informer({
      client,
      log,
      resource: SHARD_SETS,
      scope: { namespace: ref.namespace, fieldSelector: `metadata.name=${ref.name}` },
      keep: (object: ShardSetObject) => object,
      onChange: ({ object, deleted }) => this.update(deleted ? undefined : object),
      onSynced: () => {
        if (!this.informer.get(ref)) this.update(undefined);
      },
    });
  }

  /** Whether the API server has answered once, even if only to say that there is no such ShardSet. */
  get hasLoaded(): boolean {
    return this.current !== undefined || this.fault !== undefined;
  }

  get whyUnknown(): string {
    return this.fault ?? this.informer.lastError ?? `ShardSet ${this.name} has not been read yet`;
  }

  require(): Assignments {
    if (!this.current) throw new Problem('not_ready', this.whyUnknown);
    return this.current;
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
    this.onChange(this);
    this.changed.ring();
  }
}
