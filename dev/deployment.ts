import { randomUUID } from 'node:crypto';
import type { Labels, OwnerReference, Pod } from '../core/kube/objects.js';
import { DEPLOYMENT_REVISION_ANNOTATION, TEMPLATE_HASH_LABEL } from '../core/operator/revisions.js';
import { Informer } from '../kube/informer.js';
import { PODS, REPLICA_SETS } from '../kube/resources.js';
import { sleep, pollUntil } from '../runtime/waiting.js';
import { createLogger } from '../runtime/log.js';
import { DevPod, freePodPorts, POD_SPEC, type DevNode, type PodPorts, type PodTemplate } from './pod.js';
import { doorPort, requireFree } from './ports.js';
import { RESTART_DELAY_MS } from './processes.js';

export const MAX_PODS = 26;
const PORTS_PER_POD = 10;
const READY_TIMEOUT_MS = 60_000;

function controlledBy(kind: string, name: string, uid = ''): OwnerReference[] {
  return [{ apiVersion: 'apps/v1', kind, name, uid, controller: true }];
}

/** Stands in for the Deployment controller: adds, removes, replaces and rolls pods. */
export class DevDeployment {
  /** By slot. A slot fixes a pod's letter on the map and its ports. */
  readonly slots = new Map<number, DevPod | undefined>();
  /** Why the latest change failed. */
  fault: string | undefined;
  private readonly uid = randomUUID();
  /** Makes a new pod belong to the newest ReplicaSet. */
  private podOwners: OwnerReference[] = [];
  private revision = 0;
  private podsCreated = 0;

  constructor(
    private readonly node: DevNode,
    private readonly template: PodTemplate,
    private readonly labels: Labels,
    /** 0 picks free ports. */
    private readonly basePort: number,
    private readonly needsDoors: boolean,
  ) {}

  get pods(): DevPod[] {
    return [...this.slots].sort(([a], [b]) => a - b).flatMap(([, pod]) => pod ?? []);
  }

  get running(): DevPod[] {
    return this.pods.filter(({ ending }) => !ending);
  }

  /** The front doors that a Service would list. */
  get endpoints(): number[] {
    return this.running.filter(({ ready }) => ready).map(({ ports }) => ports.ingress);
  }

  /** Runs a change in the background, and keeps its failure for the screen. */
  attempt(change: Promise<unknown>): void {
    this.fault = undefined;
    change.catch((error: Error) => (this.fault = error.message));
  }

  /** Replaces each pod that someone else deletes. */
  async watch(): Promise<void> {
    const { client, set, signal } = this.node;
    const pods = new Informer<Pod>({
      client,
      log: createLogger('dev', 'silent'),
      resource: PODS,
      scope: { namespace: set.namespace },
      keep: (pod) => pod,
      onChange: ({ object: { metadata }, deleted }) => {
        const pod = this.running.find(({ object }) => object.metadata.uid === metadata.uid);
        if (pod && (deleted || metadata.deletionTimestamp))
          this.attempt(Promise.all([this.remove(pod), this.add()]));
      },
    });
    await pods.run(signal);
  }

  async newRevision(): Promise<void> {
    const { namespace, name } = this.node.set;
    const metadata = {
      namespace,
      name: `${name}-r${++this.revision}`,
      annotations: { [DEPLOYMENT_REVISION_ANNOTATION]: `${this.revision}` },
      ownerReferences: controlledBy('Deployment', name, this.uid),
    };
    const replicaSet = await this.node.client.save(REPLICA_SETS, { metadata });
    this.podOwners = controlledBy('ReplicaSet', metadata.name, replicaSet.metadata.uid);
  }

  async add(): Promise<DevPod> {
    let slot = 0;
    while (this.slots.has(slot)) slot++;
    if (slot >= MAX_PODS) throw new Error(`at most ${MAX_PODS} pods can run at once`);
    this.slots.set(slot, undefined);
    try {
      const { namespace, name } = this.node.set;
      const metadata = {
        namespace,
        name: `${name}-${this.podsCreated++}`,
        labels: { [TEMPLATE_HASH_LABEL]: `r${this.revision}`, ...this.labels },
        ownerReferences: this.podOwners,
      };
      const ports = await this.portsFor(slot);
      const object = await this.node.client.save(PODS, { metadata, spec: POD_SPEC });
      const pod = new DevPod(object, ports, this.template, this.node);
      this.slots.set(slot, pod);
      return pod;
    } catch (error) {
      this.slots.delete(slot);
      throw error;
    }
  }

  remove(pod: DevPod): Promise<void> {
    return pod.terminate().finally(() => this.freeSlot(pod));
  }

  async kill(pod: DevPod): Promise<void> {
    await pod.kill().finally(() => this.freeSlot(pod));
    await sleep(RESTART_DELAY_MS, this.node.signal);
    if (!this.node.signal.aborted) await this.add();
  }

  /** One pod at a time: a new one is Ready before an old one goes. */
  async roll(): Promise<void> {
    const old = this.running;
    await this.newRevision();
    for (const pod of old) {
      if (pod.ending) continue;
      const successor = await this.add();
      if (!(await pollUntil(() => successor.ready, READY_TIMEOUT_MS, this.node.signal))) {
        throw new Error(`the rollout stopped: ${successor.name} did not become Ready`);
      }
      if (!pod.ending) await this.remove(pod);
    }
  }

  private freeSlot(pod: DevPod): void {
    for (const [slot, occupant] of this.slots) if (occupant === pod) this.slots.delete(slot);
  }

  private async portsFor(slot: number): Promise<PodPorts> {
    if (this.basePort === 0) return freePodPorts();
    const sidecar = this.basePort + slot * PORTS_PER_POD;
    return {
      sidecar: await requireFree(sidecar),
      peer: await requireFree(sidecar + 1),
      app: await requireFree(sidecar + 2),
      ingress: await doorPort(sidecar + 3, this.needsDoors),
    };
  }
}
