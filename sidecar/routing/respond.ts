import type { ServerResponse } from 'node:http';
import { Problem } from '../../core/errors.js';
import { Bell } from '../../runtime/bell.js';
import { asProblem, PROBLEM_TYPE } from '../../runtime/http.js';
import type { Logger } from '../../runtime/log.js';
import { bodyOf, relay, type Answer } from './answer.js';
import { NotDelivered } from './call.js';

export function problemAnswer({ body }: Problem): Answer {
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
  return { status: body.status, statusMessage: undefined, headers, body: bodyOf(json) };
}

/** Turns the outcome of each proxied call into its response, and knows how many are under way. */
export class Responder {
  private active = 0;
  private readonly idle = new Bell();

  constructor(private readonly log: Logger) {}

  /** Returns `answered`, `hung_up`, or the code of the sidecar's own error. */
  async respond(
    response: ServerResponse,
    produce: () => Promise<Answer>,
    extraHeaders: string[] = [],
  ): Promise<string> {
    this.active++;
    response.once('close', () => --this.active === 0 && this.idle.ring());
    const send = (answer: Answer): void => {
      try {
        relay({ ...answer, headers: [...answer.headers, ...extraHeaders] }, response);
      } catch {
        // Node reads some heads that it will not write, such as a status below 100.
        answer.body.destroy();
        response.destroy();
      }
    };
    try {
      send(await produce());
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
    await this.idle.waitFor(() => this.active === 0, timeoutMs);
  }
}
