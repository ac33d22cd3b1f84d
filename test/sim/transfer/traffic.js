// Sends calls to the counters, as an app in any language would, and tells the checker what came of each.
import { shardOf } from '../product.js';
import { readText } from './app.js';

function keyIn(shard, shards) {
  for (let index = 0; ; index++) if (shardOf(`k${index}`, shards, 'murmur2') === shard) return `k${index}`;
}

export class Traffic {
  #sent = 0;

  constructor(world) {
    this.world = world;
  }

  /** From one app, to each of these shards. `onReply` gets the shard. */
  send(shards, onReply) {
    const { random, cluster, mix } = this.world;
    const { app } = random.pick(cluster.running) ?? {};
    for (const shard of shards)
      app?.after(random.between(0, 20), async () => {
        const call = { id: `m${++this.#sent}`, shard, app, isKeyed: random.chance(0.5) };
        if (!onReply && app.isListening && random.chance(mix.hangUpShare)) return this.#callAndHangUp(call);
        if (!app.isListening || !(await this.#call(call))) return;
        onReply?.(shard);
        if (call.isKeyed) this.#repeatLater(call);
      });
  }

  /** A call with an Idempotency-Key. Returns the function that repeats it. */
  sendKeyed(app, shard) {
    const call = { id: `m${++this.#sent}`, shard, app, isKeyed: true };
    app.after(0, () => this.#call(call));
    return () => app.after(0, () => this.#call({ ...call, isRepeat: true }));
  }

  async #callAndHangUp({ id, shard, app }) {
    const { world } = this;
    const signal = AbortSignal.timeout(world.random.between(1, 60));
    world.note('hang-up', `${app.name} sends ${id} to shard ${shard}, and will hang up`);
    const headers = { 'shardset-key': keyIn(shard, world.shards) };
    const request = { method: 'POST', path: '/add-in-two-steps', headers, body: id, signal };
    await app.open(request).then(readText, () => undefined);
  }

  #repeatLater(call) {
    const { world } = this;
    world.later(world.random.between(0, 4000), () => {
      const { app } = world.random.pick(world.cluster.running) ?? {};
      app?.after(0, () => app.isListening && this.#call({ ...call, app, isRepeat: true }));
    });
  }

  /** Resolves to whether it was answered. */
  async #call(call) {
    const { world } = this;
    const { id, shard, app, isKeyed, isRepeat } = call;
    world.note(
      isRepeat ? 'repeat' : 'call',
      `${app.name} ${isRepeat ? 'repeats' : 'sends'} ${id} to shard ${shard}`,
    );
    world.calls.sent(call);
    const headers = { 'shardset-key': keyIn(shard, world.shards), ...(isKeyed && { 'idempotency-key': id }) };
    const answer = await app.open({ method: 'POST', path: '/add', headers, body: id }).catch(() => undefined);
    const text = answer && (await readText(answer));
    world.trace?.(`${app.name} gets for ${id}: ${answer?.statusCode} ${text}`);
    const hasResponse = answer?.statusCode === 200 && text !== undefined;
    if (hasResponse) world.calls.answered(call, Number(text));
    else world.calls.failed(call, text ?? 'the connection broke');
    return hasResponse;
  }
}
