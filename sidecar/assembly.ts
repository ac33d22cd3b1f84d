import type { FastifyInstance } from 'fastify';
import { refKey, type ObjectRef } from '../core/kube/names.js';
import type { ProbeResult } from '../core/member/app-link.js';
import type { ShardEvent } from '../core/member/grant.js';
import type { PodIdentity } from '../core/member/lease-hold.js';
import { portLimits, type RoutingLimits } from '../core/routing/capacity.js';
import type { MoveStage } from '../core/routing/streams.js';
import { monotonicMs } from '../runtime/clock.js';
import { throttledWarning } from '../runtime/throttle.js';
import { pollUntil, sleep, whenAborted } from '../runtime/waiting.js';
import { serveFenceApi } from './api/fence-api.js';
import { serveHoldsApi } from './api/holds-api.js';
import { serveKeysApi } from './api/keys-api.js';
import { serveLoadApi } from './api/load-api.js';
import { serveMapApi } from './api/map-api.js';
import { serveOwnershipApi } from './api/ownership-api.js';
import { serveRunApi } from './api/runs-api.js';
import { AssignmentCache } from './assignments/assignment-cache.js';
import { Sets } from './assignments/sets.js';
import { FrontDoor } from './ingress/front-door.js';
import type { AppProbe } from './member/app-probe.js';
import { Drainer, type DrainResult } from './member/drain.js';
import { EventStreams } from './member/event-streams.js';
import { Membership } from './member/membership.js';
import type { Readings } from './metrics/metrics.js';
import { serveTokenChecks, TokenPresenter } from './peers/token-presenter.js';
import { Witnessing } from './peers/witnessing.js';
import { Routing, type RoutingIo } from './routing-setup.js';
import { InFlightCalls } from './routing/in-flight.js';
import { RunService } from './runs/run-service.js';
import { Holds } from './sessions/holds.js';
import { Notifier } from './sessions/notifier.js';
import { Sessions } from './sessions/sessions.js';
import { StateSwitch, type LoadState } from './state/state-switch.js';

const LAST_FRAMES_MS = 2000;
/** The least that an exit waits for calls. It waits as long as a handoff would, if that is more. */
const LAST_CALLS_MS = 5000;

export interface AssemblyOptions {
  identity: PodIdentity;
  otherSets: ObjectRef[];
  proxyOnly: boolean;
  podIp: string;
  ingressPort: number;
  /** Where the front door listens besides `podIp`. */
  otherDoorHosts?: readonly string[];
  limits: RoutingLimits;
  /** `--app-busy-seconds`, if it was given. */
  appBusyMs?: number;
}

/** The parts that reach outside the process. The simulator passes its own. */
export interface SidecarIo extends RoutingIo {
  /** Absent if the sidecar has no app. */
  createProbe: ((onResult: (result: ProbeResult) => void) => AppProbe) | undefined;
  loadState: LoadState;
}

/** Connects a sidecar's parts to each other, and runs and stops them in order. */
export class Assembly {
  readonly membership: Membership;
  readonly sets: Sets;
  readonly streams: EventStreams;
  readonly sessions: Sessions;
  readonly holds: Holds;
  readonly runs: RunService;
  readonly drainer: Drainer;
  readonly routing: Routing;
  readonly witnessing: Witnessing;
  private readonly state: StateSwitch;
  private readonly inFlight: InFlightCalls;
  private readonly probe: AppProbe | undefined;
  private readonly frontDoor: FrontDoor;
  private wasReady = false;

