import { MAX_HELD_BODY_BYTES } from '../../core/limits.js';
import { HEADER } from '../../core/http/headers.js';
import { AlarmScheduler, type HeldShards } from '../../store/alarms/scheduler.js';
import { CallContext, contextFor } from '../call-context.js';
import type { SendOptions, ShardSetClient } from '../client.js';
import { Endpoint } from '../host/endpoint.js';
import type { Exchange } from '../host/exchange.js';
import { serveProbe, isProbe, noteAsk } from '../host/probes.js';
import { checkDefinition, ShardHost } from '../host/shard-host.js';
import { readMessage, writeReply } from '../host/wire.js';
import { untilKnown } from '../repeat.js';
import { serveTransfer, isTransfer } from '../transfer/routes.js';
import { BatchServer, type DeliverUnrouted } from './batch-server.js';
import type { EntityDefinition } from './definition.js';
import { EntityShard } from './entity-shard.js';
import type { EntityType } from './home.js';
import { MessageReplays } from './replays.js';
import { Residents } from './residents.js';
import { Sender } from './sender.js';

const DEFAULT_IDLE_MS = 120_000;

/** Hosts the entities of one type whose keys this pod owns, and sends messages to any of them. */
export class Entities<State, Message, Reply> extends Endpoint {
  private readonly host: ShardHost<EntityShard<State, Message, Reply>>;
  private readonly sender: Sender<Message>;
  private readonly batches: BatchServer<Message>;

  constructor(
    private readonly client: ShardSetClient,
    private readonly definition: EntityDefinition<State, Message, Reply>,
  ) {
    super(`/entities/${definition.type}`);
    const { remember, store, codec, direct = false, idleMs = DEFAULT_IDLE_MS, maxActive = 1 } = definition;
    const timeoutMs = checkDefinition(definition);
    if (remember && !store) throw new TypeError('remembered entities need a store');
    if (!(idleMs > 0 && idleMs < 2 ** 31 && maxActive >= 1))
      throw new RangeError('idleMs must be from 1 to 2^31 - 1, and maxActive at least 1');

    const { hosting } = client;
    if (!store) hosting.moving.addType(definition.type, codec);
    const isLocal = (key: string): boolean => this.takingUnrouted(key) !== undefined;
    const alarms = new AlarmScheduler(store?.alarmIndex, {
      fire: (key, onLoaded) => this.takingUnrouted(key)?.fire(key, onLoaded),
      held: () => this.heldShards(),
      isOwn: isLocal,
      now: () => hosting.now(),
      onError: hosting.onError,
    });
    const type: EntityType<State, Message, Reply> = {
      definition,
      timeoutMs,
      replays: new MessageReplays(!store),
      alarms,
      residents: new Residents(definition.maxActive),
      idleMs,
      withAlarms: 0,
    };
    this.host = new ShardHost(hosting, {
      path: this.path,
      scope: definition.type,
      codec,
      serve(shard, open) {
        if (!store && hosting.moving.isInherited(shard.handlers))
          return hosting.startAgain(shard.handlers.signal);
        const entities = new EntityShard(shard, type);
        return entities.serve(() => {
          open(entities);
          alarms.scanSoon();
        });
      },
    });
    const isServing = (number: number): boolean =>
      this.host.open.some(({ shard }) => shard.handlers.shard === number);
    hosting.alarmHosts.add({ alarms, isServing });
    const deliver: DeliverUnrouted<Message> = (key, envelope, hasHungUp) => {
      const entities = this.takingUnrouted(key);
      return entities?.shard.track(key, entities.deliver(key, envelope, hasHungUp));
    };
    this.sender = new Sender({ hosting, path: this.path, direct, isLocal, deliver });
    this.batches = new BatchServer(deliver);
  }

  /**
   * Sends a message to the key's entity, on whichever pod it lives. With an idempotency key and a store,
   * it tries again until the outcome is known, and the message takes effect once.
   */
  async ask(
    key: string,
    message: Message,
    { idempotencyKey, signal, chain }: Pick<SendOptions, 'idempotencyKey' | 'signal' | 'chain'> = {},
  ): Promise<Reply> {
    const [json, context] = [JSON.stringify(message) ?? 'null', contextFor(chain)];
    const sender = CallContext.currentSender ?? context?.sender;
    const once = (retryUntilMs?: number): Promise<unknown> =>
      this.sender.ask(key, json, { idempotencyKey, signal, context, sender, retryUntilMs });
    const isRepeatable = idempotencyKey !== undefined && this.definition.store !== undefined;
    const target = { hosting: this.client.hosting, path: this.path, key };
    return (await noteAsk(context, target, isRepeatable ? untilKnown(once, signal) : once())) as Reply;
  }

  protected override accepts(exchange: Exchange): boolean {
    if (isTransfer(exchange)) return this.client.hosting.moving.hasTypes;
    const { path } = exchange;
    return path === this.path || path === `${this.path}/batch`;
  }

  protected async serve(exchange: Exchange): Promise<void> {
    const { host } = this;
    if (isTransfer(exchange)) return serveTransfer(exchange, this.client.hosting);
    host.role.noteCall();
    if (exchange.path !== this.path) return this.batches.serveWhole(exchange);
    if (exchange.header(HEADER.member) !== undefined) return this.batches.serve(exchange);
    if (isProbe(exchange))
      return serveProbe(exchange, ({ key, shard, epoch }) =>
        [host.serverAt(shard, epoch)?.runningFor(key) ?? []].flat(),
      );
    const { key, shard, epoch, envelope } = await readMessage<Message>(exchange, MAX_HELD_BODY_BYTES);
    const entities = await host.whenOpen(shard, epoch);
    const reply = entities.deliver(key, envelope, () => exchange.hasHungUp);
    writeReply(exchange, await entities.shard.trackRouted(reply));
  }

  /** Leaves out those in a handoff, whose alarms can wait for the next owner. */
  private heldShards(): HeldShards | undefined {
    const held = this.host.open.map(({ shard }) => shard).filter(({ handlers }) => !handlers.isClosing);
    const scope = held.at(-1)?.scope;
    return scope && { ...scope, shards: held.map(({ handlers }) => handlers.shard) };
  }

  /** Once a handoff has begun, every message goes through the sidecar, which knows which ones it still needs. */
  private takingUnrouted(key: string): EntityShard<State, Message, Reply> | undefined {
    const entities = this.host.serverOf(key);
    return entities?.shard.handlers.isClosing ? undefined : entities;
  }
}
