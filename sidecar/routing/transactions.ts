// How a set with `spec.state` takes part in the delivery of a call. What is behind it is loaded only for such a set.
import type { HttpResponse } from '../transport/messages.js';
import type { Call } from './call.js';

/** What tells a repeat of a call with an Idempotency-Key from any other call. */
export interface CallIdentity {
  id: string;
  fingerprint: string;
}

export interface DeliveredCall {
  call: Call;
  key: string;
  shard: number;
  token: string;
  identity: CallIdentity | undefined;
}

/** What a call stages, from before it is sent to the app until its response may leave. */
export interface CallTransaction {
  /** Resolves to the stored response, if the call is a repeat of one that has committed. Absent if there is nothing to wait for. */
  prepare(): Promise<HttpResponse | undefined> | undefined;
  /** Commits if the response says so, and resolves to the response that may leave. If it throws, that has been discarded. */
  finish(response: HttpResponse): Promise<HttpResponse>;
  /** Drops whatever has not committed. */
  end(): void;
}

export interface StateHooks {
  /** Returns nothing if the set has no state. */
  begin(delivered: DeliveredCall): CallTransaction | undefined;
  /** The routed call that has this token, while it can stage writes. */
  callOf(token: string | undefined): Call | undefined;
  /** Answers a request to /v1/state or /v1/alarms. */
  serve(call: Call): Promise<HttpResponse>;
}
