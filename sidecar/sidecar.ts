import type { Server as TlsServer } from 'node:https';
import { setFlagsFromString } from 'node:v8';
import type { FastifyInstance } from 'fastify';
import type { ProbeResult } from '../core/member/app-link.js';
import { leaseOwnersFrom } from '../core/member/lease-owners.js';
import type { PodIdentity } from '../core/member/lease-hold.js';
import { MAX_FORWARDED_HEADER_BYTES, MAX_HEADER_BYTES } from '../core/limits.js';
import { refKey, type ObjectRef } from '../core/kube/names.js';
import { portLimits } from '../core/routing/capacity.js';
import { streamWait } from '../core/routing/streams.js';
import type { Access } from '../kube/access-types.js';
import { KubeClient } from '../kube/client.js';
import { sleep } from '../runtime/waiting.js';
import { monotonicMs } from '../runtime/clock.js';
import { createServer, listen, serveProbes } from '../runtime/http.js';
import type { Logger } from '../runtime/log.js';
import { hostPort } from '../runtime/net.js';
import { AppProbe } from './member/app-probe.js';
import type { AppAddress } from './transport/app-address.js';
import { AssignmentCache } from './assignments/assignment-cache.js';
import { Drainer } from './member/drain.js';
import { EventStreams } from './member/event-streams.js';
import { serveFenceApi } from './api/fence-api.js';
import { FrontDoor } from './ingress/front-door.js';
import { serveLoadApi } from './api/load-api.js';
import { serveMapApi } from './api/map-api.js';
import { MarkStore } from './fence/mark-store.js';
import { Membership } from './member/membership.js';
import { SidecarMetrics, type Readings } from './metrics/metrics.js';
import { serveOwnershipApi } from './api/ownership-api.js';
import { PeerCredentials } from './auth/credentials.js';
import { TokenPresenter, serveTokenChecks } from './peers/token-presenter.js';
import { MemberKey } from './auth/member-key.js';
import { Witnessing } from './peers/witnessing.js';
import { InFlightCalls } from './routing/in-flight.js';
import { Routing, type RoutingLimits } from './routing-setup.js';
import { serveRunApi } from './api/runs-api.js';
import { RunService } from './runs/run-service.js';
import { Notifier } from './sessions/notifier.js';
import { Sessions } from './sessions/sessions.js';
import { Sets } from './assignments/sets.js';
import { AppClient } from './transport/app-client.js';
import type { RequestHandler } from './transport/messages.js';
import type { Port } from './transport/port.js';
import { createProxyServer, type ProxyServerOptions } from './transport/server.js';

/** The least that an exit waits for calls. It waits as long as a handoff would, if that is more. */
const LAST_CALLS_MS = 5000;

export interface SidecarOptions {
  access: Access;
  set: ObjectRef;
  otherSets: ObjectRef[];
  podName: string;
  podUid: string;
  podIp: string;
  proxyOnly: boolean;
  port: number;
  peerPort: number;
  ingressPort: number;
  peerTokenFile: string;
  peerTlsDir: string | undefined;
  app: AppAddress | undefined;
  limits: RoutingLimits;
  dataDir: string;
  maxMarks: number;
  log: Logger;
}

/**
 * A collection in the middle of a burst finds all its calls alive, and V8 would from then on make calls in the old
 * heap, which nearly halves the throughput. NODE_OPTIONS does not take this flag, and set any earlier it would
 * void the compiled code that Node starts from.
 */
function keepCallsInYoungHeap(): void {
  setFlagsFromString('--no-allocation-site-pretenuring');
}

/** Puts a sidecar together. */
export class Sidecar {
  private readonly identity: PodIdentity;
  private readonly client: KubeClient;
  private readonly marks: MarkStore;
  private readonly credentials: PeerCredentials;
  private readonly metrics = new SidecarMetrics(() => this.readings());
  private readonly membership: Membership;
  private readonly sets: Sets;
  private readonly probe: AppProbe | undefined;
  private readonly streams: EventStreams;
  private readonly drainer: Drainer;
  private readonly sessions: Sessions;
  private readonly runs: RunService;
  private readonly routing: Routing;
  private readonly frontDoor: FrontDoor;
  private readonly witnessing: Witnessing;
  private readonly appClient: AppClient | undefined;
  private readonly ports: Port[] = [];
  private wasReady = false;

