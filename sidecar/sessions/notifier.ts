import { MAX_SESSIONS } from '../../core/limits.js';
import { HEADER } from '../../core/http/headers.js';
import type { PinnedSession } from '../../core/sessions/table.js';
import { sleep } from '../../runtime/waiting.js';
import type { Logger } from '../../runtime/log.js';
import { Semaphore } from '../../runtime/semaphore.js';
import type { AppClient } from '../transport/app-client.js';
import { bodilessRequest, NotDelivered } from '../transport/messages.js';
import { readReply } from '../transport/responses.js';

const AT_ONCE = 16;
const TRIES = 3;
const TIMEOUT_MS = 5000;
const RETRY_MS = 250;

type Outcome = 'told' | 'refused' | 'unanswered';

export type Ended = Pick<PinnedSession, 'id' | 'key' | 'shard'>;

/** Tells the app of each session that the sidecar has ended. */
export class Notifier {
  private readonly permits = new Semaphore(AT_ONCE);
  private isClosed = false;
  private waiting = 0;

  constructor(
    private readonly app: AppClient | undefined,
    private readonly log: Logger,
  ) {}

  /** Resolves when the app has answered, or has been tried for long enough, to whether it may still be at work. */
  async tell(path: string, session: Ended, reason: string): Promise<boolean> {
    let outcome: Outcome = 'refused';
    const hasRoom = ++this.waiting <= 2 * MAX_SESSIONS;
    for (let tries = 0; hasRoom && outcome !== 'told' && tries < TRIES; tries++) {
      if (tries > 0) await sleep(RETRY_MS);
      outcome = await this.post(path, session, reason);
    }
    this.waiting--;
    if (outcome !== 'told' && reason !== 'app_lost')
      this.log.warn({ path, reason }, 'the app did not take the news that a session has ended');
    return outcome === 'unanswered';
  }

  close(): void {
    this.isClosed = true;
  }

  private async post(path: string, { id, key, shard }: Ended, reason: string): Promise<Outcome> {
    const releasePermit = await this.permits.take();
    const headers = [
      ...['Host', 'localhost', 'Content-Length', '0'],
      ...[HEADER.session, id, HEADER.sessionEnd, reason],
      ...[HEADER.key, encodeURIComponent(key), HEADER.shard, `${shard}`],
    ];
    const request = bodilessRequest({ method: 'POST', path, headers, silenceMs: TIMEOUT_MS });
    try {
      const response = this.isClosed ? undefined : await this.app?.send(request);
      if (response) void readReply(response);
      return response && response.status < 300 ? 'told' : 'refused';
    } catch (error) {
      return error instanceof NotDelivered ? 'refused' : 'unanswered';
    } finally {
      releasePermit();
    }
  }
}
