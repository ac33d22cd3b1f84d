import { AsyncLocalStorage, AsyncResource } from 'node:async_hooks';
import { codecFor } from './codec.js';
import { copySdk } from './copies.js';
import { Handlers } from './handlers.js';
import { HttpApp } from './http-app.js';

/** A process on the product's SDK, with only its sockets and its store replaced. */
export class SdkProcess extends HttpApp {
  /** By type: its Entities or DurableShards, and the client under it. */
  types = new Map();
  /** The subscribers of Node's `http.server.request.start`. */
  requestListeners = [];
  #clients = [];
  #contexts = [];
  /** The app's own AsyncLocalStorage, as for a tenant or a trace. */
  #callers;

  /** As in Node, a timer runs in the async context in which it was set. */
  bind(action) {
    const resource = new AsyncResource('Timeout');
    return () => resource.runInAsyncScope(action);
  }

  get caller() {
    return this.#callers?.getStore();
  }

  asCaller(caller, action) {
    return this.#callers ? this.#callers.run(caller, action) : action();
  }

  /** The CPU time of one call from the SDK into the app's code. */
  step(what) {
    const { mix, hosts } = this.world;
    if (mix.stepMs === 0) return;
    this.spend(mix.stepMs);
    hosts.turnHasTaken(this, this.turn.spentMs, what);
  }

  /** Each hook begins with this. `call` is the message that it handles, if any. */
  enterHook(what, call) {
    const { hosts } = this.world;
    hosts.acts(this, what);
    hosts.findsCaller(this, what, this.caller, call);
    this.step(what);
  }

  kill() {
    this.dropContexts();
    super.kill();
  }

  /** Node keeps each AsyncLocalStorage for good, and visits it for every promise. */
  dropContexts() {
    for (const storage of this.#contexts) storage.disable();
  }

  closeClients() {
    return Promise.all(this.#clients.map((client) => client.close()));
  }

  startSdk(onClient) {
    const { world } = this;
    const contexts = this.#contexts;
    class DroppableStorage extends AsyncLocalStorage {
      constructor() {
        super();
        contexts.push(this);
      }
    }
    const sdk = (this.sdk = copySdk({
      'node:diagnostics_channel': { subscribe: (_channel, listener) => this.requestListeners.push(listener) },
      'node:async_hooks': { AsyncResource, AsyncLocalStorage: DroppableStorage },
    }));
    if (world.mix.hasCallerContexts) this.#callers = new DroppableStorage();
    const [handlers, store] = [new Handlers(world, this), world.store.connect(this)];
    this.#clients = Array.from({ length: world.mix.clients }, (_, index) => this.#newClient(index));
    if (onClient) this.#clients.forEach(onClient);
    for (const { type, client: index, options, hasCodec } of world.mix.types) {
      const client = this.#clients[index];
      const codec = hasCodec ? codecFor(this) : undefined;
      const definition = { type, ...options, codec, ...(type !== 'memory' && { store }) };
      const host =
        type === 'rows'
          ? new sdk.DurableShards(client, { ...definition, ...handlers.forRows() })
          : new sdk.Entities(client, { ...definition, ...handlers.forEntities(type) });
      this.types.set(type, { host, client, options });
    }
  }

  #newClient(index) {
    const { world } = this;
    const onError = (error) => {
      const bug = [error, error?.cause].find(
        (each) => each instanceof ReferenceError || each instanceof TypeError,
      );
      if (bug) world.kernel.end({ error: bug });
      world.trace?.(`${this.name} client ${index}: ${error.message}`);
    };
    const client = new this.sdk.ShardSetClient({ url: 'http://sidecar.invalid', onError });
    client.http.open = (request) => this.open(request);
    return client;
  }
}
