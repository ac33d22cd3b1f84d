import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { sleep } from '../kernel.js';
import { copySdk } from './copies.js';
import { Handlers } from './handlers.js';
import { HttpApp } from './http-app.js';

/** An app on the product's SDK, with only its sockets and its store replaced. */
export class SdkApp extends HttpApp {
  /** By type: its Entities or DurableShards, and the client under it. */
  types = new Map();
  /** Call one to have it ask an entity. */
  idleShardHandlers = new Set();
  #clients = [];
  #requests = 0;
  /** By shard. */
  #epochs = new Map();
  #contexts = [];
  /** The subscribers of Node's `http.server.request.start`. */
  #requestListeners = [];

  constructor(world, pod) {
    super(world, pod);
    this.after(0, () => this.#start());
  }

  /** The epoch under which it would act for the shard at this instant. */
  epochFor(shard) {
    return this.alive && this.pausedUntilMs < this.world.nowMs ? this.#epochs.get(shard) : undefined;
  }

  /** As in Node, a timer runs in the async context in which it was set. */
  bind(action) {
    const resource = new AsyncResource('Timeout');
    return () => resource.runInAsyncScope(action);
  }

  serve(request, response) {
    this.#requests++;
    response.on('close', () => this.#requests--);
    const hosts = [...this.types.values()];
    this.bind(() => {
      for (const listener of this.#requestListeners) listener({ request, response });
      if (!hosts.some(({ host }) => host.handle(request, response))) response.writeHead(404).end();
    })();
  }

  /** On SIGTERM, as the examples do. */
  async terminate() {
    this.isListening = false;
    while (this.#requests > 0) await sleep(10);
    await Promise.all(this.#clients.map((client) => client.close()));
    this.exit();
  }

  kill() {
    this.dropContexts();
    super.kill();
  }

  /** Node keeps each AsyncLocalStorage for good, and visits it for every promise. */
  dropContexts() {
    for (const storage of this.#contexts) storage.disable();
  }

  #start() {
    const { world } = this;
    const contexts = this.#contexts;
    const sdk = (this.sdk = copySdk({
      'node:diagnostics_channel': {
        subscribe: (_channel, listener) => this.#requestListeners.push(listener),
      },
      'node:async_hooks': {
        AsyncResource,
        AsyncLocalStorage: function () {
          return contexts[contexts.push(new AsyncLocalStorage()) - 1];
        },
      },
    }));
    const [handlers, store] = [new Handlers(world, this), world.store.connect(this)];
    this.#clients = Array.from({ length: world.mix.clients }, (_, index) => this.#newClient(index));
    for (const { type, client: index, options } of world.mix.types) {
      const client = this.#clients[index];
      const definition = { type, ...options, ...(type !== 'memory' && { store }) };
      const host =
        type === 'rows'
          ? new sdk.DurableShards(client, { ...definition, ...handlers.forRows() })
          : new sdk.Entities(client, { ...definition, ...handlers.forEntities(type) });
      this.types.set(type, { host, client });
    }
    this.isListening = true;
  }

  #newClient(index) {
    const { world } = this;
    const name = `${this.name} client ${index}`;
    const onError = (error) => {
      const bug = [error, error?.cause].find(
        (each) => each instanceof ReferenceError || each instanceof TypeError,
      );
      if (bug) world.kernel.end({ error: bug });
      world.trace?.(`${name}: ${error.message}`);
    };
    const client = new this.sdk.ShardSetClient({ url: 'http://sidecar.invalid', onError });
    client.http.open = (request) => this.open(request);
    client.onShard(async (shard, signal, grant) => {
      if (index === 0) this.#follow(shard, grant);
      await this.#askUntil(signal, `${name} in shard ${shard} at ${grant.epoch}`);
      if (signal.reason.why !== 'released') return;
      await sleep(world.random.fraction() ** 3 * 300);
      if (world.mix.shardHandlersAsk && world.random.chance(0.3))
        await world.traffic.askBystander(this, `${name} flushing ${shard} at ${grant.epoch}`, 'flush');
      const stamped = await client.token({ shard }).catch(() => undefined);
      world.note('flush', `${name} has flushed shard ${shard}`);
      world.calls.flushed(name, shard, grant.held() && stamped?.epoch === grant.epoch);
    });
    return client;
  }

  /** As a handler that works through a list would, and that looks at its signal only between two asks. */
  async #askUntil(signal, sender) {
    let wake;
    signal.addEventListener('abort', () => wake?.());
    while (!signal.aborted) {
      await new Promise((resolve) => this.idleShardHandlers.add((wake = resolve)));
      this.idleShardHandlers.delete(wake);
      if (!signal.aborted) await this.world.traffic.askBystander(this, sender, 'loop');
    }
  }

  #follow(shard, { epoch, lost, held }) {
    if (!held()) return;
    this.#epochs.set(shard, epoch);
    lost.addEventListener('abort', () => this.#epochs.get(shard) === epoch && this.#epochs.delete(shard));
    this.world.checker.acts(this.pod, shard, epoch);
  }
}
