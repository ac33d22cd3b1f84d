import type { AsyncResource } from 'node:async_hooks';
import { isValidText, MAX_HELD_BODY_BYTES, MAX_KEY_BYTES } from '../../core/limits.js';
import { NO_CHAIN, type Chain } from '../../core/routing/chain.js';
import { currentScope, currentTrace, type CallContext } from '../call-context.js';
import { ShardSetError } from '../error.js';
import { Refused } from '../host/wire.js';
import type { Trace } from '../trace.js';
import type { BatchItem } from './batch-client.js';

/**
 * What a header carries unchanged. A message with any other key is routed, since a batch would read that key
 * differently.
 */
const PLAIN_IDEMPOTENCY_KEY = /^[!-~]([ -~]{0,254}[!-~])?$/;

export interface OutgoingOptions {
  idempotencyKey?: string;
  signal?: AbortSignal;
  context: CallContext | undefined;
  /** Whose messages it must not overtake. Code outside any handler has no name. */
  sender: string | undefined;
  /** Until then, it is sent again after a failure that may pass. */
  retryUntilMs?: number;
}

/** One asked message, through all its tries. */
export class Outgoing implements BatchItem {
  readonly askedAtMs = performance.now();
  readonly scope: AsyncResource = currentScope();
  readonly trace: Trace | undefined = currentTrace();
  readonly idempotencyKey: string | undefined;
  readonly signal: AbortSignal | undefined;
  chain: Chain = NO_CHAIN;
  cancel: (() => void) | undefined;
  isSettled = false;
  /** The tries that were not merely refused. */
  failures = 0;
  /** Called when the try that is under way has an outcome. */
  onTried: (() => void) | undefined;
  onSettled: (() => void) | undefined;
  private readonly onAbort: (() => void) | undefined;

  constructor(
    readonly key: string,
    readonly json: string,
    readonly options: OutgoingOptions,
    private readonly resolve: (reply: unknown) => void,
    private readonly reject: (error: unknown) => void,
  ) {
    const { signal } = options;
    this.idempotencyKey = options.idempotencyKey;
    this.signal = signal;
    if (!signal) return;
    this.onAbort = () => {
      this.cancel?.();
      this.fail(signal.reason);
    };
    signal.addEventListener('abort', this.onAbort);
  }

  /** A message that is not well formed is routed, so that it is the sidecar which says what is wrong. */
  get isWellFormed(): boolean {
    const { key, json, idempotencyKey } = this;
    return (
      isValidText(key, MAX_KEY_BYTES) &&
      json.length * 3 <= MAX_HELD_BODY_BYTES &&
      (idempotencyKey === undefined || PLAIN_IDEMPOTENCY_KEY.test(idempotencyKey))
    );
  }

  get mayRetry(): boolean {
    const { retryUntilMs } = this.options;
    return retryUntilMs !== undefined && performance.now() < retryUntilMs;
  }

  onReply(reply: unknown): void {
    this.resolve(reply);
    this.settle();
  }

  /** A message that is known not to have been handled keeps its place for its next try. */
  onFailure(error: unknown): void {
    if (error instanceof Refused) return this.endTry();
    const mayPass =
      error instanceof ShardSetError && error.class === 'retryable' && error.code !== 'outcome_unknown';
    if (!mayPass || !this.mayRetry) return this.fail(error);
    this.failures++;
    this.endTry();
  }

  fail(error: unknown): void {
    this.reject(error);
    this.settle();
  }

  private settle(): void {
    const { onSettled } = this;
    this.isSettled = true;
    this.onSettled = undefined;
    if (this.onAbort) this.signal?.removeEventListener('abort', this.onAbort);
    this.endTry();
    onSettled?.();
  }

  private endTry(): void {
    const { onTried } = this;
    this.onTried = undefined;
    this.cancel = undefined;
    onTried?.();
  }
}
