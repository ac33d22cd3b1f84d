/** The headers that ShardSet gives a meaning, in the lower case in which Node presents them. */
export const HEADER = {
  key: 'shardset-key',
  shard: 'shardset-shard',
  token: 'shardset-token',
  machine: 'shardset-machine',
  admittedToken: 'shardset-admitted-token',
  broadcast: 'shardset-broadcast',
  set: 'shardset-set',
  /** On an answer: the call was not acted on, and may be sent again to whoever owns the key. */
  refused: 'shardset-refused',
  /** On an answer: it is the stored result of an earlier call with the same Idempotency-Key. */
  replayed: 'shardset-replayed',
  /** On an answer: the error's code, when ShardSet made the answer and not the app. */
  error: 'shardset-error',
  /** Between a sidecar and its app, a session's id. Between a sidecar and a caller, its handle. */
  session: 'shardset-session',
  /** On an answer: the session is over. On a call from the sidecar: why it has ended one. */
  sessionEnd: 'shardset-session-end',
  idempotencyKey: 'idempotency-key',
  // The rest pass only between sidecars.
  peerToken: 'shardset-peer-token',
  memberProof: 'shardset-member-proof',
  /** On an answer: the member that vouches. */
  witness: 'shardset-witness',
  podUid: 'shardset-pod-uid',
  epoch: 'shardset-epoch',
  /** The body follows only after the receiver's 100 Continue, so that a refused call can be sent again. */
  awaitsContinue: 'shardset-awaits-continue',
} as const;

const HOP_BY_HOP = new Set([
  'connection',
  'keep-alive',
  'proxy-authenticate',
  'proxy-authorization',
  'proxy-connection',
  'te',
  'trailer',
  'transfer-encoding',
  'upgrade',
]);

/** Names and values in turn, as in Node's `rawHeaders`. */
export type RawHeaders = string[];

export function withoutHeaders(raw: RawHeaders, drops: (lowerCaseName: string) => boolean): RawHeaders {
  const kept: RawHeaders = [];
  for (let index = 0; index < raw.length; index += 2) {
    const name = raw[index] ?? '';
    if (!drops(name.toLowerCase())) kept.push(name, raw[index + 1] ?? '');
  }
  return kept;
}

export function headerValue(raw: RawHeaders, lowerCaseName: string): string | undefined {
  const values = withoutHeaders(raw, (name) => name !== lowerCaseName).filter((_, index) => index % 2 === 1);
  return values.length > 0 ? values.join(', ') : undefined;
}

/** The headers that a proxy passes on: not the hop's own, and none that only a sidecar may set. */
export function endToEnd(raw: RawHeaders): RawHeaders {
  const named =
    headerValue(raw, 'connection')
      ?.toLowerCase()
      .split(/\s*,\s*/) ?? [];
  return withoutHeaders(
    raw,
    // Servers in the CGI tradition read an underscore as a hyphen.
    (name) => HOP_BY_HOP.has(name) || named.includes(name) || /^shardset[-_]/.test(name),
  );
}