  constructor(
    private readonly options: AssemblyOptions,
    private readonly io: SidecarIo,
  ) {
    const { identity, otherSets, proxyOnly, limits } = options;
    const { client, key, appClient, metrics, log } = io;
    const { set, podUid } = identity;

    const warn = throttledWarning(log);
    this.inFlight = new InFlightCalls(() => {
      metrics.callsCut.inc();
      warn({}, 'a call was cut, since it outlasted the wait of a handoff');
    });
    this.probe = proxyOnly ? undefined : io.createProbe?.((result) => this.onProbe(result));
    const onAppUnreachable = (): void => this.probe?.probeSoon();
    this.membership = new Membership({
      client,
      identity,
      proxyOnly,
      metrics,
      log,
      probesApp: this.probe !== undefined,
      askWitness: (witness, timeoutMs) => this.witnessing.ask(witness, timeoutMs),
      transferHooks: () => this.routing.starter,
      onWaitChanged: (shard) => this.onWaitChanged(shard),
      onClosing: (shard, workEndsAtMs) => this.onClosing(shard, workEndsAtMs),
      onShardEvent: (event) => this.onShardEvent(event),
    });
    const others = otherSets.filter((ref) => refKey(ref) !== refKey(set)).map((ref) => this.follow(ref));
    this.sets = new Sets(this.follow(set), others);
    const { membership, sets, inFlight } = this;

    this.holds = new Holds({ cache: sets.own, membership, metrics, warn: throttledWarning(log) });
    this.streams = new EventStreams(membership, {
      appBusyMs: options.appBusyMs,
      log,
      onAppDetached: () => {
        this.holds.onAppDetached();
        onAppUnreachable();
      },
    });
    const notifier = new Notifier(appClient, log);
    this.sessions = new Sessions({ notifier, cache: sets.own, membership, metrics });
    this.runs = new RunService({
      client,
      identity,
      metrics,
      admission: () => membership.member.workAdmission,
    });
    this.drainer = new Drainer(membership, sets.own, this.runs, client, identity, log);
    this.state = new StateSwitch(proxyOnly ? undefined : io.loadState, () => ({
      set: sets.own,
      membership,
      delivery: this.routing.delivery,
      responder: this.routing.responder,
      callTimeoutMs: limits.callTimeoutSeconds * 1000,
      log,
    }));
    this.routing = new Routing({
      ...io,
      set,
      podName: identity.podName,
      podUid,
      limits,
      sets,
      membership,
      inFlight,
      sessions: this.sessions,
      holds: this.holds,
      state: this.state,
      onAppUnreachable,
    });
    this.frontDoor = new FrontDoor({
      set: sets.own,
      host: options.podIp,
      otherHosts: options.otherDoorHosts ?? [],
      isHealthy: () => this.isDoorHealthy(),
      port: options.ingressPort,
      limits: portLimits('ingress', limits),
      router: this.routing.router,
      issued: this.routing.issued,
      buffer: this.routing.buffer,
      responder: this.routing.ingressResponder,
      metrics,
      log,
    });
    this.witnessing = new Witnessing({ podUid, set: sets.own, key, peers: this.routing.peers, membership });
  }

  /** The routes of the loopback port, besides the calls that `routing.appProxy` takes. */
  serveAppRoutes(server: FastifyInstance): void {
    const { sets, membership, routing } = this;
    const { metrics } = this.io;
    serveMapApi(server, sets, membership, routing.peers);
    serveOwnershipApi(server, membership, this.streams, this.drainer, (id) => this.onAppStarted(id));
    serveHoldsApi(server, this.holds);
    serveKeysApi(server, routing.issued);
    serveLoadApi(server, sets.own, membership, metrics);
    serveFenceApi(server, sets.own, membership, routing.guard, metrics);
    serveRunApi(server, this.runs);
    // On the host's network, the kubelet can call only the loopback.
    server.get('/v1/prestop', () => this.preStop());
  }

  /** The routes of the peer port, besides the calls that `routing.peerProxy` takes. */
  servePeerRoutes(server: FastifyInstance): void {
    this.witnessing.serve(server);
    serveTokenChecks(server, this.routing.auth);
    server.get('/v1/prestop', () => this.preStop());
  }

  /** Runs until the signal fires, and then gives its shards up and finishes its calls before it returns. */
  async run(stop: AbortSignal): Promise<void> {
    const { sets, membership, streams, sessions, probe, routing, frontDoor } = this;
    const { credentials, appClient } = this.io;
    const running = new AbortController();
    try {
      await probe?.probe();
      const presenters = sets.all
        .filter((set) => this.options.proxyOnly || set !== sets.own)
        .map((set) => new TokenPresenter(set, routing.peers, credentials));
      const tasks = [
        ...sets.all,
        ...presenters,
        membership,
        streams,
        sessions,
        credentials,
        frontDoor,
        this.state,
        ...(probe ? [probe] : []),
      ];
      const leaving = whenAborted(stop).then(() => this.leave());
      await Promise.race([Promise.all(tasks.map((task) => task.run(running.signal))), leaving]);
    } finally {
      running.abort();
      routing.peers.close();
      appClient?.destroy();
      frontDoor.destroy();
    }
  }

  /** The app says that it is a new process. Nothing here waits for the app, which may not be serving yet. */
  onAppStarted(id: string): boolean {
    if (!this.membership.change((member, nowMs) => member.recordProcess(id, nowMs))) return false;
    this.io.log.info({ process: id }, 'the app is a new process; any shards that it had start again');
    this.onAppExited();
    return true;
  }

  /** The app's preStop hook. */
  preStop(): Promise<DrainResult> {
    return this.drainer.preStop(async () => {
      // The members run another app, so a proxy's own must answer until the Service has let go.
      if (this.options.proxyOnly && this.io.appClient) await sleep(this.frontDoor.drainMs);
      await this.routing.keyless.finish(this.lastCallsMs);
    });
  }

