import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import type { ObjectRef } from '../core/names.js';
import type { Access } from '../kube/access.js';
import { KubeClient } from '../kube/client.js';
import { Elector } from '../kube/elector.js';
import { EventRecorder } from '../kube/events.js';
import { createServer, listen, serveProbes } from '../runtime/http.js';
import type { Logger } from '../runtime/log.js';
import { OperatorMetrics } from './metrics.js';
import { Reconciler } from './reconciler.js';

export interface OperatorOptions {
  access: Access;
  /** All namespaces if empty. */
  namespaces: string[];
  leaderLease: ObjectRef;
  leaderLeaseSeconds: number;
  host: string;
  port: number;
  log: Logger;
}

/** Runs until the signal fires, and then hands the leadership over. */
export async function runOperator(options: OperatorOptions, stop: AbortSignal): Promise<void> {
  const { namespaces, log } = options;
  const identity = `${hostname()}_${randomBytes(4).toString('hex')}`;
  const client = new KubeClient(options.access);
  const metrics = new OperatorMetrics();
  const events = new EventRecorder(client, log);
  let reconcilers: Reconciler[] = [];

  const elector: Elector = new Elector({
    client,
    identity,
    log,
    lease: options.leaderLease,
    leaseSeconds: options.leaderLeaseSeconds,
    lead: (tenure, signal) => {
      // One for each namespace, so that one which cannot be read holds up no other.
      reconcilers = (namespaces.length > 0 ? namespaces : [undefined]).map(
        (namespace) =>
          new Reconciler({ client, elector, events, metrics, log, identity, namespace, tenure, signal }),
      );
      metrics.leader.set(1);
      signal.addEventListener('abort', () => {
        reconcilers = [];
        metrics.stoppedLeading();
      });
      for (const { observer } of reconcilers) void observer.run(signal);
    },
  });

  const server = createServer(log);
  serveProbes(
    server,
    metrics.registry,
    () => elector.unreadyReason ?? reconcilers.map(({ observer }) => observer.unreadyReason).find(Boolean),
  );
  try {
    const port = await listen(server, options.host, options.port);
    log.info({ identity, port, namespaces }, 'listening');
    await elector.run(stop);
  } finally {
    await Promise.all([server.close(), client.close()]);
  }
}
