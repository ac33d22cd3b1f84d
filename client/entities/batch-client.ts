import type { IncomingMessage } from 'node:http';
import { SMALL_BODY_BYTES } from '../../core/limits.js';
import { readLines } from '../../core/data/lines.js';
import { HEADER } from '../../core/http/headers.js';
import { newId } from '../call-context.js';
import { ShardSetError } from '../error.js';
import type { Hosting } from '../host/hosting.js';
import { errorOf, JSON_TYPE, Refused, type RoutedMessage } from '../host/wire.js';
import { MAX_RESPONSE_BYTES, type Request } from '../http.js';
import { paced } from '../pace.js';
import { MAX_BATCH_MESSAGES, type Receipt } from './batch-server.js';

/** Within what a sidecar takes as a small body, and so within the default limit of `express.json()`. */
const MAX_ITEMS_BYTES = SMALL_BODY_BYTES - 1024;

/** A message on its way. Exactly one of the two is called, and `Refused` means that it was not handled. */
export interface BatchItem extends RoutedMessage {
  onReply(reply: unknown): void;
  onFailure(error: unknown): void;
  /** Set by whoever can still take the message back. */
  cancel: (() => void) | undefined;
}

/** Messages for one pod, sent in one call. Each gets its receipt as soon as it has one. */
export class Batch {
  private readonly id = newId();
  private readonly items: (BatchItem | undefined)[] = [];
  private readonly texts: string[] = [];
  private bytes = 0;

  constructor(
    private readonly hosting: Hosting,
    private readonly path: string,
    private readonly pod: string,
  ) {}

  /** Returns false if there is no room for it. */
  add(item: BatchItem): boolean {
    const { key, json, idempotencyKey, chain, signal, trace } = item;
    if (this.items.length >= MAX_BATCH_MESSAGES || json.length > MAX_ITEMS_BYTES) return false;
    const text = JSON.stringify([key, json, idempotencyKey, chain.join(), ...(trace ? [trace] : [])]);
    const bytes = this.bytes + Buffer.byteLength(text) + 1;
    if (bytes > MAX_ITEMS_BYTES) return false;
    this.bytes = bytes;
    this.texts.push(text);
    const index = this.items.push(item) - 1;
    // If the cancellation fails or comes too late, the message is handled, as a routed one is after a late hang-up.
    if (signal)
      item.cancel = () =>
        void this.hosting.http.call(this.request(`"cancel":${index}`)).catch(() => undefined);
    return true;
  }

  async send(): Promise<void> {
    const { http } = this.hosting;
    if (this.items.length === 0) return;
    let failure: Error | undefined;
    try {
      const response = await http.open(this.request(`"messages":[${this.texts.join()}]`));
      if (response.statusCode === 200) await this.readReceipts(response);
      else failure = this.whyNotTaken(response);
    } catch (error) {
      failure = http.failureOf(error);
    }
    for (const item of this.items)
      item?.onFailure(
        failure ?? new ShardSetError('outcome_unknown', 'the answer had no receipt for the message'),
      );
  }

  private request(fields: string): Request {
    return {
      method: 'POST',
      // The type's own path, since an app may pass on no other. An SDK of 0.1.0 refuses a call there with no key.
      path: `/v1/member/${this.pod}${this.path}`,
      headers: { 'content-type': JSON_TYPE },
      body: `{"id":"${this.id}",${fields}}`,
    };
  }

  private async readReceipts(response: IncomingMessage): Promise<void> {
    for await (const line of readLines(response, MAX_RESPONSE_BYTES))
      await paced(() => this.settle(JSON.parse(line) as Receipt));
  }

  private settle(receipt: Receipt): void {
    const item = this.items[receipt.index];
    if (!item) return;
    this.items[receipt.index] = undefined;
    if ('reply' in receipt) item.onReply(receipt.reply);
    else item.onFailure('failure' in receipt ? errorOf(receipt.failure) : new Refused());
  }

  /** An app that takes a batch answers 200, so only the sidecar can be in doubt. */
  private whyNotTaken(response: IncomingMessage): Error {
    response.on('error', () => undefined).resume();
    const code = response.headers[HEADER.error];
    if (code === 'outcome_unknown' || code === 'internal')
      return new ShardSetError('outcome_unknown', 'the call that carried the message broke off');
    // The pod takes no batches: it has an SDK or a sidecar of 0.1.0, or a server that lets only some requests through.
    if (code === undefined || code === 'bad_request') this.hosting.owners.stopBatching(this.pod);
    return new Refused();
  }
}
