import { Problem } from '../../core/errors.js';
import { isValidText, MAX_HELD_BODY_BYTES, MAX_KEY_BYTES } from '../../core/limits.js';
import { NO_CHAIN, parseChain } from '../../core/routing/chain.js';
import type { Exchange } from '../host/exchange.js';
import {
  failureOf,
  readJson,
  readMessage,
  Refused,
  repeatOf,
  writeReply,
  type Envelope,
  type FailureBody,
} from '../host/wire.js';
import { PING_MS } from '../http.js';
import { paced } from '../pace.js';
import { inTrace, traceFrom, type Trace } from '../trace.js';

export const MAX_BATCH_MESSAGES = 256;
const RECEIPTS_TYPE = 'application/x-ndjson';
/** A drain waits for the response to begin, so it begins within this time even if no receipt is ready. */
const BEGIN_WITHIN_MS = 100;

/** One line of the response. With neither a reply nor a failure, the message was not handled. */
export type Receipt =
  | { index: number }
  | { index: number; reply: unknown }
  | { index: number; failure: FailureBody };

interface BatchBody {
  id: string;
  /** An SDK of 0.2.0 sends no trace, and ignores one. */
  messages?: [
    key: string,
    json: string,
    idempotencyKey: string | null,
    chain: string,
    trace?: Trace | null,
  ][];
  /** The index of a message in an earlier call with this id, whose sender has left. */
  cancel?: number;
}

/** For a message that no sidecar has routed. It returns nothing unless the key's shard is open here. */
export type DeliverUnrouted<Message> = (
  key: string,
  envelope: Envelope<Message>,
  hasHungUp: () => boolean,
) => Promise<string> | undefined;

/** Answers the batches of other pods' SDKs. */
export class BatchServer<Message> {
  /** By the id of each open batch: the messages that were cancelled. */
  private readonly cancelled = new Map<string, Set<number>>();

  constructor(private readonly deliver: DeliverUnrouted<Message>) {}

  async serve(exchange: Exchange): Promise<void> {
    if (exchange.method !== 'POST') throw new Problem('bad_request', 'a batch must be a POST');
    const { value } = await readJson<BatchBody | null>(exchange, MAX_HELD_BODY_BYTES);
    if (typeof value?.cancel === 'number') {
      this.cancelled.get(value.id)?.add(value.cancel % MAX_BATCH_MESSAGES);
      return writeReply(exchange, '{}');
    }
    await paced(() => this.deliverAll(exchange, value), 'new');
  }

  /** In one step, so that a shard which closes refuses either all of a key's messages or none. */
  private deliverAll(exchange: Exchange, value: BatchBody | null): void {
    // All are read before any is handled, so that an error means that none was.
    const messages = readBatch<Message>(value);
    const [id, cancelled] = [value?.id ?? '', new Set<number>()];
    this.cancelled.set(id, cancelled);
    const receipts = new Receipts(exchange, messages.length, () => this.cancelled.delete(id));
    for (const [index, { key, envelope }] of messages.entries()) {
      const hasHungUp = (): boolean => cancelled.has(index) || exchange.hasHungUp;
      const reply = inTrace(envelope.trace, () => this.deliver(key, envelope, hasHungUp));
      if (!reply) receipts.add(`{"index":${index}}`);
      reply?.then(
        // A store may give JSON back with line breaks.
        (json) => receipts.add(`{"index":${index},"reply":${json.replaceAll('\n', ' ')}}`),
        (error: unknown) =>
          receipts.add(
            JSON.stringify(error instanceof Refused ? { index } : { index, failure: failureOf(error) }),
          ),
      );
    }
  }

  /** The batch of an SDK of 0.1.0 with `direct`: `[key, message]` pairs, routed by the first, and answered together. */
  async serveWhole(exchange: Exchange): Promise<void> {
    const { message: pairs } = (await readMessage<[string, Message][]>(exchange, MAX_HELD_BODY_BYTES))
      .envelope;
    if (!Array.isArray(pairs) || !pairs.every((pair) => Array.isArray(pair) && typeof pair[0] === 'string'))
      throw new Problem('bad_request', 'a batch is a list of [key, message]');
    const receipts = pairs.map(async ([key, message]) => {
      try {
        const isValid = isValidText(key, MAX_KEY_BYTES);
        const json = isValid
          ? await this.deliver(key, { message, callers: NO_CHAIN }, () => exchange.hasHungUp)
          : undefined;
        return json === undefined ? 'null' : `{"reply":${json}}`;
      } catch (error) {
        return error instanceof Refused ? 'null' : JSON.stringify({ problem: failureOf(error) });
      }
    });
    writeReply(exchange, `[${(await Promise.all(receipts)).join()}]`);
  }
}

function readBatch<Message>(body: BatchBody | null): { key: string; envelope: Envelope<Message> }[] {
  try {
    if (typeof body?.id === 'string' && body.messages && body.messages.length <= MAX_BATCH_MESSAGES) {
      return body.messages.map(([key, json, idempotencyKey, chain, trace]) => {
        if (typeof key !== 'string' || !isValidText(key, MAX_KEY_BYTES)) throw new TypeError();
        const message = JSON.parse(json) as Message;
        return {
          key,
          envelope: {
            message,
            repeat: repeatOf(idempotencyKey ?? undefined, json),
            callers: parseChain(chain),
            trace: trace ? traceFrom((name) => trace[name]) : undefined,
          },
        };
      });
    }
  } catch {
    // Reported below.
  }
  throw new Problem(
    'bad_request',
    `a batch has an id, and up to ${MAX_BATCH_MESSAGES} messages as [key, JSON, idempotency key, chain]`,
  );
}

/**
 * Writes the receipts of each turn of the event loop together. If all are ready at once, it sends a whole
 * response, which is cheaper.
 */
class Receipts {
  private unsent = '';
  private isScheduled = false;
  private readonly beginning = setTimeout(() => {
    if (!this.isScheduled) this.flush();
  }, BEGIN_WITHIN_MS);
  private ping: NodeJS.Timeout | undefined;

  constructor(
    private readonly exchange: Exchange,
    private missing: number,
    private readonly onEnd: () => void,
  ) {}

  add(line: string): void {
    this.unsent += `${line}\n`;
    this.missing--;
    if (!this.isScheduled) setImmediate(() => this.flush());
    this.isScheduled = true;
  }

  private flush(): void {
    const { exchange, unsent, ping } = this;
    this.unsent = '';
    this.isScheduled = false;
    clearTimeout(this.beginning);
    if (this.missing === 0) {
      clearInterval(ping);
      this.onEnd();
      return ping ? exchange.end(unsent) : exchange.respond(200, { 'content-type': RECEIPTS_TYPE }, unsent);
    }
    if (!ping) {
      exchange.begin(RECEIPTS_TYPE);
      this.ping = setInterval(() => exchange.write('\n'), PING_MS);
    }
    if (unsent !== '') exchange.write(unsent);
  }
}
