import { isValidText, MAX_KEY_BYTES, MAX_SHARD_MESSAGE_BYTES } from '../../core/limits.js';
import { checkDepth } from '../../core/routing/chain.js';
import { HEADER } from '../../core/http/headers.js';
import { retry } from '../../runtime/retry.js';
import { sleep } from '../../runtime/waiting.js';
import { CallContext, contextFor, currentTrace, outgoingChain } from '../call-context.js';
import type { SendOptions, ShardSetClient } from '../client.js';
import { ShardSetError } from '../error.js';
import { Endpoint } from '../host/endpoint.js';
import type { Exchange } from '../host/exchange.js';
import type { Hosting } from '../host/hosting.js';
import { serveProbe, isProbe, noteAsk } from '../host/probes.js';
import { checkDefinition, OPENING_WAIT_MS, ShardHost } from '../host/shard-host.js';
import {
  errorOf,
  failureOf,
  readMessage,
  Refused,
  replyOf,
  route,
  writeReply,
  type RoutedMessage,
} from '../host/wire.js';
import { isPermanent, untilKnown } from '../repeat.js';
import type { DurableDefinition } from './definition.js';
import { ShardLoader } from './loader.js';
import type { DurableServer } from './server.js';
import { serveWait, replyToWait } from './waits.js';

const WAIT_QUERY = 'wait';
/** An ask with no chain waits this long for a handoff to end. After that, the handoff may be waiting for the asker. */
const HANDOFF_WAIT_MS = 1000;
const MAX_RETRY_DELAY_MS = 1000;

export interface AskOptions extends Pick<SendOptions, 'chain'> {
  /** The message is safe to handle twice, so it is sent again for up to 60 s until its outcome is known. */
  repeatable?: boolean;
  signal?: AbortSignal;
}

/** A call's changes may commit in several batches, so no record of its reply could commit with them all. */
function refuseIdempotencyKey(): never {
  throw new ShardSetError(
    'bad_request',
    'a durable shard takes no Idempotency-Key: put an id in the message, and keep it in a row',
  );
}

/** Keeps the state of each shard that this pod owns in memory, and commits its changes in batches, under the fence. */
export class DurableShards<State, Message, Reply> extends Endpoint {
  private readonly hosting: Hosting;
  private readonly host: ShardHost<DurableServer<State, Message, Reply>>;

  constructor({ hosting }: ShardSetClient, definition: DurableDefinition<State, Message, Reply>) {
    super(`/shards/${definition.type}`);
    const loader = new ShardLoader(definition, checkDefinition(definition));
    this.hosting = hosting;
    this.host = new ShardHost(hosting, {
      path: this.path,
      scope: `shards/${definition.type}`,
      codec: definition.codec,
      serve: (shard, open) => loader.serve(shard, open),
    });
  }

  /** The states of the shards that are open here, to read from. */
  states(): State[] {
    return this.host.open.map(({ state }) => state);
  }

  /** The state of the key's shard, if it is open here. It may hold changes that are not durable yet. */
  localState(key: string): State | undefined {
    return this.host.serverOf(key)?.state;
  }

  /** Whether a call for the key would be served in this process, with no hop. */
  isLocal(key: string): boolean {
    return this.host.serverOf(key) !== undefined;
  }

  /** Sends a message to the key's shard, on whichever pod it is. Its `receive` should not wait for long. */
  async ask(key: string, message: Message, options: AskOptions = {}): Promise<Reply> {
    if ((options as SendOptions).idempotencyKey !== undefined) refuseIdempotencyKey();
    const { hosting, path } = this;
    const { repeatable = false, signal } = options;
    const [json, context] = [JSON.stringify(message) ?? 'null', contextFor(options.chain)];
    const trace = currentTrace();
    const once = async (): Promise<Reply> => {
      const chain = context ? await outgoingChain(context) : [];
      const handlers = this.host.serverOf(key)?.shard.handlers;
      // Once a handoff has begun, the sidecar knows which nested calls it still needs. Others wait for it to end.
      if (handlers?.isClosing && chain.length === 0) await sleep(HANDOFF_WAIT_MS, handlers.signal);
      const mustRoute =
        handlers?.isClosing &&
        (chain.length > 0 || handlers.signal.aborted || performance.now() > handlers.lateAtMs);
      const local = mustRoute ? undefined : await this.askLocally({ key, json, chain, trace });
      if (local) return local.reply;
      return replyOf<Reply>(await route(hosting.http, path, { key, json, chain, signal, trace }), path);
    };
    return noteAsk(context, { hosting, path, key }, repeatable ? untilKnown(once, signal) : once());
  }

  /**
   * For a message whose `receive` waits for something. It holds up no handoff: it is cut off, and sent again to
   * the next owner, so it must be safe to handle twice. It ends with a reply, or by throwing the signal's reason.
   */
  async wait(key: string, message: Message, signal: AbortSignal): Promise<Reply> {
    const { hosting, path } = this;
    const [json, context] = [JSON.stringify(message) ?? 'null', CallContext.current];
    const trace = currentTrace();
    const attempt = async (resetBackoff: () => void): Promise<{ reply: Reply }> => {
      const startedAtMs = performance.now();
      try {
        const chain = context ? await outgoingChain(context) : [];
        const local = await this.askLocally({ key, json, chain, trace }, signal);
        if (local) return local;
        const response = await route(hosting.http, `${path}?${WAIT_QUERY}`, {
          key,
          json,
          chain,
          signal,
          trace,
        });
        return { reply: response.ok ? replyToWait<Reply>(response.text()) : replyOf<Reply>(response, path) };
      } finally {
        if (performance.now() - startedAtMs > OPENING_WAIT_MS) resetBackoff();
      }
    };
    const onFailure = (error: unknown): void => {
      if (!(error instanceof ShardSetError) || isPermanent(error)) throw error;
    };
    const answer = await retry(attempt, { maxDelayMs: MAX_RETRY_DELAY_MS, signal, onFailure });
    if (!answer) throw signal.reason;
    return answer.reply;
  }

  protected async serve(exchange: Exchange): Promise<void> {
    const { host } = this;
    host.role.noteCall();
    if (isProbe(exchange))
      return serveProbe(
        exchange,
        ({ shard, epoch }, asker) => host.serverAt(shard, epoch)?.runningFor(asker) ?? [],
      );
    if (exchange.header(HEADER.idempotencyKey) !== undefined) refuseIdempotencyKey();
    const { key, shard, epoch, envelope } = await readMessage<Message>(exchange, MAX_SHARD_MESSAGE_BYTES);
    const server = await host.whenOpen(shard, epoch);
    if (exchange.query !== WAIT_QUERY)
      return writeReply(exchange, await server.shard.trackRouted(server.call(key, envelope)));
    await serveWait(exchange, (gone) => server.call(key, envelope, gone));
  }

  /** Through JSON, so that neither side can tell a local call from a routed one. */
  private async askLocally(
    { key, json, chain: callers, trace }: RoutedMessage,
    gone?: AbortSignal,
  ): Promise<{ reply: Reply } | undefined> {
    const server = isValidText(key, MAX_KEY_BYTES) ? this.host.serverOf(key) : undefined;
    if (!server) return undefined;
    try {
      checkDepth(callers);
      const call = server.call(key, { message: JSON.parse(json) as Message, callers, trace }, gone);
      return { reply: JSON.parse(await (gone ? call : server.shard.track(key, call))) as Reply };
    } catch (error) {
      gone?.throwIfAborted();
      if (error instanceof Refused) return undefined;
      throw errorOf(failureOf(error));
    }
  }
}
