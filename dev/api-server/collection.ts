import { randomUUID } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { ObjectRef } from '../../core/kube/names.js';
import { secondsTime, type ObjectMeta, type Pod } from '../../core/kube/objects.js';
import { EVENTS, LEASES, PODS, type Resource } from '../../kube/resources.js';
import { admit } from './admission.js';
import { StatusError } from './errors.js';
import type { Store, Stored } from './store.js';

const MAX_EVENTS = 500;

export interface DeleteOptions {
  preconditions?: Pick<ObjectMeta, 'uid' | 'resourceVersion'>;
  gracePeriodSeconds?: number;
}

function mergePatch(target: unknown, patch: unknown): unknown {
  const isObject = (value: unknown): value is object =>
    typeof value === 'object' && value !== null && !Array.isArray(value);
  if (!isObject(patch)) return patch;
  const merged = new Map<string, unknown>(Object.entries(isObject(target) ? target : {}));
  for (const [name, value] of Object.entries(patch)) {
    if (value === null) merged.delete(name);
    else merged.set(name, mergePatch(merged.get(name), value));
  }
  return Object.fromEntries(merged);
}

/** The write rules of one resource: conflicts, generations, the status subresource and graceful deletion. */
export class Collection {
  constructor(
    readonly resource: Resource,
    private readonly store: Store,
  ) {}

  get({ namespace, name }: ObjectRef): Stored {
    const object = this.store.get(this.resource.plural, namespace, name);
    if (!object) throw new StatusError(404, 'NotFound', `${this.resource.plural} "${name}" not found`, name);
    return object;
  }

  create(namespace: string, given: Stored): Stored {
    const { apiVersion, kind, plural } = this.resource;
    const object = admit(this.resource, given, undefined);
    const { name } = object.metadata;
    if (this.store.get(plural, namespace, name)) {
      throw new StatusError(409, 'AlreadyExists', `${plural} "${name}" already exists`, name);
    }
    if (this.resource === EVENTS) this.dropOldEvents();
    const assigned = {
      namespace,
      uid: randomUUID(),
      generation: 1,
      creationTimestamp: secondsTime(Date.now()),
    };
    const metadata = { ...object.metadata, ...assigned };
    return this.store.put(plural, { ...object, apiVersion, kind, metadata, status: undefined });
  }

  update(ref: ObjectRef, given: Stored, statusOnly: boolean): Stored {
    if (this.resource === LEASES && !this.store.get(LEASES.plural, ref.namespace, ref.name)) {
      if (given.metadata.uid === undefined) return this.create(ref.namespace, given);
      throw new StatusError(
        409,
        'Conflict',
        'Precondition failed: the UID belongs to a deleted object',
        ref.name,
      );
    }
    const stored = this.get(ref);
    this.checkPreconditions(stored, given.metadata);
    if (statusOnly) return this.replace(stored, { ...stored, status: given.status });

    const {
      spec,
      metadata: { labels, annotations, ownerReferences },
    } = admit(this.resource, given, stored);
    const generation = (stored.metadata.generation ?? 0) + (isDeepStrictEqual(spec, stored.spec) ? 0 : 1);
    const metadata = { ...stored.metadata, labels, annotations, ownerReferences, generation };
    return this.replace(stored, { ...stored, metadata, spec });
  }

  patch(ref: ObjectRef, patch: unknown, statusOnly: boolean): Stored {
    return this.update(ref, mergePatch(this.get(ref), patch) as Stored, statusOnly);
  }

  delete(ref: ObjectRef, { preconditions = {}, gracePeriodSeconds: asked }: DeleteOptions): Stored {
    const stored = this.get(ref);
    this.checkPreconditions(stored, preconditions);
    const { spec, status } = stored as Pod;
    const gracePeriodSeconds = asked ?? spec?.terminationGracePeriodSeconds ?? 30;
    const needsKubelet =
      this.resource === PODS && spec?.nodeName && !/^(Succeeded|Failed)$/.test(status?.phase ?? '');
    if (!needsKubelet || gracePeriodSeconds === 0) {
      this.store.delete(this.resource.plural, stored);
      return stored;
    }
    const deletionTimestamp = secondsTime(Date.now() + gracePeriodSeconds * 1000);
    const metadata = {
      deletionTimestamp,
      deletionGracePeriodSeconds: gracePeriodSeconds,
      ...stored.metadata,
    };
    return this.replace(stored, { ...stored, metadata });
  }

  private checkPreconditions(
    { metadata }: Stored,
    expected: Pick<ObjectMeta, 'uid' | 'resourceVersion'>,
  ): void {
    for (const field of ['uid', 'resourceVersion'] as const) {
      if (expected[field] === undefined || expected[field] === metadata[field]) continue;
      throw new StatusError(
        409,
        'Conflict',
        `the object has been modified: its ${field} differs`,
        metadata.name,
      );
    }
  }

  private replace(stored: Stored, next: Stored): Stored {
    const unchanged = isDeepStrictEqual(JSON.parse(JSON.stringify(next)), stored);
    return unchanged ? stored : this.store.put(this.resource.plural, next);
  }

  private dropOldEvents(): void {
    const events = this.store.list(EVENTS.plural);
    events.sort((a, b) => Number(a.metadata.resourceVersion) - Number(b.metadata.resourceVersion));
    for (const event of events.slice(0, -MAX_EVENTS)) this.store.delete(EVENTS.plural, event);
  }
}