  /** Readiness never waits for shards, the app or the ShardSet, and an outage does not take it back. */
  unreadyReason(): string | undefined {
    const { sets, membership, frontDoor } = this;
    const door = frontDoor.unreadyReason;
    if (door !== undefined && (!this.wasReady || frontDoor.isLeaving)) return door;
    const loading = sets.all.find(({ hasLoaded }) => !hasLoaded);
    this.wasReady ||=
      !loading && (this.options.proxyOnly || !sets.own.current || membership.member.hasJoined);
    return this.wasReady ? undefined : (loading?.whyUnknown ?? membership.lastError ?? 'joining');
  }

  readings(): Readings {
    const { member } = this.membership;
    const nowMs = monotonicMs();
    const { shards, releasing } = member.list(nowMs);
    const door = this.frontDoor.readings;
    const state = this.state.service?.readings;
    return {
      held_shards: shards.length,
      releasing_shards: releasing.length,
      lease_valid: member.validForMs(nowMs) > 0,
      app_up: member.app.health === 'up',
      buffered_calls: this.routing.buffer.calls,
      queued_calls: this.routing.queued.calls,
      load: member.meter.total(nowMs),
      saturated_shards: member.meter.saturatedShards(nowMs).length,
      sessions: this.sessions.table.size,
      holds: this.holds.size,
      busy_shards: member.busyShards(nowMs).length,
      held_ranges: this.runs.heldRanges,
      offered_shards: member.transfers.offerCount,
      subscriptions: this.routing.subscriptions.calls,
      ingress_open: door?.isOpen,
      ingress_connections: door?.connections,
      database_up: state?.isDatabaseUp,
      state_cache_bytes: state?.cachedBytes,
      state_staged_bytes: state?.stagedBytes,
    };
  }

  /** Neither a drain for maintenance nor an app that is down counts, since the door then routes to other pods. */
  private isDoorHealthy(): boolean {
    const isStopping = this.membership.member.isTerminating || this.routing.keyless.isAppStopping;
    return !isStopping && this.unreadyReason() === undefined;
  }

  private async leave(): Promise<void> {
    await Promise.all([this.drainer.leave(), this.frontDoor.leave()]);
    await Promise.all([this.routing.finish(this.lastCallsMs), this.frontDoor.finish(this.lastCallsMs)]);
    // A WebSocket's call ends with its caller's connection, when its last frames may still be on their way to the app.
    await pollUntil(
      () => this.routing.peers.finishLinks() && !this.io.appClient?.hasUpgrades,
      LAST_FRAMES_MS,
    );
  }

  private get lastCallsMs(): number {
    return Math.max(LAST_CALLS_MS, (this.sets.own.current?.spec.handoff.timeoutSeconds ?? 0) * 1000);
  }

  private follow(ref: ObjectRef): AssignmentCache {
    const { client, marks, log } = this.io;
    const cache: AssignmentCache = new AssignmentCache(client, ref, log, () => {
      if (cache === this.sets.own) {
        this.membership.change((member, nowMs) => member.observe(cache.current, nowMs));
        this.frontDoor.onSetChanged();
        if (this.membership.member.isTerminating) this.frontDoor.shedConnections();
      }
      this.routing.peers.prune(cache);
      marks.noteEpochs(cache.name, cache.current);
    });
    return cache;
  }

  private onProbe(result: ProbeResult): void {
    if (result === 'refused') this.onAppExited();
    this.membership.recordProbe(result);
  }

  /** The sessions and holds died with the app's process, and must not hold up the release that follows. */
  private onAppExited(): void {
    this.sessions.table.endAll('app_lost');
    this.holds.onAppExited();
  }

  private onWaitChanged(shard: number): void {
    const isWaiting = this.membership.member.isWaiting(shard);
    this.inFlight.onHandoff(shard, isWaiting ? this.handoffUntil(Infinity, false) : undefined);
  }

  private onClosing(shard: number, workEndsAtMs: number): void {
    this.inFlight.onHandoff(shard, this.handoffUntil(workEndsAtMs, true));
    this.holds.onClosing(shard);
  }

  private handoffUntil(workEndsAtMs: number, isShut: boolean): MoveStage {
    const { transfer, streamSeconds } = this.sets.own.current?.spec.handoff ?? {};
    const needsTime = this.membership.member.app.attached || transfer !== undefined;
    return { isShut, workEndsAtMs, streamsEndAtMs: needsTime ? workEndsAtMs : Infinity, streamSeconds };
  }

  private onShardEvent(event: ShardEvent): void {
    const reason = event.type === 'lost' ? event.reason : '';
    if (event.type !== 'closing') this.io.metrics.shardEvents.inc({ event: event.type, reason });
    this.state.service?.onShardEvent(event);
    this.streams.publish(event);
    if (event.type === 'acquired') this.inFlight.onAcquired(event.shard);
    if (event.type !== 'lost') return;
    this.inFlight.onLost(event.shard, event.reason);
    this.sessions.table.endAll('shard_lost', event.shard);
    this.holds.onShardLost(event.shard);
  }
}
