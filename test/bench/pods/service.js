import { setTimeout as sleep } from 'node:timers/promises';
import { readAssignments } from '../../../core/resource/assignments.js';
import { visitors } from '../../pods/workloads.js';

const MOST_STEP_MS = 900_000;
const POLL_MS = 500;

async function holdsWithin(limitMs, condition) {
  const untilMs = performance.now() + limitMs;
  while (!(await condition())) {
    if (performance.now() > untilMs) return false;
    await sleep(POLL_MS);
  }
  return true;
}

/** A Deployment behind its front door, and its visitors. Each change returns once only the wanted pods are left. */
export class Service {
  constructor(cluster, name) {
    this.cluster = cluster;
    this.name = name;
  }

  async ask(action) {
    return JSON.parse(await this.cluster.viaProxy(`visitors:8080/proxy/${action}`));
  }

  async create([deployment, set, service]) {
    const { send, kubectl } = this.cluster;
    await send('apply', ...visitors('shop', this.name), deployment, set, service);
    await kubectl('wait --for=condition=Ready pod/visitors --timeout=120s');
    await this.#served(deployment.spec.replicas);
    if (!(await this.balanced(MOST_STEP_MS))) throw new Error(`${this.name} has not been balanced`);
  }

  async delete() {
    const { name, cluster } = this;
    await cluster.kubectl(`delete deployment/${name} service/${name}`);
    // Nothing is measured any more, so no drain is waited for.
    await cluster.kubectl('delete pods --all --grace-period=1');
    await cluster.kubectl(`delete shardset/${name}`);
  }

  async scale(replicas) {
    await this.cluster.kubectl(`scale deployment/${this.name} --replicas=${replicas}`);
    await this.#served(replicas);
  }

  async roll() {
    const old = await this.cluster.podsOf(this.name);
    await this.cluster.kubectl(`rollout restart deployment/${this.name}`);
    await this.#served(old.length, old);
  }

  /** Returns once the status has the pod releasing all that it holds. */
  async beginDrain(pod) {
    await this.cluster.kubectl(`delete pod ${pod} --wait=false`);
    const isLeaving = async () => {
      const { members } = readAssignments(await this.cluster.readSet(this.name));
      return members.find((member) => member.pod === pod)?.state === 'Terminating';
    };
    if (!(await holdsWithin(MOST_STEP_MS, isLeaving))) throw new Error(`${pod} is not leaving`);
  }

  /** For callers on the node. */
  async balancerUrls() {
    const host = await this.cluster.kubectl('get pod/visitors -o jsonpath={.status.podIP}');
    return Object.values(await this.ask('urls')).map((url) => `http://${host}:${new URL(url).port}`);
  }

  async shardCounts() {
    const { members } = readAssignments(await this.cluster.readSet(this.name));
    return members.map(({ grants }) => grants.size).sort((a, b) => b - a);
  }

  /** Returns false if it is not by then. */
  balanced(limitMs) {
    return holdsWithin(limitMs, async () => {
      const counts = await this.shardCounts();
      return counts.at(-1) > 0 && counts[0] - counts.at(-1) <= 1;
    });
  }

  async #served(replicas, old = []) {
    const isServed = async () => {
      const pods = await this.cluster.podsOf(this.name);
      const { status } = await this.cluster.readSet(this.name);
      const { endpoints } = await this.ask('progress');
      const isOld = ({ metadata }) => old.some((pod) => pod.metadata.uid === metadata.uid);
      const members = status?.members?.filter(({ state }) => !state) ?? [];
      return !pods.some(isOld) && [pods, members, endpoints].every(({ length }) => length === replicas);
    };
    if (!(await holdsWithin(MOST_STEP_MS, isServed)))
      throw new Error(`${this.name} has not come to ${replicas} pods`);
  }
}
