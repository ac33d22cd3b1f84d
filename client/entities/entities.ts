import type { IncomingMessage, ServerResponse } from 'node:http';
import type { SendOptions, ShardSetClient } from '../client.js';
import { backOff } from '../pause.js';
import { untilKnown } from '../repeat.js';
import { Refused } from './activation.js';
import type { Cell } from './cell.js';
import type { EntityDefinition } from './definition.js';
import { ShardHost, type Layout } from './shard-host.js';
import { checkType, readMessage, replyOf, writeFailure, writeJson } from './wire.js';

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
    if (request.url?.split('?')[0] !== this.path) return false;
    this.receive(request, response).then(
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
    const cell = host.cellFor(key);
    const reply = cell.deliver(envelope, () => response.destroyed);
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
