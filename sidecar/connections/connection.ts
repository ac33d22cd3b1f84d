import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type { Problem } from '../../core/errors.js';
import { MAX_FORWARDED_HEADER_BYTES, MAX_JSON_BODY_BYTES, SMALL_BODY_BYTES } from '../../core/limits.js';
import { endWithProblem } from '../../runtime/http.js';

/** The objects of a parsed request, apart from its text. */
const REQUEST_BYTES = 2048;
/** What a header's name or value costs beyond its text. */
const STRING_BYTES = 16;

export function headBytes({ url = '', rawHeaders }: IncomingMessage): number {
  return rawHeaders.reduce((sum, text) => sum + STRING_BYTES + text.length, url.length);
}

/** One incoming connection, and what it makes the sidecar hold. */
export class Connection {
  /** Set once it has carried an accepted proxied call. */
  isCaller = false;
  /** Requests that wait for the answer before theirs. */
  readonly pipelined = new Set<IncomingMessage>();
  private response: ServerResponse | undefined;
  private answerBody: (Readable & { writableLength?: number }) | undefined;
  private readBeforeRequest = 0;

  constructor(
    public socket: Socket,
    /** False until a TLS handshake is over. */
    public speaksHttp: boolean,
  ) {}

  /** Whether the sidecar owes the next move, and not the other end. */
  get isBeingServed(): boolean {
    return this.response !== undefined && this.response.req.complete && !this.response.writableEnded;
  }

  /** What has arrived and cannot be passed on yet, and what was written and is not read yet. */
  get stalledBytes(): number {
    const { socket, answerBody } = this;
    let bytes = this.unfinishedBytes() + socket.readableLength + socket.writableLength;
    if (answerBody) bytes += answerBody.readableLength + (answerBody.writableLength ?? 0);
    for (const request of this.pipelined)
      bytes += REQUEST_BYTES + headBytes(request) + request.readableLength;
    return bytes;
  }

  begin(response: ServerResponse): void {
    this.response = response;
    response.on('pipe', (body: Readable) => (this.answerBody = body));
    response.on('close', () => {
      if (this.response !== response) return;
      this.response = this.answerBody = undefined;
      this.readBeforeRequest = this.socket.bytesRead;
    });
  }

  /** Says why, unless that could be taken for the outcome of a request that was acted on. */
  close(problem: Problem): void {
    const { socket, response } = this;
    const isUntouched = !response || !(this.isCaller || response.req.complete || response.headersSent);
    if (this.speaksHttp && isUntouched) endWithProblem(socket, problem);
    socket.destroy();
  }

  private unfinishedBytes(): number {
    if (this.response && this.isCaller) {
      // The call's head, and the start of a body of known length, are charged to its budget.
      const { headers, readableLength } = this.response.req;
      return Math.max(0, readableLength - (headers['content-length'] === undefined ? 0 : SMALL_BODY_BYTES));
    }
    const parsedBytes = this.response ? headBytes(this.response.req) : 0;
    // The rest of a refused body is read too, and dropped.
    const mostKept = MAX_FORWARDED_HEADER_BYTES + (this.response ? MAX_JSON_BODY_BYTES : 0);
    return parsedBytes + Math.min(mostKept, this.socket.bytesRead - this.readBeforeRequest);
  }
}
