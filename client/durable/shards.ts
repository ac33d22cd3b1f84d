import type { IncomingMessage, ServerResponse } from 'node:http';
import type { ProblemBody } from '../../core/errors.js';
import { shardOf } from '../../core/keys/hash.js';
import { MAX_SHARD_MESSAGE_BYTES } from '../../core/limits.js';
import type { ShardSetClient } from '../client.js';
import { Refused } from '../entities/activation.js';
import type { Layout } from '../entities/shard-host.js';
import { checkType, readMessage, replyOf, writeFailure, writeJson } from '../entities/wire.js';
import { errorFrom, ShardSetError } from '../error.js';
import { backOff } from '../pause.js';
import { untilKnown } from '../repeat.js';
import type { ShardGrant } from '../shard-run.js';
import { Committer } from './committer.js';
import type { DurableDefinition } from './definition.js';
import { DurableHost } from './host.js';
import { ShardLife } from './life.js';

/** How long a routed call waits for its shard to be loaded, before the sidecar is asked to route it again. */
const OPENING_WAIT_MS = 1000;
/** Under the silence after which the SDK gives a connection up. */
const WAIT_PING_MS = 30_000;

export interface AskOptions {
  /** The message is safe to handle twice, so it is sent again for up to 60 s until its outcome is known. */
  repeatable?: boolean;
  signal?: AbortSignal;
}

/** Keeps the state of each shard that this pod owns in memory, and commits its changes in batches, under the fence. */
export class DurableShards<State, Message, Reply> {
  /** Messages arrive here, on the app's own port. */
  readonly path: string;
  private readonly hosts = new Map<number, DurableHost<State, Message, Reply>>();
  private prepared: { epoch: number; result: Promise<{ layout: Layout; committer: Committer }> } | undefined;
  private layout: Layout | undefined;
  private committer: Committer | undefined;

  constructor(
    private readonly client: ShardSetClient,
    private readonly definition: DurableDefinition<State, Message, Reply>,
  ) {
    checkType(definition.type);
    this.path = `/shards/${definition.type}`;
    client.onShard(async (shard, signal, grant) => {
      // A life that failed is followed by another at once. Only a failure to load one backs off, in `onShard`.
      while (await this.live(shard, signal, grant)) await backOff(1, Infinity, signal);
    });
  }

  /** The states of the shards that are open here, to read from. */
  states(): State[] {
    return [...this.hosts.values()].filter(({ isOpen }) => isOpen).map(({ state }) => state);
  }

  /** The state of the key's shard, if it is open here. It may hold changes that are not durable yet. */
  localState(key: string): State | undefined {
    return this.localHost(key)?.state;
  }

  /** Whether a call for the key would be served in this process, with no hop. */
  isLocal(key: string): boolean {
    return this.localHost(key) !== undefined;
  }

  /** Sends a message to the key's shard, on whichever pod it is. Its `receive` should not wait for long. */
  ask(key: string, message: Message, { repeatable = false, signal }: AskOptions = {}): Promise<Reply> {
    const once = async (): Promise<Reply> => {
      const answered = await this.askLocally(key, message);
      if (answered) return answered.reply;
      return replyOf<Reply>(
        await this.client.send(key, this.path, { json: message ?? null, signal }),
        this.path,
      );
    };
    return repeatable ? untilKnown(once, signal) : once();
  }

  /**
   * For a message whose `receive` waits for something. It holds up no handoff: it is cut off, and sent again to
   * the next owner, so it must be safe to handle twice. It ends with a reply, or by throwing the signal's reason.
   */
  async wait(key: string, message: Message, signal: AbortSignal): Promise<Reply> {
    for (let failures = 1; ; failures++) {
      signal.throwIfAborted();
      const startedAtMs = performance.now();
      try {
        const answered =
          (await this.askLocally(key, message, signal)) ?? (await this.waitRemotely(key, message, signal));
        if (answered) return answered.reply;
      } catch (error) {
        if (
          !(error instanceof ShardSetError) ||
          (error.class === 'permanent' && error.code !== 'outcome_unknown')
        )
          throw error;
      }
      if (performance.now() - startedAtMs > OPENING_WAIT_MS) failures = 1;
      await backOff(failures, 1000, signal);
    }
  }

  /** Answers the request if it is a message for these shards, and returns whether it was. */
  handle(request: IncomingMessage, response: ServerResponse): boolean {
    const waits = request.url === `${this.path}?wait`;
    if (!waits && request.url !== this.path) return false;
    this.receive(request, response, waits).catch((error: unknown) => writeFailure(response, error));
    return true;
  }

  private localHost(key: string): DurableHost<State, Message, Reply> | undefined {
    const host = this.layout && this.hosts.get(shardOf(key, this.layout.shards, this.layout.hash));
    return host?.isOpen ? host : undefined;
  }

