import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, onTestFailed, onTestFinished } from 'vitest';
import { shardOf } from '../../core/keys/hash.js';
import { parseRanges } from '../../core/resource/ranges.js';
import { reservePort } from '../../dev/ports.js';
import { EVENTS, SHARD_SETS } from '../../kube/resources.js';
import { requestToken } from '../../kube/reviews.js';
import { History } from './history.js';
import { until, untilReady } from './http.js';
import { Scope, SHARDSET } from './processes.js';
import { TestPod } from './test-pod.js';

/** One ShardSet in a namespace of its own, with its operators and pods. */
export class TestSet {
  name = 'counter';
  command = SHARDSET;
  pods = new Map();
  operators = [];
  history = new History();
  scope = new Scope();

  constructor(plane, namespace) {
    this.plane = plane;
    this.client = plane.client;
    this.namespace = namespace;
    this.ref = { namespace, name: this.name };
  }

  manifest(spec) {
    const defaults = {
      shards: 16,
      selector: { matchLabels: { app: this.name } },
      rebalance: { intervalSeconds: 1, maxMoves: '100%' },
    };
    return {
      apiVersion: 'shardset.dev/v1alpha1',
      kind: 'ShardSet',
      metadata: this.ref,
      spec: { ...defaults, ...spec },
    };
  }

  /** The token that the kubelet would project into each pod. */
  peerTokenFile() {
    return (this.tokenFile ??= requestToken(
      this.client,
      { namespace: this.namespace, name: 'default' },
      'shardset.dev',
      3600,
    ).then((token) => {
      writeFileSync(join(this.scope.dir, 'token'), token);
      return join(this.scope.dir, 'token');
    }));
  }

  /** A key that the pod owns right now. */
  async keyOn(pod, prefix = 'key') {
    const [{ spec }, held] = [await this.read(), await pod.heldShards()];
    for (let index = 0; index < 10_000; index++) {
      const shard = shardOf(`${prefix}${index}`, spec.shards, spec.hash);
      if (held.some((grant) => grant.shard === shard)) return `${prefix}${index}`;
    }
    throw new Error(`${pod.name} holds no shard`);
  }

  addProxy(name, options = {}) {
    return new TestPod(this, name).start({
      labels: {},
      ...options,
      flags: ['--proxy-only', ...(options.flags ?? [])],
    });
  }

  create(spec) {
    return this.client.save(SHARD_SETS, this.manifest(spec));
  }

  async startOperator(
    flags = [`--namespace=${this.namespace}`, '--leader-lease-seconds=4'],
    shardset = this.command,
  ) {
    const port = await reservePort();
    const operator = this.scope.spawn([
      ...shardset,
      'operator',
      ...this.plane.flagsFor('operator'),
      '--host=127.0.0.1',
      `--port=${port}`,
      ...flags,
    ]);
    operator.url = `http://127.0.0.1:${port}`;
    this.operators.push(operator);
    await untilReady('the operator', operator, operator.url);
    operator.identity = operator.logs[0].identity;
    return operator;
  }

  async addPod(name, options = {}) {
    const pod = new TestPod(this, name);
    this.pods.set(name, pod);
    return pod.start(options);
  }

  edit(spec) {
    return this.client.patch(SHARD_SETS, this.ref, { spec });
  }

  /** For a test whose next step depends on the edit, and so must not overtake it on its way to the sidecars. */
  async editEverywhere(spec) {
    const { generation } = (await this.edit(spec)).metadata;
    const hasRead = ({ sidecar }) =>
      sidecar.logs.some((line) => line.msg === 'read the spec' && line.generation >= generation);
    await until(
      `every sidecar and the operator to read generation ${generation}`,
      async () =>
        [...this.pods.values()].every(hasRead) && (await this.status())?.observedGeneration >= generation,
    );
  }

  read() {
    return this.client.get(SHARD_SETS, this.ref);
  }

  async status() {
    return (await this.read()).status;
  }

  async condition(type) {
    return (await this.status())?.conditions.find((condition) => condition.type === type);
  }

  async leader() {
    const { identity } = (await this.status()).leader;
    return this.operators.find((operator) => operator.identity === identity);
  }

  async events() {
    return (await this.client.list(EVENTS, { namespace: this.namespace })).items;
  }

  /** Pod name to the number of shards that it keeps. */
  async loads() {
    const { members = [] } = (await this.status()) ?? {};
    return Object.fromEntries(
      members.map(({ pod, shards = '' }) => [pod, parseRanges(shards, 65_536).length]),
    );
  }

  /** Waits until the set is Ready and even over exactly these pods, and their sidecars act on all of it. */
  async converged(pods = [...this.pods.values()]) {
    let last;
    await until(
      () => `convergence on ${pods.map(({ name }) => name)}: ${JSON.stringify(last)}`,
      async () => {
        const { spec, status } = await this.read();
        last = status;
        if (!status?.conditions.slice(0, 2).every((condition) => condition.status === 'True')) return false;
        const held = await Promise.all(pods.map((pod) => pod.heldShards()));
        const counts = held.map(({ length }) => length);
        const agrees = pods.every(({ name }, index) => {
          const row = status.members.find(({ pod }) => pod === name);
          return (
            `${parseRanges(row?.shards ?? '', spec.shards)}` === `${held[index].map(({ shard }) => shard)}`
          );
        });
        return agrees && held.flat().length === spec.shards && Math.max(...counts) - Math.min(...counts) <= 1;
      },
    );
  }

  printLogs() {
    const processes = [
      ...this.operators,
      ...[...this.pods.values()].flatMap(({ sidecar, app }) => [sidecar ?? [], app ?? []].flat()),
    ];
    console.error(processes.map(({ stdout, stderr }) => stdout + stderr).join('\n'));
  }
}

/** Starts a control plane for the file. `newSet()` gives a test a set that ends with it. */
export function useControlPlane(start) {
  const scope = new Scope();
  const context = {
    scope,
    async sharedSet() {
      const set = new TestSet(context.plane, await context.plane.newNamespace());
      scope.defer(() => set.scope.close());
      return set;
    },
    async newSet() {
      const set = await context.sharedSet();
      onTestFailed(() => set.printLogs());
      onTestFinished(() => set.scope.close());
      return set;
    },
  };
  beforeAll(async () => void (context.plane = await start(scope)));
  afterAll(() => scope.close());
  return context;
}
