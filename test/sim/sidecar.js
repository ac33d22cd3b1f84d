import { Process } from './kernel.js';
import { AssignmentCache, Drainer, EventStreams, IGNORED, Membership, RunService } from './product.js';
import { SessionTraffic } from './sessions.js';

export const SET = { namespace: 'ns', name: 'set' };

/** One run of the product's sidecar, without its HTTP servers. */
export class Sidecar extends Process {
  constructor(world, pod) {
    super(`${pod.label}/sidecar`, pod.clock);
    Object.assign(this, { world, pod });
    this.after(0, () => this.start());
  }

  get member() {
    return this.membership.member;
  }

  start() {
    const { world, pod } = this;
    const [client, log] = [world.network.clientFor(pod.host, this), world.logFor(this)];
    const leaseOwners = {
      node: [{ kind: 'Node', name: pod.node.name, uid: pod.node.uid }, { kind: 'ServiceAccount' }],
      pod: [{ kind: 'Pod', name: pod.name, uid: pod.uid }],
    }[world.leaseOwner];
    const identity = {
      set: SET,
      podName: pod.name,
      podUid: pod.uid,
      address: pod.address,
      keyHash: pod.uid,
      leaseOwners,
    };
    const membership = (this.membership = new Membership({
      client,
      identity,
      log,
      proxyOnly: false,
      probesApp: true,
      metrics: IGNORED,
      askWitness: (witness, timeoutMs) => this.#ask(witness, timeoutMs),
      transferHooks: this.transferHooks(),
      onClosing: (shard, timeoutMs) => this.onClosing(shard, timeoutMs),
      onShardEvent: (event) => {
        this.streams.publish(event);
        if (event.type === 'acquired') this.onAcquired(event);
        if (event.type === 'lost') this.onLost(event);
      },
    }));
    const cache = (this.cache = new AssignmentCache(client, SET, log, () => this.onAssignments()));
    if (world.extraSpec.sessions) this.traffic = new SessionTraffic(world, this, cache);
    this.streams = new EventStreams(membership, () => this.probe());
    this.runs = new RunService({
      client,
      identity,
      metrics: IGNORED,
      admission: () => this.member.workAdmission,
    });
    this.drainer = new Drainer(membership, cache, this.runs, client, identity, log);
    this.probe();
    const { signal } = new AbortController();
    for (const task of [cache, membership, this.streams]) void task.run(signal);
    pod.app.connect();
  }

  onAssignments() {
    this.membership.change((member, nowMs) => member.observe(this.cache.current, nowMs));
  }

  /** Without any, it takes and offers nothing, as a sidecar of 0.1.0. */
  transferHooks() {}

  onAcquired() {}

  onClosing() {}

  onLost(event) {
    this.traffic?.onLost(event);
  }

  /** The kubelet stops the app, and then the sidecar. */
  outliveApp() {
    this.pod.app.exit();
    return this.drainer.leave();
  }

  probe() {
    const { app } = this.pod;
    const result = !app.alive ? 'refused' : app.pausedUntilMs > this.world.nowMs ? 'failed' : 'ok';
    if (result === 'refused') this.traffic?.sessions.table.endAll('app_lost');
    this.membership.recordProbe(result);
    if (result === 'failed') this.after(1500, () => this.probe());
  }

  #ask(witness, timeoutMs) {
    const { network, cluster } = this.world;
    const [from, to] = [this.pod, cluster.podAt(witness.address)];
    return new Promise((resolve) => {
      const timer = setTimeout(() => resolve(false), timeoutMs);
      const receiver = to?.sidecar;
      if (!receiver?.membership) return;
      network.toPeer(from.host, to.host, receiver, () => {
        const voucher = receiver.member.rideThrough.vouch(performance.now());
        if (voucher) this.world.note('vouch', `${to.label} vouches for ${from.label}`);
        network.toPeer(to.host, from.host, this, () => {
          clearTimeout(timer);
          resolve(voucher === witness.id);
        });
      });
    });
  }
}
