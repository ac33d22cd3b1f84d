import { Problem } from '../../core/errors.js';
import { formatToken, parseToken, type Token } from '../../core/fence/token.js';
import { NO_BYTES } from '../../core/http/body-stream.js';
import { HEADER } from '../../core/http/headers.js';
import { TRACEPARENT } from '../../core/http/trace.js';
import { MAX_VALUE_BYTES } from '../../core/limits.js';
import type { Member } from '../../core/member/member.js';
import { shardOfKey } from '../../core/resource/assignments.js';
import type { Allowance } from '../../core/routing/allowance.js';
import { parseStateTarget, type StateTarget } from '../../core/state/requests.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { StateMetrics } from '../metrics/state-metrics.js';
import type { Call } from '../routing/call.js';
import type { HttpResponse, IncomingRequest } from '../transport/messages.js';
import { KeyAccess } from './key-access.js';
import { ALARM_COPIES, callEnded, noRoomToStage, type OpenCall } from './open-call.js';
import { STATE_ROUTES } from './state-routes.js';
import type { StoredShard } from './stored-shard.js';
import type { StoredShards } from './stored-shards.js';

/** Their destination in the budget of calls under way. So a slow database can fill only a share of that. */
const DATABASE = 'database';

export interface StateRequestsOptions {
  set: { readonly name: string; require(): Parameters<typeof shardOfKey>[0] };
  member: Pick<Member, 'hold' | 'stamp'>;
  shards: Pick<StoredShards, 'get'>;
  /** By token. */
  calls: ReadonlyMap<string, OpenCall>;
  staged: Allowance;
  metrics: StateMetrics;
  /** The database's time. */
  now: () => number;
}

function tokenIn(request: IncomingRequest): { text: string; token: Token } | undefined {
  const text = request.header(HEADER.token);
  if (text !== undefined) return { text, token: parseToken(text) };
  if (request.method === 'GET') return undefined;
  throw new Problem(
    'bad_token',
    'a write needs a Shardset-Token: that of the routed call, of an earlier read, or from /v1/fence/token',
  );
}

function isPartOfCall(request: IncomingRequest): boolean {
  const commit = request.header(HEADER.commit);
  if (commit === undefined || commit === 'response') return commit !== undefined;
  throw new Problem('bad_request', 'Shardset-Commit must be "response"');
}

async function bodyOf(call: Call): Promise<Buffer> {
  try {
    await call.holdBody(true);
    return call.whole?.body ?? NO_BYTES;
  } catch (error) {
    const isTooLarge = error instanceof Problem && error.code === 'too_large';
    throw isTooLarge ? new Problem('too_large', `a value takes at most ${MAX_VALUE_BYTES} bytes`) : error;
  }
}

/** Lets a request about state through to its route, if this pod owns its key and its token is of the present grant. */
export class StateRequests {
  constructor(private readonly options: StateRequestsOptions) {}

  async serve(call: Call): Promise<HttpResponse> {
    const target = parseStateTarget(call.request.method, call.request.url);
    let result = 'ok';
    try {
      return await this.serveTarget(call, target);
    } catch (error) {
      result = error instanceof Problem ? error.code : 'bad_request';
      throw error;
    } finally {
      this.options.metrics.requests.count(target.action, result);
    }
  }

  private async serveTarget(call: Call, target: StateTarget): Promise<HttpResponse> {
    const { member, calls, staged, now } = this.options;
    const { request } = call;
    const { key } = target;
    const [given, joinsCall, isRead] = [tokenIn(request), isPartOfCall(request), request.method === 'GET'];
    if (request.header(HEADER.set) !== undefined)
      throw new Problem(
        'bad_request',
        'a sidecar keeps the state of its own set alone, so this takes no Shardset-Set',
      );
    call.admit(DATABASE, `${DATABASE} ${key}`);
    const body = request.method === 'PUT' ? await bodyOf(call) : NO_BYTES;

    const shard = this.shardFor(key, given?.token);
    call.shard = shard.shard;
    call.epoch = shard.epoch;
    const token = given?.text ?? this.stamp(shard);
    const open = calls.get(token);
    const own = open?.key === key ? open : undefined;
    const stages = joinsCall && !isRead;
    if (stages && !own)
      throw open ? new Problem('bad_request', 'a call can stage writes only to its own key') : callEnded();
    if (own) await call.during('turn', own.admit(joinsCall));

    // A handoff lets a write finish that it finds under way. It waits for an open call anyway.
    const hold = isRead || own ? undefined : member.hold(shard.shard, monotonicMs(), undefined, key);
    // Unlike a value, an alarm passes through the heap.
    const share = target.action === 'put_alarm' && !stages ? staged.share(key) : undefined;
    try {
      if (share?.take(ALARM_COPIES * body.length) === false) throw noRoomToStage();
      const access = new KeyAccess(shard, key, own, stages);
      const header = (name: string): string | undefined => request.header(name);
      const trace = { traceparent: header(TRACEPARENT), runningAlarm: own?.call.alarm?.name };
      const serving = STATE_ROUTES[target.action]({ ...target, access, body, header, trace, now });
      const response = await call.during('database', serving);
      if (isRead) response.headers.push('Shardset-Token', token);
      return response;
    } finally {
      share?.release();
      hold?.end(monotonicMs());
    }
  }

  private shardFor(key: string, token: Token | undefined): StoredShard {
    const { set, shards } = this.options;
    if (token && token.set !== set.name)
      throw new Problem('bad_token', `the token is not of ShardSet ${set.name}`);
    const number = shardOfKey(set.require(), key);
    const shard = shards.get(number);
    if (!shard?.isHeld) throw new Problem('not_owner', `this pod does not hold shard ${number}`);
    if (!token || (token.shard === number && token.epoch === shard.epoch)) return shard;
    if (token.shard !== number && shards.get(token.shard)?.epoch === token.epoch)
      throw new Problem(
        'bad_token',
        `the token is for shard ${token.shard}, and the key is in shard ${number}`,
      );
    throw new Problem(
      'stale_token',
      `the token is not from the present grant of shard ${number}. Read the state again`,
    );
  }

  private stamp({ shard }: StoredShard): string {
    const { set, member } = this.options;
    const stamp = member.stamp(shard, monotonicMs());
    if (!stamp) throw new Problem('not_owner', `this pod does not hold shard ${shard}`);
    return formatToken({ set: set.name, shard, ...stamp });
  }
}