  constructor(private readonly options: SidecarOptions) {
    const { set, podName, podUid, proxyOnly, app, log } = options;
    const { metrics } = this;
    metrics.registry.setDefaultLabels({ namespace: set.namespace, set: set.name, pod: podName });
    const key = new MemberKey();
    const credentials = (this.credentials = new PeerCredentials(
      options.peerTokenFile,
      options.peerTlsDir,
      log,
    ));
    const leaseOwners = leaseOwnersFrom(credentials.token, set, podUid);
    const identity = (this.identity = {
      set,
      podName,
      podUid,
      address: '',
      keyHash: key.keyHash,
      leaseOwners,
    });
    const marks = (this.marks = new MarkStore(options.dataDir, log, options.maxMarks));
    const client = (this.client = new KubeClient(options.access));
    const inFlight = new InFlightCalls();
    const appClient = (this.appClient = app && new AppClient(app));

    const membership: Membership = (this.membership = new Membership({
      client,
      identity,
      proxyOnly,
      metrics,
      log,
      probesApp: app !== undefined && !proxyOnly,
      askWitness: (witness, timeoutMs) => this.witnessing.ask(witness, timeoutMs),
      transferHooks: () => this.routing.starter,
      onClosing: (shard, timeoutMs) => {
        // A shard that has waited for its turn has less time left.
        const handoff = { ...sets.own.current?.spec.handoff, timeoutSeconds: timeoutMs / 1000 };
        const needsTime = membership.member.app.attached || handoff.transfer !== undefined;
        inFlight.onClosing(shard, streamWait(handoff, needsTime, monotonicMs()));
      },
      onShardEvent: (event) => {
        if (event.type !== 'closing')
          metrics.shardEvents.inc({ event: event.type, reason: event.type === 'lost' ? event.reason : '' });
        this.streams.publish(event);
        if (event.type !== 'lost') return;
        inFlight.onLost(event.shard, event.reason);
        this.sessions.table.endAll('shard_lost', event.shard);
      },
    }));
    const follow = (ref: ObjectRef): AssignmentCache => {
      const cache: AssignmentCache = new AssignmentCache(client, ref, log, () => {
        if (cache === sets.own) {
          membership.change((member, nowMs) => member.observe(cache.current, nowMs));
          this.frontDoor.onSetChanged();
        }
        this.routing.peers.prune(cache);
        marks.noteEpochs(cache.name, cache.current);
      });
      return cache;
    };
    const others = options.otherSets.filter((ref) => refKey(ref) !== refKey(set));
    const sets: Sets = (this.sets = new Sets(follow(set), others.map(follow)));

    const sessions = (this.sessions = new Sessions({
      notifier: new Notifier(appClient, log),
      cache: sets.own,
      membership,
      metrics,
    }));
    const onProbe = (result: ProbeResult): void => {
      // They went with the process, and must not hold up the release that follows.
      if (result === 'refused') sessions.table.endAll('app_lost');
      membership.recordProbe(result);
    };
    this.probe = app && !proxyOnly ? new AppProbe(app, log, onProbe) : undefined;
    const onAppUnreachable = (): void => this.probe?.probeSoon();
    this.streams = new EventStreams(membership, onAppUnreachable);
    this.runs = new RunService({
      client,
      identity,
      metrics,
      admission: () => membership.member.workAdmission,
    });
    this.drainer = new Drainer(membership, sets.own, this.runs, client, identity, log);
    this.routing = new Routing({
      ...options,
      client,
      sets,
      membership,
      appClient,
      inFlight,
      sessions,
      marks,
      credentials,
      key,
      metrics,
      onAppUnreachable,
    });
    this.frontDoor = new FrontDoor({
      set: sets.own,
      host: options.podIp,
      port: options.ingressPort,
      limits: portLimits('ingress', options.limits),
      router: this.routing.router,
      responder: this.routing.ingressResponder,
      metrics,
      log,
    });
    this.witnessing = new Witnessing({ podUid, set: sets.own, key, peers: this.routing.peers, membership });
  }

  /** Runs until the signal fires, and then gives its shards up and finishes its calls before it returns. */
  async run(stop: AbortSignal): Promise<void> {
    const { podName, podIp, proxyOnly, log } = this.options;
    const { sets, membership, streams, credentials, probe, routing, frontDoor } = this;
    const [appServer, peerServer] = [this.createAppServer(), this.createPeerServer()];
    const running = new AbortController();
    try {
      // Listening comes before joining: holding the port is the proof that our predecessor has exited.
      const peerPort = await listen(peerServer, podIp, this.options.peerPort);
      this.identity.address = hostPort(podIp, peerPort);
      const port = await listen(appServer, '127.0.0.1', this.options.port);
      log.info({ set: sets.own.name, pod: podName, port, peerPort, proxyOnly }, 'listening');
      keepCallsInYoungHeap();
      await probe?.probe();
      const presenters = sets.all
        .filter((set) => proxyOnly || set !== sets.own)
        .map((set) => new TokenPresenter(set, routing.peers, credentials));
      const tasks = [
        ...sets.all,
        ...presenters,
        membership,
        streams,
        this.sessions,
        credentials,
        frontDoor,
        ...(probe ? [probe] : []),
      ];
      const leaving = sleep(Infinity, stop).then(async () => {
        await Promise.all([this.drainer.leave(), frontDoor.leave()]);
        await routing.finish(this.lastCallsMs);
      });
      await Promise.race([Promise.all(tasks.map((task) => task.run(running.signal))), leaving]);
    } finally {
      running.abort();
      routing.peers.close();
      this.appClient?.destroy();
      frontDoor.destroy();
      for (const port of this.ports) port.closeAll();
      await Promise.all([appServer.close(), peerServer.close(), this.client.close()]);
      await this.marks.close();
    }
  }