  /** Through JSON, so that neither side can tell a local call from a routed one. */
  private async askLocally(
    key: string,
    message: Message,
    gone?: AbortSignal,
  ): Promise<{ reply: Reply } | undefined> {
    try {
      const json = await this.localHost(key)?.call(
        key,
        JSON.parse(JSON.stringify(message ?? null)) as Message,
        gone,
      );
      return json === undefined ? undefined : { reply: JSON.parse(json) as Reply };
    } catch (error) {
      gone?.throwIfAborted();
      if (error instanceof Refused) return undefined;
      const hasMoved = error instanceof ShardSetError && error.code === 'not_owner';
      throw hasMoved ? new ShardSetError('outcome_unknown', 'the shard moved meanwhile') : error;
    }
  }

  private async waitRemotely(
    key: string,
    message: Message,
    signal: AbortSignal,
  ): Promise<{ reply: Reply } | undefined> {
    const answer = await this.client.send(key, `${this.path}?wait`, { json: message ?? null, signal });
    if (!answer.ok) return { reply: replyOf<Reply>(answer, this.path) };
    const [, event, json = ''] = /event: (reply|failure)\ndata: ([^\n]*)\n\n$/.exec(answer.text()) ?? [];
    if (event === 'failure') throw errorFrom(JSON.parse(json) as ProblemBody);
    return event ? { reply: JSON.parse(json) as Reply } : undefined;
  }

  private async receive(request: IncomingMessage, response: ServerResponse, waits: boolean): Promise<void> {
    const { key, shard, epoch, message } = await readMessage<Message>(request, MAX_SHARD_MESSAGE_BYTES);
    // A call can overtake the event that announces its shard, or come while the shard is loading.
    const giveUpAtMs = performance.now() + OPENING_WAIT_MS;
    let host = this.hosts.get(shard);
    for (let waits = 1; host?.life.epoch !== epoch || !host.isOpen; host = this.hosts.get(shard)) {
      if (performance.now() >= giveUpAtMs) throw new Refused();
      await backOff(waits++, 10);
    }
    if (!waits) return writeJson(response, 200, await host.call(key, message));

    // The sidecar closes an event stream as soon as a handoff begins, and would wait for any other answer.
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
    const gone = new AbortController();
    const ping = setInterval(() => response.write(':\n\n'), WAIT_PING_MS);
    if (response.destroyed) gone.abort();
    response.once('close', () => gone.abort());
    try {
      response.end(`event: reply\ndata: ${await host.call(key, message, gone.signal)}\n\n`);
    } catch (error) {
      const isFailure = error instanceof ShardSetError && error.code === 'entity_failed';
      response.end(
        isFailure
          ? `event: failure\ndata: ${JSON.stringify({ code: error.code, detail: error.message })}\n\n`
          : '',
      );
    } finally {
      clearInterval(ping);
    }
  }

  /** Resolves to whether the shard is to be loaded again. */
  private async live(shard: number, signal: AbortSignal, grant: ShardGrant): Promise<boolean> {
    if (signal.aborted) return false;
    const { client, definition } = this;
    const { store } = definition;
    const [{ layout, committer }, { epoch, sequence }] = await Promise.all([
      this.prepare(grant.epoch),
      client.token({ shard }),
    ]);
    if (epoch !== grant.epoch) return false;
    const claim = { set: layout.set, scope: `shards/${definition.type}`, shard, epoch, sequence };
    // The claim waits for any commit that is in doubt, and stops any later one. So the rows are then final.
    await store.claim(claim);
    if (signal.aborted) return false;

    const life = new ShardLife(claim, store, committer.table, (due) => committer.add(due));
    const close = (): void => life.close();
    const lose = (): void => life.fail(new ShardSetError('not_owner', `shard ${shard} was lost`));
    signal.addEventListener('abort', close);
    grant.lost.addEventListener('abort', lose);
    try {
      const host = await committer.table.load(shard).then(async (rows) =>
        // A state that opened after its signal would never stop its timers.
        life.signal.aborted
          ? undefined
          : new DurableHost(definition, life, await definition.open(life, rows), grant, client.onError),
      );
      if (!host) return false;
      this.hosts.set(shard, host);
      await host.run().catch((error: unknown) => grant.lost.aborted || client.onError(error));
      return !signal.aborted;
    } finally {
      lose();
      this.hosts.delete(shard);
      signal.removeEventListener('abort', close);
      grant.lost.removeEventListener('abort', lose);
    }
  }

  /** Shards granted together share one look at the layout, which a set that is created again may change. */
  private prepare(epoch: number): Promise<{ layout: Layout; committer: Committer }> {
    if (this.prepared?.epoch === epoch) return this.prepared.result;
    const { store, type } = this.definition;
    const result = this.client.assignments().then(async ({ set, shards, hash }) => {
      const table = await store.rows({ set, scope: `shards/${type}`, layout: `${hash}/${shards}` });
      return {
        layout: (this.layout = { set, shards, hash }),
        committer: (this.committer ??= new Committer(table)),
      };
    });
    result.catch(() => (this.prepared = undefined));
    this.prepared = { epoch, result };
    return result;
  }
}
