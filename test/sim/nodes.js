const OUT_OF_SERVICE = { key: 'node.kubernetes.io/out-of-service' };

/** The machines and their Node objects, and what the garbage collectors do when one is lost. */
export class Nodes {
  /** Those that pods may be given to. */
  inUse = [];
  /** By pod UID: the version and time at which it was marked Failed. */
  failures = new Map();
  #retired = [];
  #names = 0;

  constructor(world, count, zones) {
    this.world = world;
    for (let index = 0; index < count; index++) this.#add(`zone${index % zones}`);
  }

  named(name) {
    return this.inUse.find((node) => node.name === name);
  }

  /** Whether its kubelet is running, and hears of all its pods. */
  isInTouch(node) {
    const { cluster, nowMs } = this.world;
    const isAway = (pod) => pod.node === node && nowMs < pod.kubeletAwayUntilMs;
    return nowMs >= node.downUntilMs && ![...(cluster?.pods.values() ?? [])].some(isAway);
  }

  edit(name, spec) {
    const object = this.world.api.get('nodes', name);
    if (object) this.world.api.put('nodes', { ...object, spec: { ...object.spec, ...spec } });
  }

  /** The node never comes back, and another joins. `sign` is how Kubernetes is told, `afterMs` from now. */
  replace(node, sign, afterMs) {
    const { api, random } = this.world;
    node.downUntilMs = Infinity;
    this.inUse = this.inUse.filter((each) => each !== node);
    const keepsName = sign === 'deleted' && random.chance(0.2);
    if (!keepsName) this.#add(node.zone);
    if (!sign) return;
    const collectsAfterMs = sign === 'deleted' ? random.between(40_000, 60_000) : random.between(0, 20_000);
    this.world.until(afterMs + collectsAfterMs);
    this.world.later(afterMs, () => {
      this.world.note(`node ${sign}`, `${node.name} is ${sign}`);
      Object.assign(node, {
        sign,
        signAtMs: this.world.nowMs,
        collectAtMs: this.world.nowMs + collectsAfterMs,
      });
      this.#retired.push(node);
      if (sign === 'deleted') api.delete('nodes', node.name);
      else this.#report(node, 'Unknown', { taints: [OUT_OF_SERVICE] });
      if (keepsName) this.world.later(random.between(0, 70_000), () => this.#add(node.zone, node.name));
    });
  }

  sync() {
    const { api, nowMs, leaseMs } = this.world;
    for (const node of this.inUse) {
      if (this.isInTouch(node) && nowMs >= node.heartbeatAtMs + leaseMs / 2) {
        node.heartbeatAtMs = nowMs;
        api.heartbeats.set(node.name, `${nowMs}`);
      }
      this.#report(node, nowMs < node.heartbeatAtMs + 1.5 * leaseMs ? 'True' : 'Unknown');
    }
    for (const { name, sign, collectAtMs } of this.#retired) {
      if (nowMs < collectAtMs || this.named(name)) continue;
      for (const pod of api.list('pods')) if (pod.spec.nodeName === name) this.#collect(pod, sign);
    }
    for (const lease of api.list('leases')) this.#followOwners(lease);
  }

  /** The containers stay "running", since no kubelet is there to say otherwise. */
  #collect(pod, sign) {
    const { api } = this.world;
    const metadata = sign === 'deleted' ? pod.metadata : { ...pod.metadata, deletionTimestamp: 'soon' };
    this.fail({ ...pod, metadata });
    api.delete('pods', pod.metadata.name);
  }

  fail(pod, status = {}) {
    const { api, nowMs } = this.world;
    api.put('pods', { ...pod, status: { conditions: [{}], ...pod.status, ...status, phase: 'Failed' } });
    this.failures.set(pod.metadata.uid, { version: api.version, atMs: nowMs });
  }

  #followOwners(lease) {
    const { api } = this.world;
    const { name, ownerReferences: owners = [] } = lease.metadata;
    const left = owners.filter(
      ({ kind, name, uid }) =>
        kind === 'ServiceAccount' || api.get(`${kind.toLowerCase()}s`, name)?.metadata.uid === uid,
    );
    if (left.length === owners.length) return;
    if (left.length === 0) api.delete('leases', name);
    else api.put('leases', { ...lease, metadata: { ...lease.metadata, ownerReferences: left } });
  }

  #report({ name }, ready, spec) {
    const { api } = this.world;
    const object = api.get('nodes', name) ?? { metadata: { name } };
    if (object.status?.conditions[0].status === ready && !spec) return object;
    const status = { conditions: [{ type: 'Ready', status: ready }] };
    return api.put('nodes', { ...object, spec: { ...object.spec, ...spec }, status });
  }

  #add(zone, name = `node${this.#names++}`) {
    const { nowMs } = this.world;
    const node = { name, zone, clock: this.world.newClock('node'), downUntilMs: 0, heartbeatAtMs: nowMs };
    node.uid = this.#report(node, 'True').metadata.uid;
    this.inUse.push(node);
  }
}
