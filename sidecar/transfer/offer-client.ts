import { messageOf } from '../../core/errors.js';
import { BodyStream, readWhole } from '../../core/http/body-stream.js';
import type { Grant } from '../../core/member/holdings.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import { isStartResult } from '../../core/resource/transfers.js';
import { HEADER, headerValue } from '../../core/http/headers.js';
import { REPLAY_LIMITS } from '../../core/routing/replays.js';
import { sleep } from '../../runtime/waiting.js';
import { Cancel } from '../../runtime/cancel.js';
import { callAt, monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { PeerClient } from '../routing/peer-client.js';
import { discard, type HttpResponse } from '../transport/messages.js';
import { stateIn, TransferFailed, type State } from './app-state.js';
import { OFFER_PATH } from './offer-server.js';

/** The source's sidecar answers the first call by itself, so one that takes longer is frozen or cut off. */
const MAX_FIRST_RESPONSE_MS = 5000;
const RETRY_MS = 100;
/** All of a sidecar's records, as text. */
const MAX_RECORDS_BYTES = 2 * REPLAY_LIMITS.bytes;

/** The new owner's calls to the member that last acted for one shard. They throw TransferFailed. */
export class OfferClient {
  constructor(
    private readonly peers: PeerClient,
    private readonly set: AssignmentCache,
    private readonly source: AssignedMember,
    private readonly grant: Grant,
  ) {}

  /** `stateUntilMs` is when the offer of state ends, if there is one. */
  async records(
    timeoutMs: number,
    outer: Cancel,
  ): Promise<{ bytes: Buffer; stateUntilMs: number | undefined }> {
    const cancel = new Cancel();
    const stop = (): void => cancel.abort();
    const timer = callAt(monotonicMs() + Math.min(MAX_FIRST_RESPONSE_MS, timeoutMs / 2), stop);
    outer.whenAborted(stop);
    try {
      for (;;) {
        const askedAtMs = monotonicMs();
        try {
          const { headers, body } = await this.get('records', cancel);
          const leftMs = headerValue(headers, HEADER.stateMs);
          const stateUntilMs = leftMs === undefined ? undefined : askedAtMs + Number(leftMs);
          if (!(body instanceof BodyStream)) return { bytes: body, stateUntilMs };
          cancel.listen(() => body.abort('the records came too slowly'));
          const whole = await readWhole(body, MAX_RECORDS_BYTES).catch(() => undefined);
          if (whole) return { bytes: whole.body, stateUntilMs };
          throw new TransferFailed('unreachable', 'the records broke off');
        } catch (error) {
          const isListed = this.set.current?.transfers.get(this.grant.shard) === this.source.id;
          if ((error as TransferFailed).result !== 'unreachable' || cancel.aborted || !isListed) throw error;
          await sleep(RETRY_MS, cancel.signal);
        }
      }
    } finally {
      clearTimeout(timer);
      outer.stopListening(stop);
    }
  }

  async state(cancel: Cancel): Promise<State> {
    return stateIn(await this.get('state', cancel));
  }

  /** If this is lost, the source finds out from the status, or at its deadline. */
  async finish(result: string): Promise<void> {
    await this.send('DELETE', 'offer', MAX_FIRST_RESPONSE_MS, [], [HEADER.startResult, result]).then(
      discard,
      () => undefined,
    );
  }

  private async get(part: string, cancel: Cancel): Promise<HttpResponse> {
    const response = await this.send('GET', part, Infinity, [cancel]).catch((error: unknown) => {
      throw new TransferFailed('unreachable', messageOf(error));
    });
    if (response.status === 200) return response;
    discard(response);
    const result = headerValue(response.headers, HEADER.startResult);
    throw isStartResult(result) && result !== 'warm' && result !== 'incomplete'
      ? new TransferFailed(result, `${this.source.pod} has no state to give`)
      : new TransferFailed('unreachable', `${this.source.pod} answered ${response.status}`);
  }

  private send(
    method: string,
    part: string,
    silenceMs: number,
    cancels: Cancel[],
    more: string[] = [],
  ): Promise<HttpResponse> {
    const { shard, epoch } = this.grant;
    const path = `${OFFER_PATH}${shard}/${part}`;
    return this.peers.ask(this.set, this.source, {
      method,
      path,
      headers: [HEADER.epoch, `${epoch}`, ...more],
      silenceMs,
      cancels,
    });
  }
}
