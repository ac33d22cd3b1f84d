import { isValidText, MAX_HELD_BODY_BYTES, MAX_KEY_BYTES } from '../../core/limits.js';
import { NO_CHAIN, type Chain } from '../../core/routing/chain.js';
import type { CallContext } from '../call-context.js';
import { Refused } from '../host/wire.js';
import type { BatchItem } from './batch-client.js';

/** What a header carries unchanged. Any other is routed, so that it means the same, or gets the same error. */
const PLAIN_IDEMPOTENCY_KEY = /^[!-~]([ -~]{0,254}[!-~])?$/;

export interface OutgoingOptions {
  idempotencyKey?: string;
  signal?: AbortSignal;
  context: CallContext | undefined;
}

/** One asked message, through all its tries. */
export class Outgoing implements BatchItem {
  readonly askedAtMs = performance.now();
  readonly idempotencyKey: string | undefined;
  readonly signal: AbortSignal | undefined;
  readonly context: CallContext | undefined;
  chain: Chain = NO_CHAIN;
  cancel: (() => void) | undefined;
  isSettled = false;
  /** Called when the try that is under way has an outcome. */
  onTried: (() => void) | undefined;
  private readonly onAbort: (() => void) | undefined;

  constructor(
    readonly key: string,
    readonly json: string,
    options: OutgoingOptions,
    private readonly resolve: (reply: unknown) => void,
    private readonly reject: (error: unknown) => void,
  ) {
    const { signal } = options;
    ({ idempotencyKey: this.idempotencyKey, signal: this.signal, context: this.context } = options);
    if (!signal) return;
    this.onAbort = () => {
      this.cancel?.();
      this.onFailure(signal.reason);
    };
    signal.addEventListener('abort', this.onAbort);
  }

  /** The sidecar gives the errors for bad input. */
  get isWellFormed(): boolean {
    const { key, json, idempotencyKey } = this;
    return (
      isValidText(key, MAX_KEY_BYTES) &&
      json.length * 3 <= MAX_HELD_BODY_BYTES &&
      (idempotencyKey === undefined || PLAIN_IDEMPOTENCY_KEY.test(idempotencyKey))
    );
  }

  onReply(reply: unknown): void {
    this.resolve(reply);
    this.endTry(true);
  }

  onFailure(error: unknown): void {
    if (!(error instanceof Refused)) this.reject(error);
    this.endTry(!(error instanceof Refused));
  }

  private endTry(isSettled: boolean): void {
    const { onTried } = this;
    this.isSettled ||= isSettled;
    this.onTried = this.cancel = undefined;
    if (isSettled && this.onAbort) this.signal?.removeEventListener('abort', this.onAbort);
    onTried?.();
  }
}
