import { Nodes } from './nodes.js';
import { Pod } from './pod.js';

const SYNC_MS = 700;
export const MAX_PODS = 6;

/** The rest of Kubernetes: a Deployment, the scheduler and the kubelets. */
export class Cluster {
  /** By UID: every pod whose containers have been started and not cleared away. */
  pods = new Map();
  revision = 0;
  #revisions = 0;
  #addresses = new Map();

  constructor(world, { nodes, zones, replicas }) {
    Object.assign(this, { world, replicas });
    this.nodes = new Nodes(world, nodes, zones);
    this.rollTo(0);
    this.#sync();
  }

  get running() {
    return [...this.pods.values()].filter(({ phase }) => phase !== 'ended');
  }

  get isSettled() {
    const objects = this.world.api.list('pods');
    const isGood = ({ metadata }) =>
      !metadata.deletionTimestamp && this.#isNewest(metadata) && this.pods.get(metadata.uid)?.isReady;
    return objects.length === this.replicas && this.running.length === this.replicas && objects.every(isGood);
  }

  podAt(address) {
    return this.#addresses.get(address);
  }

  objectOf({ name, uid }) {
    const object = this.world.api.get('pods', name);
    return object?.metadata.uid === uid ? object : undefined;
  }

  /** To an earlier template, this is a rollback. */
  rollTo(revision) {
    const { api } = this.world;
    this.revision = revision;
    api.put('replicasets', {
      metadata: {
        name: `rs${revision}`,
        uid: `rs${revision}`,
        annotations: { 'deployment.kubernetes.io/revision': `${++this.#revisions}` },
        ownerReferences: [{ uid: 'deployment', controller: true }],
      },
    });
  }

  deleteGracefully(object) {
    this.world.api.put('pods', { ...object, metadata: { ...object.metadata, deletionTimestamp: 'soon' } });
  }

  #isNewest({ labels }) {
    return labels['pod-template-hash'] === `rs${this.revision}`;
  }

  #sync() {
    const { api, network, process, random } = this.world;
    process.after(SYNC_MS, () => this.#sync());
    if (!network.apiIsUp) return;
    this.#scale();
    for (const object of api.list('pods')) this.#syncPod(object);
    for (const pod of this.pods.values()) {
      if (this.objectOf(pod) || this.world.nowMs < pod.kubeletAwayUntilMs) continue;
      if (pod.phase === 'ended') this.pods.delete(pod.uid);
      else if (pod.phase === 'running') pod[random.pick(this.world.waysToStop)]();
    }
    this.nodes.sync();
  }

  #scale() {
    const { api } = this.world;
    const staying = api
      .list('pods')
      .filter(({ metadata, status }) => !metadata.deletionTimestamp && status?.phase !== 'Failed');
    const outdated = staying.filter(({ metadata }) => !this.#isNewest(metadata));
    const wanted = this.replicas + Math.min(1, outdated.length);
    for (let count = staying.length; count < wanted; count++) this.#createPod();
    const ready = staying.filter(({ status }) => status?.conditions[0].status === 'True');
    if (ready.length > this.replicas || staying.length > wanted)
      this.deleteGracefully(outdated[0] ?? staying[0]);
  }

  /** Names are used again as soon as they are free, as a StatefulSet's are. */
  #createPod() {
    const { api, random, nowMs } = this.world;
    const node = random.pick(this.nodes.inUse.filter(({ downUntilMs }) => nowMs >= downUntilMs));
    if (!node) return;
    let ordinal = 0;
    while (api.get('pods', `pod${ordinal}`)) ordinal++;
    const template = `rs${this.revision}`;
    api.put('pods', {
      metadata: {
        name: `pod${ordinal}`,
        labels: {
          app: 'sim',
          parity: `${ordinal % 2}`,
          ordinal: `${ordinal}`,
          'pod-template-hash': template,
          'topology.kubernetes.io/zone': node.zone,
        },
        ownerReferences: [{ uid: template, controller: true }],
      },
      spec: { nodeName: node.name, terminationGracePeriodSeconds: this.world.graceMs / 1000 },
    });
  }

  #syncPod(object) {
    const { api, nowMs } = this.world;
    const { name, uid, deletionTimestamp } = object.metadata;
    const node = this.nodes.named(object.spec.nodeName);
    let pod = this.pods.get(uid);
    if (!node || nowMs < Math.max(node.downUntilMs, pod?.kubeletAwayUntilMs ?? 0)) return;
    if (pod?.isEvicted) return this.#reportEviction(object, pod);
    if (deletionTimestamp) pod?.stop();
    else if (!pod || pod.phase === 'ended') {
      if (!this.nodes.isInTouch(node)) return;
      pod = this.#startPod(object, node);
    }

    const hasEnded = !pod || pod.phase === 'ended';
    const ready = pod?.isReady ? 'True' : 'False';
    const phase = hasEnded ? 'Succeeded' : 'Running';
    if (object.status?.phase === phase && object.status.conditions[0].status === ready) return;
    const containerStatuses = [{ name: 'app', state: hasEnded ? { terminated: {} } : { running: {} } }];
    const status = { phase, conditions: [{ type: 'Ready', status: ready }], containerStatuses };
    api.put('pods', { ...object, status });
    if (hasEnded) api.delete('pods', name);
  }

  #reportEviction(object, pod) {
    if (pod.phase !== 'ended' || object.status?.phase === 'Failed') return;
    const state = { terminated: { reason: 'ContainerStatusUnknown' } };
    this.nodes.fail(object, { containerStatuses: [{ name: 'app', state }] });
  }

  /** So are addresses. */
  #startPod({ metadata }, node) {
    const isTaken = (pod) =>
      pod && pod.phase !== 'ended' && (this.objectOf(pod) || !this.world.reusesLiveAddresses);
    let host = 1;
    while (isTaken(this.podAt(`10.0.0.${host}:7071`))) host++;
    const pod = new Pod(this.world, metadata, node, `10.0.0.${host}:7071`);
    this.world.trace?.(`${pod.label} starts on ${node.name} at ${pod.address}`);
    this.#addresses.set(pod.address, pod);
    return this.pods.set(pod.uid, pod).get(pod.uid);
  }
}
