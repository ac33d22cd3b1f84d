import type { ObjectRef } from '../core/names.js';
import type { Access } from '../kube/access.js';
import { KubeClient } from '../kube/client.js';
import { Bell } from '../runtime/bell.js';
import { monotonicMs } from '../runtime/clock.js';
import { createServer, listen, serveProbes } from '../runtime/http.js';
import type { Logger } from '../runtime/log.js';
import { hostPort } from '../runtime/net.js';
import { AppProbe, type AppAddress } from './app-probe.js';
import { AssignmentCache } from './assignment-cache.js';
import { Drainer } from './drain.js';
import { EventStreams } from './event-streams.js';
import { serveFenceApi } from './fence-api.js';
import { Guard } from './guard.js';
import { serveMapApi } from './map-api.js';
import { MarkStore } from './mark-store.js';
import { Membership } from './membership.js';
import { SidecarMetrics } from './metrics.js';
import { serveOwnershipApi } from './ownership-api.js';
import { PeerReports } from './peer-reports.js';

export interface SidecarOptions {
  access: Access;
  set: ObjectRef;
  podName: string;
  podUid: string;
  podIp: string;
  proxyOnly: boolean;
  port: number;
  peerPort: number;
  app: AppAddress | undefined;
  dataDir: string;
  log: Logger;
}

/** Runs until the signal fires, and then gives its shards up before it returns. */
export async function runSidecar(options: SidecarOptions, stop: AbortSignal): Promise<void> {
  const { set, podName, podUid, podIp, proxyOnly, log } = options;
  const identity = { set, podName, podUid, address: '' };
  const marks = new MarkStore(options.dataDir, log);
  const client = new KubeClient(options.access);
  const app = proxyOnly ? undefined : options.app;

  const metrics = new SidecarMetrics(() => {
    const nowMs = monotonicMs();
    const { shards, releasing } = member.list(nowMs);
    const leaseValid = member.validForMs(nowMs) > 0;
    return {
      heldShards: shards.length,
      releasingShards: releasing.length,
      leaseValid,
      appUp: member.app.health === 'up',
    };
  });
  const membership: Membership = new Membership({
    client,
    identity,
    proxyOnly,
    metrics,
    log,
    probesApp: app !== undefined,
    onShardEvent: (event) => {
      metrics.shardEvents.inc({ event: event.type, reason: event.type === 'lost' ? event.reason : '' });
      streams.publish(event);
    },
  });
  const { member } = membership;
  const cache = new AssignmentCache(client, set, log, (assignments) =>
    membership.change((_member, nowMs) => member.observe(assignments, nowMs)),
  );
  const probe =
    app &&
    new AppProbe(app, (result) => {
      const before = member.app.health;
      membership.change((_member, nowMs) => member.recordProbe(result, nowMs));
      if (member.app.health !== before) log.info({ health: member.app.health }, 'the app changed health');
    });
  const streams = new EventStreams(membership, () => probe?.probeSoon());
  const drainer = new Drainer(membership, cache, client, identity, log);

  const appServer = createServer(log);
  serveMapApi(appServer, cache, membership, new PeerReports(membership));
  serveOwnershipApi(appServer, membership, streams, drainer);
  serveFenceApi(appServer, cache, membership, new Guard(cache, marks, metrics), metrics);

  const peerServer = createServer(log);
  peerServer.get('/v1/prestop', async () => ({ drained: await drainer.preStop() }));
  // Readiness never waits for shards, the app or the ShardSet, and an outage does not take it back.
  let wasReady = false;
  serveProbes(peerServer, metrics.registry, () => {
    wasReady ||= cache.hasLoaded && (proxyOnly || !cache.current || member.hasJoined);
    if (wasReady) return undefined;
    return cache.hasLoaded ? (membership.lastError ?? 'joining') : cache.whyUnknown;
  });

  const running = new AbortController();
  try {
    // Listening comes before joining: holding the port is the proof that our predecessor has exited.
    const peerPort = await listen(peerServer, podIp, options.peerPort);
    identity.address = hostPort(podIp, peerPort);
    const port = await listen(appServer, '127.0.0.1', options.port);
    log.info({ set: cache.name, pod: podName, port, peerPort, proxyOnly }, 'listening');
    await probe?.probe();
    const tasks = Promise.all(
      [cache, membership, streams, ...(probe ? [probe] : [])].map((task) => task.run(running.signal)),
    );
    await Promise.race([tasks, new Bell().sleepUntil(Infinity, stop).then(() => drainer.leave())]);
  } finally {
    running.abort();
    await Promise.all([appServer.close(), peerServer.close(), client.close()]);
    await marks.close();
  }
}
