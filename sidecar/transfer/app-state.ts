import { messageOf } from '../../core/errors.js';
import { BodyStream, readWhole, type BodySink } from '../../core/http/body-stream.js';
import type { Grant } from '../../core/member/grant.js';
import type { Offer, Transfers } from '../../core/member/transfers.js';
import { maxBytesOf, type StartResult, type Transfer } from '../../core/resource/transfers.js';
import { HEADER, headerValue, type RawHeaders } from '../../core/http/headers.js';
import type { Cancel } from '../../runtime/cancel.js';
import type { AppClient } from '../transport/app-client.js';
import { bodilessRequest, type HttpResponse, type OutgoingRequest } from '../transport/messages.js';
import { MAX_REPLY_BYTES, readReply } from '../transport/responses.js';

/** An app with no such route, or nothing under it, answers one of these. */
const NO_STATE = [404, 405, 410, 501];
/** Of the text with which an app explains a failure. */
const MAX_REASON_BYTES = 1024;
const REASON_WAIT_MS = 250;

/** The shard starts cold. */
export class TransferFailed extends Error {
  constructor(
    readonly result: StartResult,
    detail: string,
  ) {
    super(detail);
  }
}

/** A shard's state on its way. */
export interface State {
  headers: RawHeaders;
  body: BodyStream;
}

const isSuccess = (status: number): boolean => status >= 200 && status < 300;

export function stateIn({ headers, body }: HttpResponse): State {
  const pick = (name: string): RawHeaders => {
    const value = headerValue(headers, name.toLowerCase());
    return value === undefined ? [] : [name, value];
  };
  const label = [...pick('Content-Type'), ...pick('Content-Encoding')];
  return body instanceof BodyStream
    ? { headers: [...label, ...pick('Content-Length')], body }
    : { headers: [...label, 'Content-Length', `${body.length}`], body: BodyStream.of(body) };
}

/** The start of a failure's body, to follow its status in the log. */
async function reasonIn(response: HttpResponse): Promise<string> {
  const bytes = await readReply(response, REASON_WAIT_MS);
  return bytes.length === 0 ? '' : `: ${bytes.toString('utf8', 0, MAX_REASON_BYTES).trim()}`;
}

/** The app's three routes for a shard's state. */
export class AppState {
  constructor(
    private readonly app: AppClient | undefined,
    private readonly transfers: Pick<Transfers, 'wasInterrupted'>,
  ) {}

  /** Throws TransferFailed. `cancel` must fire at the deadline. */
  async read(offer: Offer, transfer: Transfer, cancel: Cancel): Promise<State> {
    const { app } = this;
    if (!app) throw new TransferFailed('none', 'the sidecar has no app');
    const response = await app.send(this.request('GET', offer, transfer, cancel)).catch((error: unknown) => {
      throw new TransferFailed('get_failed', `the GET failed: ${messageOf(error)}`);
    });
    const { status, headers, body } = response;
    // If the body ends only by the connection closing, a crash of the app would look like a complete state.
    const isFramed =
      !(body instanceof BodyStream) ||
      app.speaksHttp2 ||
      ['content-length', 'transfer-encoding'].some((name) => headerValue(headers, name) !== undefined);
    if (isSuccess(status) && status !== 206 && isFramed) return stateIn(response);
    const answered = `the GET was answered ${status}`;
    if (status >= 400 && !NO_STATE.includes(status))
      throw new TransferFailed('get_failed', `${answered}${await reasonIn(response)}`);
    void readReply(response);
    if (!NO_STATE.includes(status))
      throw new TransferFailed(
        'get_failed',
        `${answered}${isFramed ? '' : ', with neither a Content-Length nor chunks'}`,
      );
    throw this.transfers.wasInterrupted(offer)
      ? new TransferFailed(
          'not_offered',
          `${answered}, and an event stream broke or the lease lapsed during the grant`,
        )
      : new TransferFailed('none', answered);
  }