  private get lastCallsMs(): number {
    return Math.max(LAST_CALLS_MS, (this.sets.own.current?.spec.handoff.timeoutSeconds ?? 0) * 1000);
  }

  private createAppServer(): FastifyInstance {
    const { sets, membership, routing } = this;
    const server = this.createServer(routing.appProxy, {
      maxHeaderSize: MAX_HEADER_BYTES,
      limits: portLimits('app', this.options.limits),
      acceptsHttp2: true,
    });
    serveMapApi(server, sets, membership, routing.peers);
    serveOwnershipApi(server, membership, this.streams, this.drainer);
    serveLoadApi(server, sets.own, membership, (calls) => this.metrics.calls.countDelivered(calls));
    serveFenceApi(server, sets.own, membership, routing.guard, this.metrics);
    serveRunApi(server, this.runs);
    this.servePreStop(server);
    return server;
  }

  private createPeerServer(): FastifyInstance {
    const { credentials, routing } = this;
    const server = this.createServer(routing.peerProxy, {
      ...credentials.tls,
      maxHeaderSize: MAX_FORWARDED_HEADER_BYTES,
      limits: portLimits('peer', this.options.limits),
      acceptsHttp2: false,
    });
    credentials.onTlsChange = (tls) => (server.server as TlsServer).setSecureContext(tls);
    this.witnessing.serve(server);
    serveTokenChecks(server, routing.auth);
    this.servePreStop(server);
    serveProbes(server, this.metrics.registry, () => this.unreadyReason());
    return server;
  }

  private createServer(handler: RequestHandler, options: Omit<ProxyServerOptions, 'log'>): FastifyInstance {
    const { log } = this.options;
    return createServer(log, (framework) => {
      const { server, port } = createProxyServer(handler, framework, { ...options, log });
      this.ports.push(port);
      return server;
    });
  }

  /** On both ports: on the host's network, the kubelet can call only the loopback. */
  private servePreStop(server: FastifyInstance): void {
    const finishKeyless = async (): Promise<void> => {
      // The members run another app, so a proxy's own must answer until the Service has let go.
      if (this.options.proxyOnly && this.appClient) await sleep(this.frontDoor.drainMs);
      await this.routing.keyless.finish(this.lastCallsMs);
    };
    server.get('/v1/prestop', () => this.drainer.preStop(finishKeyless));
  }

  /** Readiness never waits for shards, the app or the ShardSet, and an outage does not take it back. */
  private unreadyReason(): string | undefined {
    const { sets, membership, frontDoor } = this;
    const door = frontDoor.unreadyReason;
    if (door !== undefined && (!this.wasReady || frontDoor.isLeaving)) return door;
    const loading = sets.all.find(({ hasLoaded }) => !hasLoaded);
    this.wasReady ||=
      !loading && (this.options.proxyOnly || !sets.own.current || membership.member.hasJoined);
    return this.wasReady ? undefined : (loading?.whyUnknown ?? membership.lastError ?? 'joining');
  }

  private readings(): Readings {
    const { member } = this.membership;
    const nowMs = monotonicMs();
    const { shards, releasing } = member.list(nowMs);
    return {
      heldShards: shards.length,
      releasingShards: releasing.length,
      leaseValid: member.validForMs(nowMs) > 0,
      appUp: member.app.health === 'up',
      bufferedCalls: this.routing.buffer.calls,
      queuedCalls: this.routing.queued.calls,
      load: member.meter.total(nowMs),
      saturatedShards: member.meter.saturatedShards(nowMs).length,
      sessions: this.sessions.table.size,
      heldRanges: this.runs.heldRanges,
      offeredShards: member.transfers.offerCount,
      subscriptions: this.routing.subscriptions.calls,
      frontDoor: this.frontDoor.readings,
    };
  }
}
