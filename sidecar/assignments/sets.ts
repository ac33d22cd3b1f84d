import { Problem } from '../../core/errors.js';
import { parseRefKey } from '../../core/kube/names.js';
import type { AssignmentCache } from './assignment-cache.js';

/** The ShardSets that this sidecar follows: its own, and those that it only sends to or guards against. */
export class Sets {
  readonly all: AssignmentCache[];

  constructor(
    readonly own: AssignmentCache,
    others: readonly AssignmentCache[],
  ) {
    this.all = [own, ...others];
  }

  /** `name` is `SET` or `NAMESPACE/SET`. Without one, the sidecar's own set is meant. */
  named(name: string | undefined): AssignmentCache {
    if (name === undefined) return this.own;
    const fullName = name.includes('/') ? name : `${parseRefKey(this.own.name).namespace}/${name}`;
    const set = this.all.find((each) => each.name === fullName);
    if (set) return set;
    const known = this.all.map((each) => each.name).join(', ');
    throw new Problem('unknown_set', `this sidecar follows only ${known}; see --other-sets`);
  }
}
