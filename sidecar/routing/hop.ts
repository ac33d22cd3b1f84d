import { Problem } from '../../core/errors.js';
import { HEADER, headerValue, type RawHeaders } from '../../core/routing/headers.js';
import type { Cancel } from '../../runtime/cancel.js';
import type { Head } from './answer.js';
import { NotDelivered, NotTakenByApp } from './call.js';
import type { Address, Upstream } from './upstream.js';

export const CONNECT_TIMEOUT_MS = 2000;

export interface Hop {
  upstream: Upstream;
  address: Address;
  path: string;
  /** Added to the caller's own. */
  headers: RawHeaders;
  isPeer: boolean;
  /** The longest silence before the answer's head. 0 waits for as long as the connection lasts. */
  silenceMs: number;
  /** Any of them ends the call. */
  cancels: readonly Cancel[];
}

/** The other end could not be connected to. */
export class Unreachable extends NotDelivered {}

export function isCancelled({ cancels }: Pick<Hop, 'cancels'>): boolean {
  return cancels.some(({ aborted }) => aborted);
}

export function whyCancelled({ cancels }: Hop): string {
  const reason = cancels.find(({ aborted }) => aborted)?.reason;
  return reason instanceof Problem ? reason.message : 'the call was cancelled';
}

/** A call is NotDelivered only when that is certain, and of unknown outcome once a byte may have left. */
export function failureOf(hop: Hop, wasConnected: boolean, reason: string): Error {
  if (wasConnected) return new Problem('outcome_unknown', `the call was sent, and then: ${reason}`);
  return new (isCancelled(hop) ? NotDelivered : Unreachable)(reason);
}

export function faultIn({ rawHeaders, statusCode = 0 }: Head, { isPeer }: Hop): Error | undefined {
  if (isPeer && headerValue(rawHeaders, HEADER.podUid) === undefined) {
    const detail = `what answered ${statusCode} at the peer's address is not a sidecar`;
    // A service mesh answers 5xx for a peer that broke off, and the peer's app may have had the call by then.
    return statusCode >= 500 ? new Problem('outcome_unknown', detail) : new Unreachable(detail);
  }
  const reason = headerValue(rawHeaders, HEADER.refused);
  if (reason === undefined) return undefined;
  return isPeer ? new NotDelivered(reason) : new NotTakenByApp('the app refused the call');
}
