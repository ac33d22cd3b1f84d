import { Agent, request } from 'node:http';
import { MAX_SESSIONS } from '../../core/limits.js';
import { HEADER } from '../../core/routing/headers.js';
import type { PinnedSession } from '../../core/sessions/table.js';
import { sleep } from '../../runtime/bell.js';
import type { Logger } from '../../runtime/log.js';
import type { AppAddress } from '../app-probe.js';

const AT_ONCE = 16;
const TRIES = 3;
const TIMEOUT_MS = 5000;
const RETRY_MS = 250;

export type Ended = Pick<PinnedSession, 'id' | 'key' | 'shard'>;

/** Tells the app of each session that the sidecar has ended. */
export class Notifier {
  private readonly agent = new Agent({ maxSockets: AT_ONCE });
  private waiting = 0;

  constructor(
    private readonly app: AppAddress | undefined,
    private readonly log: Logger,
  ) {}

  /** Resolves when the app has answered, or has been tried for long enough. */
  async tell(path: string, session: Ended, reason: string): Promise<void> {
    let isTold = false;
    const hasRoom = ++this.waiting <= 2 * MAX_SESSIONS;
    for (let tries = 0; hasRoom && !isTold && tries < TRIES; tries++) {
      if (tries > 0) await sleep(RETRY_MS);
      isTold = await this.post(path, session, reason);
    }
    this.waiting--;
    if (!isTold && reason !== 'app_lost')
      this.log.warn({ path, reason }, 'the app did not take the news that a session has ended');
  }

  close(): void {
    this.agent.destroy();
  }

  private post(path: string, { id, key, shard }: Ended, reason: string): Promise<boolean> {
    const headers = {
      [HEADER.session]: id,
      [HEADER.sessionEnd]: reason,
      [HEADER.key]: encodeURIComponent(key),
      [HEADER.shard]: shard,
      'content-length': 0,
    };
    const options = {
      host: this.app?.host,
      port: this.app?.port,
      method: 'POST',
      path,
      headers,
      agent: this.agent,
    };
    return new Promise((resolve) => {
      const outgoing = request(options, (answer) => {
        resolve((answer.statusCode ?? 500) < 300);
        answer.destroy();
      });
      outgoing.setTimeout(TIMEOUT_MS, () => outgoing.destroy());
      outgoing.on('error', () => resolve(false)).end();
    });
  }
}
