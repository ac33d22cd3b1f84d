import type { SidecarHttp } from '../http.js';
import type { ShardWatcher } from '../shard-watcher.js';
import type { MovingStates } from '../transfer/moving-states.js';
import { CallCounter } from './call-counter.js';
import { Layouts } from './layouts.js';
import { OwnerMap } from './owner-map.js';

/** What all the entity types and durable shards of one client share. */
export class Hosting {
  readonly owners: OwnerMap;
  readonly layouts: Layouts;
  readonly calls: CallCounter;

  constructor(
    readonly http: SidecarHttp,
    readonly watcher: ShardWatcher,
    readonly moving: MovingStates,
    readonly onError: (error: unknown) => void,
  ) {
    this.owners = new OwnerMap(http);
    this.layouts = new Layouts(http, this.owners, onError);
    this.calls = new CallCounter(http, this.owners);
  }
}
