/** The headers that ShardSet gives a meaning, in the lower case in which Node presents them. */
export const HEADER = {
  key: 'shardset-key',
  shard: 'shardset-shard',
  token: 'shardset-token',
  machine: 'shardset-machine',
  admittedToken: 'shardset-admitted-token',
  broadcast: 'shardset-broadcast',
  set: 'shardset-set',
  /** On a response: the call was not acted on, and may be sent again to whoever owns the key. */
  refused: 'shardset-refused',
  /** On a response: it is the stored result of an earlier call with the same Idempotency-Key. */
  replayed: 'shardset-replayed',
  /** On a response: the error's code, when ShardSet made the response and not the app. */
  error: 'shardset-error',
  /** Between a sidecar and its app, a session's id. Between a sidecar and a caller, its handle. */
  session: 'shardset-session',
  /** On a response: the session is over. On a call from the sidecar: why it has ended one. */
  sessionEnd: 'shardset-session-end',
  /** The calls on whose behalf this one is made. The app gets it with a link for the call itself. */
  chain: 'shardset-chain',
  /** On a nested call from the SDK: its kind, as in `NestedCall`. */
  nested: 'shardset-nested',
  /** On a nested call in an ordered set: links from the chains of the calls that are queued behind it. */
  queued: 'shardset-queued',
  /** On a call that is addressed to a member, and not to a key. */
  member: 'shardset-member',
  /** On a call that came in by a front door. */
  ingress: 'shardset-ingress',
  /** On the sidecar's GET, PUT and DELETE of a shard's state. */
  transfer: 'shardset-transfer',
  /** On the response to that PUT: how many parts of the state were lost. The rest is in place. */
  incomplete: 'shardset-incomplete',
  /** On a request about state: `response`, if it is part of the routed call whose token it has. */
  commit: 'shardset-commit',
  /** On the call for an alarm: its name, when it was due, and which try this is. */
  alarm: 'shardset-alarm',
  alarmDue: 'shardset-alarm-due',
  alarmAttempt: 'shardset-alarm-attempt',
  /** On an error of ShardSet's, and on a call that is logged or traced: what its lines and spans have in common. */
  requestId: 'shardset-request-id',
  idempotencyKey: 'idempotency-key',
  // The rest pass only between sidecars.
  peerToken: 'shardset-peer-token',
  memberProof: 'shardset-member-proof',
  /** On a response: the member that vouches. */
  witness: 'shardset-witness',
  podUid: 'shardset-pod-uid',
  epoch: 'shardset-epoch',
  /** On a call from a front door: what it is to a session that the app issues an id for, as in `SessionStep`. */
  sessionStep: 'shardset-session-step',
  /** On a call about offers: all the shards that it is for, as ranges. On its response: it was taken so. */
  shards: 'shardset-shards',
  /** On the response with a shard's records: for how long its state is on offer too. */
  stateMs: 'shardset-state-ms',
  /** On the refusal of a shard's state: why the shard starts cold. */
  startResult: 'shardset-start-result',
  /** The body follows only after the receiver's 100 Continue, so that a refused call can be sent again. */
  awaitsContinue: 'shardset-awaits-continue',
} as const;

const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'transfer-encoding',
  'upgrade',
]);

/** Names and values in turn, as in Node's `rawHeaders`. */
export type RawHeaders = string[];

const LOWER_CASE_BIT = 0x20;

/** Most names of the same length differ in their first letter, which is cheaper to see. */
function isNamed(name: string, lowerCaseName: string): boolean {
  return (
    (name.charCodeAt(0) | LOWER_CASE_BIT) === lowerCaseName.charCodeAt(0) &&
    name.toLowerCase() === lowerCaseName
  );
}

export function headerValue(raw: RawHeaders, lowerCaseName: string): string | undefined {
  let value: string | undefined;
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index];
    if (name?.length !== lowerCaseName.length || !isNamed(name, lowerCaseName)) continue;
    value = value === undefined ? raw[index + 1] : `${value}, ${raw[index + 1]}`;
  }
  return value;
}

/**
 * The headers that a proxy passes on: not the hop's own, and none that only a sidecar may set.
 * `overrides` overrules that for some names, in lower case: true keeps the header, and false drops it.
 */
export function endToEnd(raw: RawHeaders, overrides?: ReadonlyMap<string, boolean>): RawHeaders {
  const connection = headerValue(raw, 'connection')?.toLowerCase();
  const named =
    connection === undefined || connection === 'keep-alive' ? undefined : connection.split(/\s*,\s*/);
  const kept: RawHeaders = [];
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index] ?? '';
    const known = name.toLowerCase();
    // Servers in the CGI tradition read an underscore as a hyphen.
    const isOurs = known.startsWith('shardset-') || known.startsWith('shardset_');
    const value = raw[index + 1] ?? '';
    if (known === 'te') {
      // The sidecar does pass trailers on, and gRPC servers refuse a request that does not say so.
      if (/\btrailers\b/i.test(value)) kept.push(name, 'trailers');
      continue;
    }
    const isEndToEnd = !isOurs && !HOP_BY_HOP.has(known) && !named?.includes(known);
    if (overrides?.get(known) ?? isEndToEnd) kept.push(name, value);
  }
  return kept;
}

const NO_TRAILER = new Map([
  ['content-length', false],
  ['host', false],
]);

export function passedTrailers(raw: RawHeaders | undefined): RawHeaders | undefined {
  const kept = raw?.length ? endToEnd(raw, NO_TRAILER) : undefined;
  return kept?.length ? kept : undefined;
}

export function declaredLength(raw: RawHeaders): number | undefined {
  const declared = headerValue(raw, 'content-length');
  return declared === undefined ? undefined : Number(declared);
}

export function headerPairs(raw: RawHeaders): [string, string][] {
  const pairs: [string, string][] = [];
  for (let index = 0; index < raw.length; index += 2) pairs.push([raw[index] ?? '', raw[index + 1] ?? '']);
  return pairs;
}

export function withoutHeader(raw: RawHeaders, lowerCaseName: string): RawHeaders {
  if (headerValue(raw, lowerCaseName) === undefined) return raw;
  return raw.filter((_, index) => raw[index - (index % 2)]?.toLowerCase() !== lowerCaseName);
}

/** What a header's name or value costs in memory beyond its text. */
const STRING_BYTES = 16;

/** The memory that a request's parsed head takes. */
export function headBytes(url: string, headers: RawHeaders): number {
  let bytes = url.length;
  for (const text of headers) bytes += STRING_BYTES + text.length;
  return bytes;
}

export function headerLines(raw: RawHeaders): string {
  let lines = '';
  for (let index = 0; index < raw.length; index += 2) lines += `${raw[index]}: ${raw[index + 1]}\r\n`;
  return lines;
}
