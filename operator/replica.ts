import type { ObjectRef } from '../core/names.js';
import type { KubeClient } from '../kube/client.js';
import { Elector } from '../kube/elector.js';
import { EventRecorder } from '../kube/events.js';
import type { Logger } from '../runtime/log.js';
import type { OperatorMetrics } from './metrics.js';
import { Reconciler, type ReconcilerOptions } from './reconciler.js';

export interface ReplicaOptions {
  client: KubeClient;
  identity: string;
  /** All namespaces if empty. */
  namespaces: string[];
  leaderLease: ObjectRef;
  leaderLeaseSeconds: number;
  runModule: ReconcilerOptions['runModule'];
  metrics: OperatorMetrics;
  log: Logger;
}

/** One operator: it stands for election, and reconciles while it leads. */
export class Replica {
  private readonly elector: Elector;
  private reconcilers: Reconciler[] = [];

  constructor({
    client,
    identity,
    namespaces,
    leaderLease,
    leaderLeaseSeconds,
    runModule,
    metrics,
    log,
  }: ReplicaOptions) {
    const events = new EventRecorder(client, log);
    const elector: Elector = (this.elector = new Elector({
      client,
      identity,
      log,
      lease: leaderLease,
      leaseSeconds: leaderLeaseSeconds,
      lead: (tenure, signal) => {
        // One for each namespace, so that one which cannot be read holds up no other.
        this.reconcilers = (namespaces.length > 0 ? namespaces : [undefined]).map(
          (namespace) =>
            new Reconciler({
              client,
              elector,
              events,
              metrics,
              log,
              identity,
              namespace,
              tenure,
              runModule,
              signal,
            }),
        );
        metrics.leader.set(1);
        signal.addEventListener('abort', () => {
          this.reconcilers = [];
          metrics.stoppedLeading();
        });
        for (const { observer } of this.reconcilers) void observer.run(signal);
      },
    }));
  }

  get unreadyReason(): string | undefined {
    return (
      this.elector.unreadyReason ??
      this.reconcilers.map(({ observer }) => observer.unreadyReason).find(Boolean)
    );
  }

  /** Runs until the signal fires, and then hands the leadership over. */
  run(stop: AbortSignal): Promise<void> {
    return this.elector.run(stop);
  }
}
