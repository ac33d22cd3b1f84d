import { sleep } from '../kernel.js';
import { IGNORED, Sessions, Sets, streamWait } from '../product.js';
import { SET, Sidecar } from '../sidecar.js';
import { copyRequestPath } from './copies.js';
import { Framework } from './framework.js';
import { clientFor } from './hops.js';

/** The sidecar's defaults. */
const LIMITS = {
  maxCalls: 1000,
  maxSubscriptions: 1000,
  bufferCalls: 500,
  bufferBytes: 2 ** 24,
  bufferSeconds: 40,
  callTimeoutSeconds: 60,
};
const LAST_CALLS_MS = 5000;

/** A sidecar with the product's request path and API. A peer's proof is its pod's UID, and is believed. */
export class RoutingSidecar extends Sidecar {
  connections = new Set();
  isListening = false;

  start() {
    const path = (this.requestPath = copyRequestPath({
      'sidecar/transport/http1-client': { Http1Client: clientFor(this) },
    }));
    const inFlight = (this.inFlight = new path.InFlightCalls());
    super.start();
    const { world, pod, cache, membership } = this;
    const { member } = membership;
    const started = member.started.bind(member);
    // The status tells of a start only later, and not at all if the sidecar dies first.
    member.started = (start, result, nowMs) => {
      if (result) world.memory?.started(start, result);
      return started(start, result, nowMs);
    };
    // Only an error that the code did not expect is logged at this level.
    const log = { ...world.logFor(this), error: ({ err }) => world.kernel.end({ error: err }) };
    const sets = new Sets(cache, []);
    const { peers, guard } = (this.routing = new path.Routing({
      set: SET,
      podUid: pod.uid,
      appClient: new path.AppClient({ host: '127.0.0.1', hosts: ['127.0.0.1'], port: 8080 }),
      limits: LIMITS,
      sets,
      membership,
      inFlight,
      sessions: new Sessions({ cache, membership, metrics: IGNORED }),
      credentials: { requireToken: () => 'token' },
      key: { proofFor: () => pod.uid, signerOf: (proof) => proof },
      metrics: IGNORED,
      log,
      onAppUnreachable: () => this.after(1, () => this.probe()),
    }));

    const api = (this.api = new Framework(log));
    path.serveMapApi(api, sets, membership, peers);
    path.serveOwnershipApi(api, membership, this.streams, this.drainer);
    path.serveLoadApi(api, cache, membership);
    path.serveFenceApi(api, cache, membership, guard, IGNORED);
    this.isListening = true;
  }

  serve(request, response) {
    const { appProxy, peerProxy } = this.routing;
    const proxy = [appProxy, peerProxy].find((each) => each.handles(request.url, request.rawHeaders));
    if (proxy) proxy.handle(this.#incoming(request, response));
    else if (request.url === '/healthz') response.writeHead(200).end();
    else void this.api.serve(request, response);
  }

  #incoming(request, response) {
    const { Connection, Http1Request } = this.requestPath;
    const connection = new Connection(IGNORED, request.socket, true);
    connection.begin(response);
    response.on('close', () => connection.onClosed());
    return new Http1Request(request, response, false, connection);
  }

  onAssignments() {
    super.onAssignments();
    this.routing.peers.prune(this.cache);
  }

  transferHooks() {
    return () => this.routing.starter;
  }

  onClosing(shard, timeoutMs) {
    const handoff = { ...this.cache.current?.spec.handoff, timeoutSeconds: timeoutMs / 1000 };
    const needsTime = this.member.app.attached || handoff.transfer !== undefined;
    this.inFlight.onClosing(shard, streamWait(handoff, needsTime, performance.now()));
  }

  onLost({ shard, reason }) {
    this.inFlight.onLost(shard, reason);
    this.world.note(`shard lost: ${reason}`, `${this.name} loses shard ${shard}: ${reason}`);
    if (reason === 'timeout') this.world.calls.handoffTimedOut(this.name, shard);
  }

  async outliveApp() {
    const { app } = this.pod;
    app.after(0, () => app.terminate());
    while (app.alive) await sleep(50);
    await this.drainer.leave();
    await this.routing.finish(LAST_CALLS_MS);
    this.isListening = false;
    // Requests that are on their way find the port closed.
    await sleep(10);
  }

  kill() {
    if (this.alive) for (const connection of this.connections) connection.onDeath(this);
    this.isListening = false;
    super.kill();
  }
}
