import { createHash } from 'node:crypto';
import { ByteCollector } from '../../core/data/bytes.js';
import { Problem } from '../../core/errors.js';
import { BodyStream, NO_BYTES } from '../../core/http/body-stream.js';
import { MAX_HELD_BODY_BYTES } from '../../core/limits.js';
import { Allowance, type Share } from '../../core/routing/allowance.js';
import { hasCall } from '../../core/routing/chain.js';
import { endToEnd, HEADER, headerValue, withoutHeader } from '../../core/http/headers.js';
import { credentialsIn, isResult, REPLAY_LIMITS, Replays } from '../../core/routing/replays.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { HttpResponse } from '../transport/messages.js';
import type { Call } from './call.js';
import { decodeRecords, encodeRecords, type Recorded } from './record-format.js';
import type { CallIdentity } from './transactions.js';
import { isOpenEnded } from '../transport/responses.js';

/** `kept` is set once the call has finished. */
interface Outcome {
  recorded: Promise<Recorded>;
  kept?: Recorded;
}

function digest(...parts: (string | Buffer)[]): string {
  const hash = createHash('sha256');
  for (const part of parts) hash.update(`${part.length}:`).update(part);
  return hash.digest('base64');
}

/** Copies a response as it goes to the first caller, and goes on copying if that caller hangs up. */
function record(response: HttpResponse, share: Share): { live: HttpResponse; recorded: Promise<Recorded> } {
  const { body: source } = response;
  if (!(source instanceof BodyStream) || isOpenEnded(response)) {
    // A copy, without the spare room of what it was read into, since it is kept for long.
    const body = source instanceof BodyStream ? undefined : Buffer.from(source);
    return { live: response, recorded: Promise.resolve({ ...response, body }) };
  }
  let copied: ByteCollector | undefined = new ByteCollector(MAX_HELD_BODY_BYTES);
  const live = new BodyStream({
    resume: () => source.resume(),
    cancel() {
      if (!copied) source.cancel();
    },
  });
  const recorded = new Promise<Recorded>((resolve, reject) =>
    source.pipeTo({
      write(chunk) {
        const isWanted = live.push(chunk);
        if (!copied || (share.take(chunk.length) && copied.add(chunk)))
          return isWanted || copied !== undefined;
        copied = undefined;
        resolve({ ...response, body: undefined });
        if (live.isClosed) source.cancel();
        return isWanted;
      },
      end(trailers) {
        live.end(trailers);
        resolve({ ...response, trailers, body: copied && Buffer.from(copied.bytes) });
      },
      fail(reason) {
        live.fail(reason);
        reject(new Problem('outcome_unknown', 'the answer to the first call with this key broke off'));
      },
    }),
  );
  return { live: { ...response, body: live }, recorded: recorded.finally(share.release) };
}

function sizeOf({ headers, trailers = [], body }: Recorded): number {
  return (body?.length ?? 0) + [...headers, ...trailers].join().length;
}

export function replay({ body, headers, ...rest }: Recorded): HttpResponse {
  if (body)
    return {
      ...rest,
      headers: [...withoutHeader(headers, HEADER.replayed), 'Shardset-Replayed', 'true'],
      body,
    };
  throw new Problem(
    'answer_not_kept',
    `the first call was answered ${rest.status}, with a body too long to keep`,
  );
}

/** Runs a call once for each Idempotency-Key. */
export class Idempotency {
  private readonly copies = new Allowance();
  /** The running calls are bounded by the room that each has among the calls under way. */
  private readonly replays = new Replays<Outcome>(REPLAY_LIMITS, Infinity);
  /** The id of each call that has not been answered yet. */
  private readonly running = new Map<string, string>();

  /** `scope` keeps apart the keys of calls that have nothing to do with each other. The record follows its `shard`. */
  async once(
    scope: string,
    key: string,
    call: Call,
    run: (identity: CallIdentity) => Promise<HttpResponse>,
    shard?: number,
  ): Promise<HttpResponse> {
    const { method, headers } = call.request;
    const id = digest(scope, call.guarded?.machine ?? '', key);
    const fingerprint = digest(
      method,
      call.path,
      call.whole?.body ?? NO_BYTES,
      credentialsIn(endToEnd(headers)),
    );
    const runningId = this.running.get(id);
    if (runningId !== undefined && hasCall(call.chain, runningId))
      throw new Problem('call_cycle', 'the call has the Idempotency-Key of one that is waiting for it');
    const first = this.replays.find(id, fingerprint, monotonicMs());
    if (first)
      return replay(await call.during('turn', first.recorded, 'it repeats a call that is under way'));

    const group = digest(call.key ?? '');
    const responding = run({ id, fingerprint }).then((response) =>
      record(response, this.copies.share(group)),
    );
    const recorded = responding.then((each) => each.recorded);
    const outcome: Outcome = { recorded };
    this.replays.begin(id, fingerprint, outcome, shard);
    this.running.set(id, call.id);
    recorded.then(
      (kept) => {
        outcome.kept = kept;
        this.keep(id, group, kept, call);
      },
      () => this.replays.abandon(id),
    );
    return (await responding.finally(() => this.running.delete(id))).live;
  }

  hasRecords(shard: number): boolean {
    return this.replays.has(shard);
  }

  exportRecords(shard: number): Buffer {
    const entries = this.replays.entriesOf(shard, monotonicMs());
    return encodeRecords(
      entries.flatMap(({ value: { kept }, ...entry }) => (kept ? { ...entry, kept } : [])),
    );
  }

  /**
   * Their ages count from `askedAtMs`, so that time in transit counts too.
   * Throws a FormatError, and then keeps those that came before the fault.
   */
  importRecords(shard: number, bytes: Buffer, askedAtMs: number): void {
    for (const { kept, ...record } of decodeRecords(bytes)) {
      const value = { recorded: Promise.resolve(kept), kept };
      this.replays.adopt(shard, { ...record, value }, sizeOf(kept), askedAtMs);
    }
  }

  private keep(id: string, group: string, kept: Recorded, { isGrpc, isTransaction }: Call): void {
    const { status, headers, trailers = [] } = kept;
    const fields = [...headers, ...trailers];
    if (!isResult(status, isGrpc ? headerValue(fields, 'grpc-status') : undefined, isTransaction))
      return this.replays.abandon(id);
    this.replays.finish(id, sizeOf(kept), monotonicMs(), group);
  }
}