  /**
   * Resolves once the app has been sent all of it, and has said yes. Otherwise the app sees the body break off.
   * The result is the app's word on how many parts were lost, if any were.
   */
  async write(grant: Grant, transfer: Transfer, state: State, cancel: Cancel): Promise<string | undefined> {
    const { app } = this;
    const maxBytes = maxBytesOf(transfer);
    const tooLarge = (): TransferFailed =>
      new TransferFailed('too_large', `the state is over ${maxBytes} bytes`);
    let failure: TransferFailed | undefined;
    let lostParts: string | undefined;
    let reply: BodyStream | undefined;
    let onSent = (): void => undefined;
    const sent = new Promise<void>((resolve) => (onSent = resolve));
    const fail = (error: TransferFailed): false => {
      failure ??= error;
      upload.abort(error.message);
      reply?.abort(error.message);
      state.body.cancel();
      onSent();
      return false;
    };
    const refuse = (detail: string): false => fail(new TransferFailed('refused', detail));
    const upload: BodyStream = new BodyStream({
      resume: () => state.body.resume(),
      cancel() {
        if (!failure) refuse('the app stopped reading the PUT');
      },
    });
    const sink: BodySink = {
      write: (chunk) => (state.body.receivedBytes > maxBytes ? fail(tooLarge()) : upload.push(chunk)),
      end() {
        upload.end();
        onSent();
      },
      fail: (reason) => fail(new TransferFailed('cut_short', `the state broke off: ${reason}`)),
    };
    const giveUp = (): void => void fail(new TransferFailed('late', 'the PUT did not end in time'));
    cancel.listen(giveUp);
    try {
      if (Number(headerValue(state.headers, 'content-length')) > maxBytes) throw tooLarge();
      if (!app) throw new Error('the sidecar has no app');
      const openBody = (): BodyStream => {
        state.body.pipeTo(sink);
        return upload;
      };
      const caller = { inform: () => undefined, openBody };
      const request = this.request('PUT', grant, transfer, cancel, state.headers);
      const response = await app.send({ ...request, whole: undefined, caller });
      lostParts = headerValue(response.headers, HEADER.incomplete);
      if (!isSuccess(response.status)) {
        refuse(`the PUT was answered ${response.status}`);
        void readReply(response);
      } else {
        // An app may begin its response before it has read everything.
        if (response.body instanceof BodyStream) {
          reply = response.body;
          await readWhole(reply, MAX_REPLY_BYTES);
        }
        await sent;
      }
    } catch (error) {
      if (error instanceof TransferFailed) fail(error);
      else refuse(`the PUT failed: ${messageOf(error)}`);
    } finally {
      cancel.stopListening(giveUp);
    }
    if (failure) throw failure;
    return lostParts === '0' ? undefined : lostParts;
  }

  /** Throws unless the app has no state for the shard now. */
  async delete(grant: Grant, transfer: Transfer, timeoutMs: number): Promise<void> {
    if (!this.app) return;
    // Nothing cancels it: it could still land, and after the next grant's PUT.
    const response = await this.app.send({
      ...this.request('DELETE', grant, transfer),
      silenceMs: timeoutMs,
    });
    void readReply(response);
    const { status } = response;
    if (!isSuccess(status) && !NO_STATE.includes(status)) throw new Error(`it was answered ${status}`);
  }

  private request(
    method: string,
    { shard, epoch }: Grant,
    { path }: Transfer,
    cancel?: Cancel,
    more: RawHeaders = [],
  ): OutgoingRequest {
    const headers = [
      ...['Host', 'localhost', 'Shardset-Transfer', 'true'],
      ...['Shardset-Shard', `${shard}`, 'Shardset-Epoch', `${epoch}`, ...more],
    ];
    const request = bodilessRequest({ method, path: `${path}/${shard}`, headers, silenceMs: Infinity });
    return { ...request, cancels: cancel ? [cancel] : [], isBulk: true };
  }
}
