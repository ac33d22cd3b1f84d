import type { IncomingMessage, ServerResponse } from 'node:http';
import { Problem } from '../../core/errors.js';
import { isValidText, MAX_HELD_BODY_BYTES, MAX_KEY_BYTES } from '../../core/limits.js';
import type { SendOptions, ShardSetClient } from '../client.js';
import { errorFrom } from '../error.js';
import { backOff, nextTurn } from '../pause.js';
import { untilKnown } from '../repeat.js';
import { Refused, type Envelope } from './activation.js';
import type { Cell } from './cell.js';
import { Courier } from './courier.js';
import type { EntityDefinition } from './definition.js';
import { LocalLayout } from './local-layout.js';
import { ShardHost, type Layout } from './shard-host.js';
import { checkType, problemOf, readMessage, replyOf, writeFailure, writeJson } from './wire.js';

const DEFAULT_MAX_ACTIVE = 100_000;
/** A call can overtake the event that announces its shard. */
const ACQUIRE_WAITS = 5;

/** Hosts the entities of one type whose keys this pod owns, and sends messages to any of them. */
export class Entities<State, Message, Reply> {
  /** Messages arrive here, on the app's own port. */
  readonly path: string;
  private readonly hosts = new Map<number, ShardHost<State, Message, Reply>>();
  /** Least recently used first. */
  private readonly active = new Set<Cell<State, Message, Reply>>();
  private layout: { epoch: number; read: Promise<Layout> } | undefined;
  private readonly local: LocalLayout;
  private readonly courier: Courier;

  constructor(
    private readonly client: ShardSetClient,
    private readonly definition: EntityDefinition<State, Message, Reply>,
  ) {
    const { type, remember, store, idleMs = 1, maxActive = 1 } = definition;
    checkType(type);
    if (remember && !store) throw new TypeError('remembered entities need a store');
    if (!(idleMs > 0 && idleMs < 2 ** 31 && maxActive >= 1))
      throw new RangeError('idleMs must be from 1 to 2^31 - 1, and maxActive at least 1');
    this.path = `/entities/${type}`;
    this.courier = new Courier(client, `${this.path}/batch`);
    this.local = new LocalLayout(client, () => this.hosts.keys().next().value);
    client.onShard(async (shard, signal, grant) => {
      const layout = (): Promise<Layout> => this.layoutAt(grant.epoch);
      const host = new ShardHost({
        client,
        definition,
        shard,
        signal,
        grant,
        layout,
        onCellGone: (cell) => this.active.delete(cell),
      });
      this.local.onGrant(grant.epoch);
      this.hosts.set(shard, host);
      await host.run();
      this.hosts.delete(shard);
    });
  }

  /**
   * Sends a message to the key's entity, on whichever pod it lives. With an idempotency key and a store,
   * it tries again until the outcome is known, and the message takes effect once.
   */
  async ask(
    key: string,
    message: Message,
    options: Pick<SendOptions, 'idempotencyKey' | 'signal'> = {},
  ): Promise<Reply> {
    if (this.definition.direct && options.idempotencyKey === undefined && !options.signal) {
      const answered = await this.askDirectly(key, JSON.stringify(message ?? null));
      if (answered) return answered.reply as Reply;
    }
    const isRepeatable = options.idempotencyKey !== undefined && this.definition.store !== undefined;
    const once = async (): Promise<Reply> =>
      replyOf<Reply>(
        await this.client.send(key, this.path, { ...options, json: message ?? null }),
        this.path,
      );
    return isRepeatable ? untilKnown(once, options.signal) : once();
  }

  /** Answers the request if it is a message for these entities, and returns whether it was. */
  handle(request: IncomingMessage, response: ServerResponse): boolean {
    const path = request.url?.split('?')[0];
    if (path !== this.path && path !== `${this.path}/batch`) return false;
    (path === this.path ? this.receive(request, response) : this.receiveBatch(request, response)).then(
      (json) => writeJson(response, 200, json),
      (error: unknown) => writeFailure(response, error),
    );
    return true;
  }

  private async receive(request: IncomingMessage, response: ServerResponse): Promise<string> {
    const { key, shard, epoch, ...envelope } = await readMessage<Message>(request);
    for (let waits = 1; this.hosts.get(shard)?.epoch !== epoch && waits <= ACQUIRE_WAITS; waits++)
      await backOff(waits, 50);
    const host = this.hosts.get(shard);
    if (host?.epoch !== epoch) throw new Refused();
    return this.deliver(host, key, envelope, () => response.destroyed);
  }

  /** Each message is handled only if its own shard is open here. The sidecar has vouched for the first alone. */
  private async receiveBatch(request: IncomingMessage, response: ServerResponse): Promise<string> {
    const { message: parcels } = await readMessage<[string, Message][]>(request);
    if (
      !Array.isArray(parcels) ||
      !parcels.every((parcel) => Array.isArray(parcel) && typeof parcel[0] === 'string')
    )
      throw new Problem('bad_request', 'a batch is a list of [key, message]');
    const receipts = parcels.map(async ([key, message]) => {
      const host = this.hostOf(key);
      try {
        return host
          ? `{"reply":${await this.deliver(host, key, { message }, () => response.destroyed)}}`
          : 'null';
      } catch (error) {
        return error instanceof Refused ? 'null' : JSON.stringify({ problem: problemOf(error).body });
      }
    });
    return `[${(await Promise.all(receipts)).join()}]`;
  }

  /** Resolves to nothing if the message was not handled. The plain way then also gives the errors for bad input. */
  private async askDirectly(key: string, json: string): Promise<{ reply: unknown } | undefined> {
    if (!isValidText(key, MAX_KEY_BYTES) || json.length * 3 > MAX_HELD_BODY_BYTES) return undefined;
    const host = this.hostOf(key);
    if (!host) return this.courier.send(key, json);
    // Callers that only ever reach local entities must not keep the sidecar's heartbeats from being read.
    await nextTurn();
    try {
      return {
        reply: JSON.parse(await this.deliver(host, key, { message: JSON.parse(json) as Message })) as unknown,
      };
    } catch (error) {
      if (error instanceof Refused) return undefined;
      throw errorFrom(problemOf(error).body);
    }
  }

  private hostOf(key: string): ShardHost<State, Message, Reply> | undefined {
    const host = isValidText(key, MAX_KEY_BYTES) ? this.hosts.get(this.local.shardOf(key) ?? -1) : undefined;
    return host?.isOpen ? host : undefined;
  }

  private deliver(
    host: ShardHost<State, Message, Reply>,
    key: string,
    envelope: Envelope<Message>,
    hungUp?: () => boolean,
  ): Promise<string> {
    if (!host.isOpen) throw new Refused();
    const cell = host.cellFor(key);
    const reply = cell.deliver(envelope, hungUp);
    if (!this.definition.remember) this.touch(cell);
    return reply;
  }

  private touch(cell: Cell<State, Message, Reply>): void {
    this.active.delete(cell);
    this.active.add(cell);
    for (const oldest of this.active) {
      if (this.active.size <= (this.definition.maxActive ?? DEFAULT_MAX_ACTIVE)) return;
      this.active.delete(oldest);
      oldest.requestStop('evicted');
    }
  }

  /** Shards granted together share one read. */
  private layoutAt(epoch: number): Promise<Layout> {
    if (this.layout?.epoch === epoch) return this.layout.read;
    const read = this.client.assignments().then(({ set, shards, hash }) => ({ set, shards, hash }));
    read.catch(() => (this.layout = undefined));
    this.layout = { epoch, read };
    return read;
  }
}
