import { randomUUID } from 'node:crypto';
import { messageOf, Problem } from '../core/errors.js';
import type { Labels, OwnerReference, Pod } from '../core/kube/objects.js';
import { DEPLOYMENT_REVISION_ANNOTATION, TEMPLATE_HASH_LABEL } from '../core/operator/revisions.js';
import { Informer } from '../kube/informer.js';
import { PODS, REPLICA_SETS } from '../kube/resources.js';
import { sleep, pollUntil } from '../runtime/waiting.js';
import { createLogger } from '../runtime/log.js';
import {
  DevPod,
  freePodPorts,
  graceSecondsFor,
  POD_SPEC,
  type DevNode,
  type PodPorts,
  type PodTemplate,
} from './pod.js';
import { doorPort, requireFree } from './ports.js';
import { RESTART_DELAY_MS } from './processes.js';

export const MAX_PODS = 26;
const PORTS_PER_POD = 10;
const READY_TIMEOUT_MS = 60_000;
const MAX_QUEUED_CHANGES = 16;

interface Revision {
  hash: string;
  /** Makes a pod belong to the revision's ReplicaSet. */
  podOwners: OwnerReference[];
}

function controlledBy(kind: string, name: string, uid = ''): OwnerReference[] {
  return [{ apiVersion: 'apps/v1', kind, name, uid, controller: true }];
}

/** Stands in for the Deployment controller: adds, removes, replaces, scales and rolls pods. */
export class DevDeployment {
  /** By slot. A slot fixes a pod's letter on the map and its ports. */
  readonly slots = new Map<number, DevPod | undefined>();
  /** Why the latest change failed. */
  fault: string | undefined;
  private readonly uid = randomUUID();
  /** What new pods are made from. */
  private revision: Revision = { hash: '', podOwners: [] };
  private revisionsCreated = 0;
  private podsCreated = 0;
  /** How many pods there should be. Changes that overlap all end at this number. */
  private replicas = 0;
  private rollouts = 0;
  private readonly creating = new Set<Promise<DevPod>>();
  /** The scalings and rollouts that have not ended. Each follows the one before it. */
  private readonly queue: Promise<unknown>[] = [];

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

  /** Whether a rollout is under way, or waits for its turn. */
  get isRolling(): boolean {
    return this.rollouts > 0;
  }

  private get isShort(): boolean {
    return this.running.length + this.creating.size < this.replicas;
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
    const number = ++this.revisionsCreated;
    const metadata = {
      namespace,
      name: `${name}-r${number}`,
      annotations: { [DEPLOYMENT_REVISION_ANNOTATION]: `${number}` },
      ownerReferences: controlledBy('Deployment', name, this.uid),
    };
    const replicaSet = await this.node.client.save(REPLICA_SETS, { metadata });
    const podOwners = controlledBy('ReplicaSet', metadata.name, replicaSet.metadata.uid);
    this.revision = { hash: `r${number}`, podOwners };
  }

  async grow(): Promise<void> {
    this.replicas++;
    await this.add().catch((error: unknown) => {
      this.replicas--;
      throw error;
    });
  }

  shrink(pod: DevPod): Promise<void> {
    this.replicas = Math.max(0, this.replicas - 1);
    return this.remove(pod);
  }

  private add(): Promise<DevPod> {
    const created = this.create().finally(() => this.creating.delete(created));
    this.creating.add(created);
    return created;
  }

  private async create(): Promise<DevPod> {
    let slot = 0;
    while (this.slots.has(slot)) slot++;
    if (slot >= MAX_PODS) throw new Error(`at most ${MAX_PODS} pods can run at once`);
    this.slots.set(slot, undefined);
    try {
      const { namespace, name } = this.node.set;
      const metadata = {
        namespace,
        name: `${name}-${this.podsCreated++}`,
        labels: { [TEMPLATE_HASH_LABEL]: this.revision.hash, ...this.labels },
        ownerReferences: this.revision.podOwners,
      };
      const ports = await this.portsFor(slot);
      const spec = { ...POD_SPEC, terminationGracePeriodSeconds: graceSecondsFor(this.node.spec()) };
      const object = await this.node.client.save(PODS, { metadata, spec });
      const pod = new DevPod(object, ports, this.template, this.node);
      this.slots.set(slot, pod);
      return pod;
    } catch (error) {
      this.slots.delete(slot);
      throw error;
    }
  }

  private remove(pod: DevPod): Promise<void> {
    return pod.terminate().finally(() => this.freeSlot(pod));
  }

  /** Replaces the pod after a while, unless a scaling or a rollout has made up the number by then. */
  async kill(pod: DevPod): Promise<void> {
    await pod.kill().finally(() => this.freeSlot(pod));
    await sleep(RESTART_DELAY_MS, this.node.signal);
    if (!this.node.signal.aborted && this.isShort) await this.add();
  }

  scale(count: number): Promise<void> {
    return this.inTurn(() => {
      this.replicas = count;
      return this.matchReplicas();
    });
  }

  roll(): Promise<void> {
    // A pod that is killed or deleted meanwhile may have got a successor that is now one too many.
    const done = this.inTurn(() => this.replaceEach().finally(() => this.matchReplicas()));
    this.rollouts++;
    return done.finally(() => this.rollouts--);
  }

  /** Pods that are not Ready go first, and then those with the last letters. */
  private async matchReplicas(): Promise<void> {
    await Promise.allSettled(this.creating);
    while (this.isShort && !this.node.signal.aborted) await this.add();
    const pods = this.running.sort((a, b) => Number(b.ready) - Number(a.ready));
    await Promise.all(pods.slice(this.replicas).map((pod) => this.remove(pod)));
  }

  /** One pod at a time: a new one is Ready before an old one goes. If a new one fails, the old ones stay. */
  private async replaceEach(): Promise<void> {
    await Promise.allSettled(this.creating);
    const old = this.running;
    let lastGood = this.revision;
    await this.newRevision();
    try {
      for (const pod of old) {
        if (pod.ending) continue;
        await this.addSuccessor();
        lastGood = this.revision;
        if (!pod.ending) await this.remove(pod);
      }
    } catch (error) {
      // A pod added later must not mix in a revision that never ran, which would pause balancing.
      this.revision = lastGood;
      throw new Error(`the rollout stopped: ${messageOf(error)}`, { cause: error });
    }
  }

  /** Resolves once the new pod is Ready. One that fails is removed again. */
  private async addSuccessor(): Promise<void> {
    const pod = await this.add();
    const isDecided = (): boolean => pod.ready || pod.ending || pod.failureSince(0) !== undefined;
    await pollUntil(isDecided, READY_TIMEOUT_MS, this.node.signal);
    if (pod.ending) throw new Error(`${pod.name} was removed before it was Ready`);
    if (pod.ready) return;
    const reason =
      pod.failureSince(0) ?? `gave up waiting for ${pod.awaited}. Its output is in ${pod.appLog}`;
    await pod.kill().finally(() => this.freeSlot(pod));
    throw new Error(reason);
  }

  private inTurn(change: () => Promise<void>): Promise<void> {
    if (this.queue.length >= MAX_QUEUED_CHANGES)
      throw new Problem('overloaded', `${MAX_QUEUED_CHANGES} scalings and rollouts have yet to end`);
    const done = (this.queue.at(-1) ?? Promise.resolve()).then(change).finally(() => void this.queue.shift());
    this.queue.push(done.catch(() => undefined));
    return done;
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
