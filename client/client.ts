import { isOutermost, NO_CHAIN } from '../core/routing/chain.js';
import { HEADER } from '../core/http/headers.js';
import type { BroadcastAnswer, Location, ShardMap, StampedToken } from './api-types.js';
import { CallContext, currentTrace, followRoutedRequests, outgoingChain } from './call-context.js';
import { ShardSetError } from './error.js';
import { HeldWork, type HoldWork } from './holds/held-work.js';
import type { NodeRequest } from './host/exchange.js';
import { Hosting } from './host/hosting.js';
import { encoded, SidecarHttp, USER_AGENT, type Answer, type Request } from './http.js';
import { OwnedKeys } from './owned-keys.js';
import { untilKnown } from './repeat.js';
import { RunApi } from './runs/api.js';
import type { ShardHandler } from './grant-handlers.js';
import { ShardWatcher } from './shard-watcher.js';
import { KeyState } from './state/key-state.js';
import { routedCallOf, type RoutedCall } from './state/routed-call.js';
import { MovingStates } from './transfer/moving-states.js';

export interface ClientOptions {
  /** The sidecar. The default is SHARDSET_URL, or else http://127.0.0.1:7070. */
  url?: string;
  /** Gets what shard handlers, entities and background work throw. The default prints it. */
  onError?: (error: unknown) => void;
}

export type LoadReport = ({ key: string } | { shard: number }) & { load?: number; saturated?: boolean };

export interface SendOptions {
  /** POST by default. */
  method?: string;
  headers?: Record<string, string>;
  body?: string | Uint8Array;
  /** Sent as the body, in JSON. */
  json?: unknown;
  idempotencyKey?: string;
  /**
   * Sends it again for up to 60 s, until its outcome is known. That needs an `idempotencyKey`, and is safe through a crash only
   * for what the owner commits with its response, as staged writes are.
   */
  retry?: boolean;
  /** Another ShardSet than the pod's own. The sidecar must list it in --other-sets. */
  set?: string;
  /** The `session` of an earlier answer for this key. The call goes to the same process, or throws `session_lost`. */
  session?: string;
  /** Has the receiving sidecar admit the token for the machine before its app gets the call. */
  guard?: { token: string; machine: string };
  signal?: AbortSignal;
  /** The `Shardset-Chain` of the call that this one is made for, or '' for none. The default is the running handler's. */
  chain?: string;
}

function proxied(prefix: string, path: string, options: SendOptions): Request {
  const { method = 'POST', json, idempotencyKey, set, session, guard, signal } = options;
  const headers: Record<string, string> = json === undefined ? {} : { 'content-type': 'application/json' };
  Object.assign(headers, options.headers);
  if (idempotencyKey !== undefined) headers[HEADER.idempotencyKey] = idempotencyKey;
  if (set !== undefined) headers[HEADER.set] = set;
  if (session !== undefined) headers[HEADER.session] = session;
  if (guard) {
    headers[HEADER.token] = guard.token;
    headers[HEADER.machine] = encoded('machine', guard.machine);
  }
  const body = json === undefined ? options.body : JSON.stringify(json);
  return { method, path: `${prefix}/${path.replace(/^\//, '')}`, headers, body, signal };
}

async function withChain(request: Request, { chain, headers = {} }: SendOptions): Promise<Request> {
  if (Object.keys(headers).some((name) => name.toLowerCase() === HEADER.chain)) return request;
  const own = chain === undefined ? await outgoingChain() : NO_CHAIN;
  // A chain of only a shard handler would let the call into a releasing shard, which only the SDK's messages may enter.
  const text = chain ?? (isOutermost(own) ? '' : own.join());
  return text === '' ? request : { ...request, headers: { ...request.headers, [HEADER.chain]: text } };
}

/** A caller that sends any of the trace's headers itself, in any case, is left to send them all. */
function withTrace(request: Request): Request {
  const trace = currentTrace();
  const isGiven = (name: string): boolean => trace !== undefined && name.toLowerCase() in trace;
  if (!trace || Object.keys(request.headers ?? {}).some(isGiven)) return request;
  return { ...request, headers: { ...trace, ...request.headers } };
}

/** The sidecar's API. Every method throws a ShardSetError when the sidecar refuses or cannot be reached. */
export class ShardSetClient {
  readonly onError: (error: unknown) => void;
  readonly runs = new RunApi(async <T>(method: string, path: string, json?: unknown, signal?: AbortSignal) =>
    (await this.http.call(proxied('', path, { method, json, signal }), true)).json<T>(),
  );
  /** For `Entities` and `DurableShards`. It is no part of the public API. */
  readonly hosting: Hosting;
  private readonly http: SidecarHttp;
  private readonly watcher: ShardWatcher;
  private readonly held: HeldWork;
  private readonly owned: OwnedKeys;

  constructor({
    url = process.env.SHARDSET_URL ?? 'http://127.0.0.1:7070',
    onError = console.error,
  }: ClientOptions = {}) {
    this.onError = onError;
    this.http = new SidecarHttp(url);
    const moving = MovingStates.of(url);
    this.watcher = new ShardWatcher(this.http, onError, moving);
    this.hosting = new Hosting(this.http, this.watcher, moving, onError);
    this.held = new HeldWork(this.http, this.watcher);
    this.owned = new OwnedKeys(this.watcher, this.hosting.layouts);
    followRoutedRequests();
  }

