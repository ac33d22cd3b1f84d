import { onTestFinished } from 'vitest';
import { Entities, ShardSetClient } from '../../client/index.js';
import { call, metric, until } from './http.js';

/** A promise that the test resolves with `open()`. */
export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return Object.assign(opened, { open });
}

export const never = () => new Promise(() => undefined);

/** The reply, or the code of the error. */
export const outcomeOf = (asking) => asking.catch((error) => error.code ?? error.name);

/**
 * For a test of a handler that its shard shuts upon, as one does that began just before the move. However slow the machine,
 * the client holds no handler's key until the test ends.
 */
export function holdNoHandlers({ hosting: { slowHandlers } }) {
  slowHandlers.noHoldsUntilMs = Infinity;
  onTestFinished(() => void (slowHandlers.noHoldsUntilMs = -Infinity));
}

let types = 0;

/** Pods whose apps run inside the test, so that a message can stand for a function of the test's. */
export class EntityPods {
  private actions = [];

  constructor(set) {
    this.set = set;
  }

  /** The set must be one of `useManySets`, which runs its operator. */
  static async start(set, spec = {}, names = ['a', 'b']) {
    const pods = new EntityPods(set);
    await Promise.all(names.map((name) => pods.add(name)));
    // A handoff that waited for its deadline would outlast the test.
    await set.create({
      shards: 4,
      failover: { leaseSeconds: 300 },
      handoff: { timeoutSeconds: 600 },
      ...spec,
    });
    await set.converged();
    return pods;
  }

  get all() {
    return [...this.set.pods.values()];
  }

  /** `pod.plain` answers what no entity type does. */
  async add(name) {
    const endpoints = [];
    const handler = (request, response) =>
      endpoints.some((endpoint) => endpoint.handle(request, response)) || pod.plain(request, response);
    const pod = await this.set.addPod(name, { handler });
    Object.assign(pod, {
      endpoints,
      errors: [],
      plain: (_request, response) => response.writeHead(404).end(),
    });
    pod.client = this.newClient(pod);
    this[name] = pod;
  }

  newClient(pod) {
    const client = new ShardSetClient({ url: pod.url, onError: (error) => pod.errors.push(error) });
    this.set.scope.defer(() => client.close());
    return client;
  }

  /** A message that runs `action(entity, pod)` at its owner. */
  running(action) {
    return { action: this.actions.push(action) - 1 };
  }

  /** A new type on every pod, by the pod's name. A number is added to its count. */
  define(overrides = {}, clientOf = (pod) => pod.client) {
    const type = `type${++types}`;
    const receive = (pod) => (entity, message) =>
      typeof message === 'number'
        ? (entity.state.count += message)
        : this.actions[message.action](entity, pod);
    const hosted = this.all.map((pod) => {
      const definition = { type, initial: () => ({ count: 0 }), receive: receive(pod), ...overrides };
      const entities = new Entities(clientOf(pod), definition);
      pod.endpoints.push(entities);
      return [pod.name, entities];
    });
    return { ...Object.fromEntries(hosted), type };
  }

  /** Keys on the pod, each in a shard of its own. */
  async keysOn(pod, count) {
    const byShard = new Map();
    for (let index = 0; byShard.size < count; index++) {
      const key = await this.set.keyOn(pod, `${pod.name}${index}-`);
      byShard.set((await pod.client.locate(key)).shard, key);
    }
    return [...byShard.values()];
  }

  /** Resolves once each of the pod's shards has shut, or stays for its long work. `drained` resolves when they have left. */
  async beginDrain(pod) {
    const drained = pod.client.drain();
    await until('the drain to begin', async () => {
      const { members } = await pod.client.assignments();
      const isDraining = members.some((row) => row.pod === pod.name && row.state === 'Draining');
      const inService = (await pod.heldShards()).length;
      if (inService === 0) return true;
      return isDraining && inService <= (await metric(pod.peerUrl, 'shardset_sidecar_busy_shards'));
    });
    return { drained };
  }

  async undrain(...pods) {
    for (const pod of pods) await call(`${pod.url}/v1/drain`, undefined, { method: 'DELETE' });
    await this.set.converged();
  }
}
