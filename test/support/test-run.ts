import { randomUUID } from 'node:crypto';
import { SHARD_RUNS } from '../../kube/resources.js';
import { RunStore, runWriteTimeoutMs } from '../../kube/run-store.js';
import { call, until } from './http.js';

export const hex = (text) => Buffer.from(text).toString('hex');

/** One ShardRun of a TestSet, worked on by hand over HTTP. */
export class TestRun {
  constructor(set, name) {
    Object.assign(this, { set, name, ref: { namespace: set.namespace, name } });
    this.store = new RunStore(set.client, set.namespace);
  }

  static async create(set, spec, name = 'run') {
    const run = new TestRun(set, name);
    const object = { metadata: run.ref, spec: { set: set.name, leaseSeconds: 600, ...spec } };
    await set.client.save(SHARD_RUNS, object, { timeoutMs: runWriteTimeoutMs(spec) });
    return run;
  }

  async status() {
    return (await this.store.getRun(this.name)).status;
  }

  async reaches(reason) {
    let status;
    await until(
      () => `${reason}: ${JSON.stringify(status)}`,
      async () => (status = await this.status())?.reason === reason,
    );
    return status;
  }

  async ranges() {
    return (await this.store.listRanges(this.name)).map(({ spec }) => spec);
  }

  async range(id) {
    return (await this.store.getRange(this.name, id)).spec;
  }

  async delete() {
    await this.set.client.delete(SHARD_RUNS, { metadata: this.ref });
  }

  tryClaim(pod, body = {}) {
    return call(`${pod.url}/v1/runs/${this.name}/claim`, { operation: randomUUID(), ...body });
  }

  /** Waits for a range. Its `send` resolves to the answer's body, or to the code of its error. */
  async claim(pod, body = {}) {
    let answer;
    await until(
      () => `a range: ${JSON.stringify(answer)}`,
      async () => (answer = (await this.tryClaim(pod, body)).body).range,
    );
    const { id, epoch } = answer.range;
    const post = (kind, fields = {}, via = pod) =>
      call(`${via.url}/v1/runs/${this.name}/ranges/${id}/${kind}`, {
        epoch,
        worker: body.worker,
        operation: randomUUID(),
        ...fields,
      });
    const send = (...args) => post(...args).then(({ body }) => body.code ?? body);
    return { ...answer.range, answer, post, send };
  }
}