  /** Keeps an entity's rollback out of a client that its state refers to. */
  get [Symbol.toStringTag](): string {
    return 'ShardSetClient';
  }

  async locate(key: string, { set }: Pick<SendOptions, 'set'> = {}): Promise<Location> {
    return this.ask('GET', `/v1/locate?key=${encoded('key', key)}`, { set });
  }

  assignments({ set }: Pick<SendOptions, 'set'> = {}): Promise<ShardMap> {
    return this.ask('GET', '/v1/assignments', { set, headers: USER_AGENT });
  }

  /** A new, unguessable key that this pod owns. Throws `not_owner` if the pod is leaving, or has no shard. */
  newKey(): Promise<{ key: string; shard: number }> {
    return this.ask('POST', '/v1/keys', {});
  }

  /** Calls `path` on the app that owns the key. It resolves with that app's response, whatever its status. */
  async send(key: string, path: string, options: SendOptions = {}): Promise<Answer> {
    const once = (): Promise<Answer> => this.proxy(`/v1/route/${encoded('key', key)}`, path, options);
    if (options.retry && options.idempotencyKey === undefined)
      throw new TypeError('a call that is retried needs an idempotencyKey');
    return options.retry ? untilKnown(once, options.signal) : once();
  }

  /** The routed call that a request of the app's server is, with its key's state. Any other request gives nothing. */
  callOf(request: NodeRequest | globalThis.Request): RoutedCall | undefined {
    return routedCallOf(this.http, request);
  }

  /** A key's state, for code outside a routed call. It is tied to the grant of its first use, so take a new one for each job. */
  state(key: string): KeyState {
    return new KeyState(this.http, key);
  }

  /** Those of the keys that this pod owns just now, by its own clock and with no call for each. */
  ownedKeys(keys: Iterable<string>): Promise<string[]> {
    return this.owned.among(keys);
  }

  /** Calls `path` on the app behind the guard at `address`, which is HOST:PORT or `local`. */
  async guarded(
    address: string,
    path: string,
    options: Omit<SendOptions, 'retry'> & Required<Pick<SendOptions, 'guard'>>,
  ): Promise<Answer> {
    return this.proxy(`/v1/guarded/${encoded('address', address)}`, path, options);
  }

  async broadcast(
    path: string,
    options: Omit<SendOptions, 'guard' | 'idempotencyKey' | 'retry' | 'session'> = {},
  ): Promise<BroadcastAnswer[]> {
    const answer = await this.proxy('/v1/broadcast', path, options);
    return answer.json<{ answers: BroadcastAnswer[] }>().answers;
  }

  /** Throws `not_owner` unless this pod holds the shard. */
  token(of: { key: string } | { shard: number }): Promise<StampedToken> {
    return this.ask('POST', '/v1/fence/token', { json: of });
  }

  /** Resolves once the token is admitted, and throws `stale_token` if it is not. */
  async check(token: string, machine: string): Promise<void> {
    await this.http.call(proxied('', '/v1/fence/check', { json: { token, machine } }));
  }

  /** A load stands until the next report for its shard. Saturation lapses, so say it again while it lasts. */
  async reportLoad(reports: readonly LoadReport[]): Promise<void> {
    await this.ask('POST', '/v1/load', { json: { reports } });
  }

  /**
   * Runs the handler for each shard that this pod holds or gets. Its signal fires on release, on loss, and
   * on this process's own clock when the sidecar goes quiet.
   */
  onShard(handler: ShardHandler): void {
    this.watcher.add(async ({ shard, signal, grant, busy }) => {
      // A handoff waits for the handler, so the shard must go on answering the handler's own asks.
      const context = new CallContext(NO_CHAIN, { shard });
      busy.begin();
      try {
        await context.run(() => handler(shard, signal, grant));
      } finally {
        context.end();
        busy.end();
      }
    });
  }

  /**
   * Keeps the key's shard in this pod until the work has settled, and settles as the work does. Throws `not_owner`, and runs
   * nothing, if this pod takes no new work for the key.
   */
  async hold<Result>(key: string, work: HoldWork<Result>): Promise<Result> {
    return (await this.held.start(key, work, CallContext.current)).done;
  }

  /** The same for work that outlives its request. It resolves once the hold is in place, and `onError` gets what the work throws. */
  async holdInBackground(key: string, work: HoldWork<unknown>): Promise<void> {
    const { done } = await this.held.start(key, work);
    done.catch(this.onError);
  }

  /** Hands all this pod's shards and ranges over, and resolves when they have left. */
  async drain(): Promise<void> {
    const answer = await this.http.call({ method: 'POST', path: '/v1/drain' }, true);
    const { drained } = answer.json<{ drained: boolean }>();
    if (!drained) throw new ShardSetError('unavailable', 'the drain did not finish in time');
  }

  /** Stops the shard handlers and held work as for a release, and closes the connections. */
  async close(): Promise<void> {
    this.held.close();
    await this.watcher.close();
    this.http.close();
  }

  private async proxy(prefix: string, path: string, options: SendOptions): Promise<Answer> {
    return this.http.call(await withChain(withTrace(proxied(prefix, path, options)), options));
  }

  private async ask<T>(method: string, path: string, options: SendOptions): Promise<T> {
    const request = { ...proxied('', path, { ...options, method }), isBrief: true };
    return (await this.http.call(request, true)).json<T>();
  }
}
