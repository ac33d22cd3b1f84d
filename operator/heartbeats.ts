import { messageOf } from '../core/errors.js';
import type { KubeObject, Lease } from '../core/kube/objects.js';
import { HEARTBEAT_EVERY_MS, HEARTBEAT_LEASE, renewedHeartbeat } from '../core/operator/heartbeat.js';
import type { KubeClient } from '../kube/client.js';
import { LEASES } from '../kube/resources.js';
import { hasStatus } from '../kube/transport.js';
import { monotonicMs } from '../runtime/clock.js';
import type { Logger } from '../runtime/log.js';
import { WorkQueue } from './work-queue.js';

const CONCURRENT_NAMESPACES = 8;

interface HeartbeatOptions {
  client: KubeClient;
  identity: string;
  log: Logger;
  signal: AbortSignal;
  /** A set of the namespace, if this operator is reconciling any there right now. */
  servedSetIn: (namespace: string) => KubeObject | undefined;
}

/** Renews the heartbeat Lease of each namespace, for as long as a set is served there. */
export class Heartbeats {
  private readonly queue: WorkQueue;
  private readonly latest = new Map<string, { dueAtMs: number; lease?: Lease; fault?: string }>();

  constructor(private readonly options: HeartbeatOptions) {
    this.queue = new WorkQueue({
      concurrency: CONCURRENT_NAMESPACES,
      signal: options.signal,
      work: (namespace) => this.renew(namespace),
      onError: () => HEARTBEAT_EVERY_MS,
    });
  }

  keep(namespace: string): void {
    if (!this.latest.has(namespace)) this.queue.add(namespace);
  }

  /** Returns when the next renewal is due. */
  private async renew(namespace: string): Promise<number> {
    const { client, identity, log, signal, servedSetIn } = this.options;
    const set = servedSetIn(namespace);
    if (!set) {
      this.latest.delete(namespace);
      return Infinity;
    }
    const before = this.latest.get(namespace);
    if (before && monotonicMs() < before.dueAtMs) return before.dueAtMs;
    const dueAtMs = monotonicMs() + HEARTBEAT_EVERY_MS;
    try {
      const last =
        before?.lease ?? (await client.get(LEASES, { namespace, name: HEARTBEAT_LEASE }, { signal }));
      const renewed = renewedHeartbeat(last ?? undefined, set, identity, Date.now());
      this.latest.set(namespace, { dueAtMs, lease: await client.save(LEASES, renewed, { signal }) });
    } catch (error) {
      const fault = messageOf(error);
      if (fault !== before?.fault && !signal.aborted && !hasStatus(error, 404, 409))
        log.warn({ namespace }, `cannot renew the Lease ${HEARTBEAT_LEASE}: ${fault}`);
      this.latest.set(namespace, { dueAtMs, fault });
    }
    return dueAtMs;
  }
}
