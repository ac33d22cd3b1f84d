import { FormatError } from '../../../core/errors.js';
import { Member } from '../../../core/member/member.js';
import { podUidOf, readMemberLease, revokedLease } from '../../../core/member/record.js';
import { decide, decideWithoutSet } from '../../../core/operator/decide.js';
import { SetMemory } from '../../../core/operator/memory.js';
import { podFacts } from '../../../core/operator/pods.js';
import { readAssignments } from '../../../core/resource/assignments.js';
import { newSecret, sealText } from '../../../runtime/seal.js';

const TICK_MS = 50;
const isPosted = ({ logOnly }) => !logOnly;

/** The real member and operator rules on a virtual clock. Every tick checks one owner and rising epochs. */
export class World {
  nowMs = 0;
  wallOffsetMs = 1.8e12;
  set = undefined;
  pods = new Map();
  leases = new Map();
  sidecars = [];
  notices = [];
  statusWrites = 0;
  operatorUp = true;
  workloads = [];
  /** By name: the Node objects, and their Leases. */
  nodeObjects = new Map();
  heartbeats = new Map();
  nodes = { cordoned: new Set() };
  private version = 0;
  private term = 0;
  private highestEpochs = new Map();

  constructor(spec = {}, podNames = ['a', 'b']) {
    this.elect();
    this.createSet(spec);
    for (const name of podNames) this.addPod(name);
    this.run(1000);
  }

  get status() {
    return this.set.status;
  }

  /** A set is replaced and never changed, so each version is unpacked once. */
  get assignments() {
    if (this.unpacked?.set !== this.set)
      this.unpacked = { set: this.set, assignments: readAssignments(this.set) };
    return this.unpacked.assignments;
  }

  condition(type) {
    return this.status.conditions.find((condition) => condition.type === type);
  }

  /** One letter per shard: who could stamp a token for it right now. */
  get actors() {
    return Array.from({ length: 8 }, (_, shard) => this.actingFor(shard)[0]?.name ?? '.').join('');
  }

  /** The pods that keep the shard, by the status. */
  holdersOf(shard) {
    const keeps = ({ grants, releasing }) => grants.has(shard) && !releasing.has(shard);
    return this.assignments.members
      .filter(keeps)
      .map(({ pod }) => pod)
      .join('');
  }

  createSet(spec = {}) {
    const rebalance = { intervalSeconds: 1, maxMoves: '100%' };
    this.set = {
      metadata: { uid: `set${++this.version}` },
      spec: { shards: 8, selector: { matchLabels: { app: 'x' } }, rebalance, ...spec },
    };
  }

  declareStopped(ids) {
    this.set = {
      ...this.set,
      metadata: { ...this.set.metadata, annotations: { 'shardset.dev/stopped': ids } },
    };
  }

  editSpec(change) {
    this.set = { ...this.set, spec: { ...this.set.spec, ...change } };
  }

  elect() {
    this.memory = new SetMemory();
    this.leadership = {
      leader: { identity: 'op', term: ++this.term },
      watchingSinceMs: this.nowMs,
      tookOverAtMs: this.term > 1 ? this.nowMs : -Infinity,
    };
    for (const lease of this.leases.values()) this.memory.sawLease(readMemberLease(lease), this.nowMs, false);
  }

  putPod(name, change = {}) {
    const pod = podFacts({
      metadata: { name, uid: name, labels: { app: 'x' } },
      status: { conditions: [{ type: 'Ready', status: 'True' }] },
    });
    this.pods.set(name, { ...pod, node: this.pods.get(name)?.node ?? '', ...change });
  }

  addPod(name, { node = '', ...options } = {}) {
    this.putPod(name, { node });
    return this.startSidecar(name, options);
  }

  startSidecar(name, { address = `${name}:7071`, proxyOnly = false, probesApp = false, leaseOwners } = {}) {
    const sidecar = {
      name,
      events: [],
      canRenew: true,
      canWatch: true,
      hasPeers: true,
      rate: 1,
      clockMs: 0,
      seen: null,
    };
    sidecar.member = new Member({
      identity: {
        set: { namespace: 'ns', name: 's' },
        podName: name,
        podUid: name,
        address,
        keyHash: '',
        leaseOwners,
      },
      proxyOnly,
      probesApp,
      seal: sealText,
      random: { id: () => `${++this.version}`, fraction: () => 0.5 },
      onShardEvent: (event) => sidecar.events.push(event),
      onLeaseHoldEnd: () => undefined,
      onWaitChanged: () => undefined,
      onClosing: () => undefined,
      transferHooks: () => ({ hasRecords: () => false }),
    });
    this.sidecars.push(sidecar);
    return (this[name] = sidecar);
  }

  kill(sidecar) {
    this.sidecars = this.sidecars.filter((each) => each !== sidecar);
  }

  cutOff(sidecar, cut = true) {
    sidecar.canRenew = sidecar.canWatch = !cut;
  }

  putLease(podUid, object) {
    const stored = object && {
      ...object,
      metadata: { uid: `l${this.version}`, ...object.metadata, resourceVersion: `${++this.version}` },
    };
    const lease = stored && readMemberLease(stored);
    if (stored) this.leases.set(podUid, stored);
    else this.leases.delete(podUid);
    if (lease && !(lease instanceof FormatError)) this.memory.sawLease(lease, this.nowMs, true);
    else this.memory.sawNoLease(podUid);
    return stored;
  }

  run(durationMs) {
    this.wakeAtMs = 0;
    for (let ms = 0; ms < durationMs; ms += TICK_MS) this.tick();
  }

