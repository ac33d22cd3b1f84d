import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import type { Access } from '../kube/access.js';
import { KubeClient } from '../kube/client.js';
import { createServer, listen, serveProbes } from '../runtime/http.js';
import { StrategyModules } from '../runtime/strategy-modules.js';
import { OperatorMetrics } from './metrics.js';
import { Replica, type ReplicaOptions } from './replica.js';

export interface OperatorOptions extends Omit<
  ReplicaOptions,
  'client' | 'identity' | 'metrics' | 'runModule'
> {
  strategyDir: string | undefined;
  access: Access;
  host: string;
  port: number;
}

/** Runs a replica with its probes and metrics, until the signal fires. */
export async function runOperator(options: OperatorOptions, stop: AbortSignal): Promise<void> {
  const { namespaces, log } = options;
  const identity = `${hostname()}_${randomBytes(4).toString('hex')}`;
  const { run: runModule } = await StrategyModules.load(options.strategyDir);
  const client = new KubeClient(options.access);
  const metrics = new OperatorMetrics();
  const replica = new Replica({ ...options, client, identity, metrics, runModule });
  const server = createServer(log);
  serveProbes(server, metrics.registry, () => replica.unreadyReason);
  try {
    const port = await listen(server, options.host, options.port);
    log.info({ identity, port, namespaces }, 'listening');
    await replica.run(stop);
  } finally {
    await Promise.all([server.close(), client.close()]);
  }
}
