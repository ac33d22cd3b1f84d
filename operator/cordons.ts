import type { KubeObject } from '../core/kube/objects.js';
import type { Nodes } from '../core/operator/pass.js';
import type { KubeClient } from '../kube/client.js';
import { Informer } from '../kube/informer.js';
import { CORDONED, NODES } from '../kube/resources.js';
import { monotonicMs } from '../runtime/clock.js';
import type { Logger } from '../runtime/log.js';

/** How long a set waits for the first list of nodes, before it is reconciled without one. */
const FIRST_LIST_MS = 2000;

/** The cordoned nodes. They are watched only once a set asks, since that takes a cluster-wide right. */
export class Cordons {
  private readonly informer: Informer<KubeObject>;
  private startedAtMs: number | undefined;

  constructor(
    client: KubeClient,
    log: Logger,
    private readonly signal: AbortSignal,
    onChange: () => void,
  ) {
    this.informer = new Informer({
      client,
      log,
      resource: NODES,
      scope: { fieldSelector: CORDONED },
      keep: ({ metadata: { name, uid, resourceVersion } }: KubeObject) => ({
        metadata: { namespace: '', name, uid, resourceVersion },
      }),
      onChange: ({ previous, deleted }) => {
        if (deleted || !previous) onChange();
      },
      onSynced: onChange,
      onBroken: onChange,
    });
  }

  /** Starts the watch. Returns the time until which its first list is worth waiting for. */
  loadingUntilMs(): number {
    if (this.startedAtMs === undefined) void this.informer.run(this.signal);
    this.startedAtMs ??= monotonicMs();
    const hasResponded = this.informer.synced || this.informer.lastError !== undefined;
    return hasResponded ? -Infinity : this.startedAtMs + FIRST_LIST_MS;
  }

  read(): Nodes {
    const cordoned = new Set(this.informer.all().map(({ metadata }) => metadata.name));
    return { cordoned, fault: this.informer.lastError };
  }
}