  /** Returns how long it took. */
  runUntil(condition, limitMs = 120_000) {
    const startMs = this.nowMs;
    this.wakeAtMs = 0;
    while (!condition()) {
      if (this.nowMs - startMs > limitMs)
        throw new Error(`still ${this.actors}: ${JSON.stringify(this.set?.status)}`);
      this.tick();
    }
    return this.nowMs - startMs;
  }

  private actingFor(shard) {
    return this.sidecars.filter(({ member, clockMs }) => member.stamp(shard, clockMs));
  }

  private tick() {
    this.nowMs += TICK_MS;
    for (const sidecar of this.sidecars) this.stepSidecar(sidecar);
    if (this.operatorUp && this.isPassDue()) this.stepOperator();
    for (let shard = 0; shard < 8; shard++) {
      const acting = this.actingFor(shard);
      if (acting.length > 1 && !this.zombiesAllowed)
        throw new Error(`shard ${shard} has two owners at ${this.nowMs} ms`);
      if (acting.length !== 1) continue;
      const { epoch } = acting[0].member.stamp(shard, acting[0].clockMs);
      const last = this.highestEpochs.get(shard) ?? { epoch: 0 };
      if (epoch < last.epoch || (epoch === last.epoch && last.by !== acting[0]))
        throw new Error(`shard ${shard} reused an epoch`);
      this.highestEpochs.set(shard, { epoch, by: acting[0] });
    }
  }

  private stepSidecar(sidecar) {
    const { member, name } = sidecar;
    const nowMs = (sidecar.clockMs += TICK_MS * sidecar.rate);
    if (sidecar.canWatch && sidecar.seen !== this.set)
      member.observe((sidecar.seen = this.set) && this.assignments, nowMs);
    for (const ask of member.rideThrough.nextAsks(nowMs).asks) this.ask(sidecar, ask);
    const step = member.nextLeaseStep({ nowMs, wallMs: 0 });
    if (step.kind === 'wait') return;
    const stored = this.leases.get(name);
    if (!sidecar.canRenew) member.onLeaseFailed('outage', nowMs);
    else if (step.kind === 'read') member.onLeaseRead(stored ?? null, nowMs);
    else if (step.lease.metadata.resourceVersion !== stored?.metadata.resourceVersion)
      member.onLeaseFailed('conflict', nowMs);
    else if (sidecar.meetsConflicts) member.onLeaseFailed('conflict', nowMs);
    else {
      const written = this.putLease(name, step.lease);
      if (sidecar.losesAnswers) member.onLeaseFailed('outage', nowMs);
      else member.onLeaseWritten(written, nowMs);
    }
  }

  private ask(asker, ask) {
    const witness = this.sidecars.find(({ member }) => member.id === ask.witness.id);
    if (asker.hasPeers && witness?.hasPeers && witness.member.rideThrough.vouch(witness.clockMs))
      asker.member.rideThrough.onVouched(ask, asker.clockMs);
  }

  /** As in the real operator, a pass runs when something has changed, or at the time that the last one asked for. */
  private isPassDue() {
    const before = this.inputs;
    this.inputs = [this.set, this.version, this.memory, this.workloads, this.nodes, ...this.pods.values()];
    const isSame =
      before?.length === this.inputs.length && before.every((each, at) => each === this.inputs[at]);
    return !isSame || this.nowMs >= this.wakeAtMs;
  }

  private stepOperator() {
    const { nowMs, memory, pods } = this;
    const observed = {
      ...this.leadership,
      nowMs,
      wallMs: nowMs + this.wallOffsetMs,
      memory,
      pods,
      nodes: this.nodes,
      runModule: this.runModule,
      random: Math.random,
      newSecret,
    };
    const decision = this.set
      ? decide(this.assignments, 1, this.workloads, observed)
      : decideWithoutSet(observed);
    this.decision = decision;
    this.notices.push(...(decision.reports ?? []).filter(isPosted));
    if (this.set && JSON.stringify(decision.status) !== JSON.stringify(this.set.status)) {
      this.set = { ...this.set, status: JSON.parse(JSON.stringify(decision.status)) };
      this.statusWrites++;
      this.notices.push(...decision.notices.filter(isPosted));
      memory.plannedMoves = decision.plannedMoves;
    }
    this.checks = decision.checks;
    this.wakeAtMs = decision.checks.length > 0 ? 0 : decision.wakeAtMs;
    for (const check of decision.checks) {
      if (check.kind === 'readPod' && !pods.has(check.podUid)) memory.podEnds.set(check.podUid, 'gone');
      if (check.kind === 'revoke') this.putLease(check.lease.podUid, revokedLease(check.lease));
      if (check.kind === 'deleteLease') this.putLease(check.lease.podUid, undefined);
      if (check.kind === 'readNode') {
        const { node } = check;
        memory.evidence.readNode(node, this.nodeObjects.get(node), this.heartbeats.get(node), nowMs);
      }
      if (check.kind !== 'readLease') continue;
      const stored = this.leases.get(podUidOf(check.memberId));
      const lease = stored && readMemberLease(stored);
      memory.readLease(
        check.memberId,
        podUidOf(check.memberId),
        lease instanceof FormatError ? undefined : lease,
        nowMs,
      );
    }
  }
}

/** Each letter of `names` is a pod. */
export const cutOff = (world, names, cut = true) =>
  [...names].forEach((name) => world.cutOff(world[name], cut));

export const witnesses = (world) =>
  world.status.witnessLists
    .at(-1)
    .members.map((id) => id[0])
    .join('');
