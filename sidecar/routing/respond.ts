import type { ServerResponse } from 'node:http';
import { Bag } from '../../core/bag.js';
import { Problem } from '../../core/errors.js';
import { Bell } from '../../runtime/bell.js';
import { asProblem, PROBLEM_TYPE } from '../../runtime/http.js';
import type { Logger } from '../../runtime/log.js';
import { together } from '../../runtime/together.js';
import { discard, relay, type Answer } from './answer.js';
import { NotDelivered } from './call.js';

function problemAnswer({ body }: Problem): Answer {
  const json = Buffer.from(JSON.stringify(body));
  const headers = [
    'Content-Type',
    PROBLEM_TYPE,
    'Content-Length',
    `${json.length}`,
    'Shardset-Error',
    body.code,
  ];
  if (body.class === 'retryable') headers.push('Retry-After', '1');
  return { status: body.status, statusMessage: undefined, headers, body: json };
}

/** Turns the outcome of each proxied call into its response, and knows how many are under way. */
export class Responder {
  /** Set once the sidecar is about to exit. */
  isFinishing = false;
  private readonly active = new Bag<ServerResponse>();
  private readonly idle = new Bell();

  constructor(private readonly log: Logger) {}

  /** Returns `answered`, `hung_up`, or the code of the sidecar's own error. */
  async respond(
    response: ServerResponse,
    produce: () => Promise<Answer>,
    extraHeaders?: string[],
  ): Promise<string> {
    const leave = this.active.add(response);
    response.on('close', () => {
      leave();
      if (this.isFinishing) this.idle.ring();
    });
    const send = (answer: Answer): void => {
      try {
        relay(extraHeaders ? { ...answer, headers: answer.headers.concat(extraHeaders) } : answer, response);
      } catch {
        // Node reads some heads that it will not write, such as a status below 100.
        discard(answer);
        response.destroy();
      }
    };
    try {
      const answer = await produce();
      // A stream cannot wait, since it may end or break meanwhile.
      if (Buffer.isBuffer(answer.body)) together(() => send(answer));
      else send(answer);
      return 'answered';
    } catch (error) {
      if (response.destroyed || response.socket?.destroyed) return 'hung_up';
      const problem =
        error instanceof NotDelivered
          ? new Problem('unavailable', error.message)
          : asProblem(error, this.log);
      send(problemAnswer(problem));
      return problem.code;
    }
  }

  async finish(timeoutMs: number): Promise<void> {
    this.isFinishing = true;
    await this.idle.waitFor(() => this.active.size === 0, timeoutMs);
    // Closing a server leaves its upgraded connections open.
    for (const response of this.active.items) response.destroy();
  }
}
