import { Agent as HttpAgent, request as httpRequest, type IncomingMessage } from 'node:http';
import { Agent as HttpsAgent, request as httpsRequest } from 'node:https';
import type { Socket } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { sign, type Credentials } from '../signature.js';

/** Above a long poll, and above the service's own wait for an owner. */
const SILENCE_MS = 90_000;
const MAX_RETRY_DELAY_MS = 2000;

export interface ConnectionOptions {
  /** Any pod's port, or the Service. */
  endpoint: string;
  credentials?: Credentials;
}

/** An answer from the service. Its name is the error's, such as `QueueDoesNotExist`. */
export class QueueError extends Error {
  constructor(
    override readonly name: string,
    message: string,
    readonly isRetryable: boolean,
  ) {
    super(message);
  }
}

/** Calls again after a fault of the network or the service, or a push-back, until the time is up. */
export async function retrying<T>(call: () => Promise<T>, forMs: number, signal?: AbortSignal): Promise<T> {
  const untilMs = performance.now() + forMs;
  for (let delayMs = 50; ; delayMs = Math.min(MAX_RETRY_DELAY_MS, 2 * delayMs)) {
    try {
      return await call();
    } catch (error) {
      if ((error instanceof QueueError && !error.isRetryable) || performance.now() + delayMs > untilMs)
        throw error;
      await setTimeout((delayMs * (1 + Math.random())) / 2, undefined, { signal });
    }
  }
}

export class Connection {
  private readonly url: URL;
  private readonly agent: HttpAgent;

  constructor(private readonly options: ConnectionOptions) {
    this.url = new URL(options.endpoint);
    this.agent = new (this.url.protocol === 'https:' ? HttpsAgent : HttpAgent)({
      keepAlive: true,
      timeout: 60_000,
    });
  }

  async call<Answer>(target: string, input: object, signal?: AbortSignal): Promise<Answer> {
    const { url, agent, options } = this;
    const body = JSON.stringify(input);
    const headers = { host: url.host, 'x-amz-target': target, 'content-type': 'application/x-amz-json-1.0' };
    if (options.credentials)
      Object.assign(headers, sign({ path: url.pathname, headers, body }, options.credentials, Date.now()));
    let socket: Socket | undefined;
    const [response, text] = await new Promise<[IncomingMessage, string]>((resolve, reject) => {
      const request = (url.protocol === 'https:' ? httpsRequest : httpRequest)(
        url,
        { method: 'POST', headers, agent, signal },
        (answer) => {
          ({ socket } = answer);
          let received = '';
          answer.setEncoding('utf8').on('data', (chunk: string) => (received += chunk));
          answer.on('end', () => resolve([answer, received])).on('error', reject);
        },
      );
      request.setTimeout(SILENCE_MS, () =>
        request.destroy(new Error(`${url.host} was silent for ${SILENCE_MS} ms`)),
      );
      request.on('error', reject).end(body);
    });
    if (response.statusCode === 200) return JSON.parse(text) as Answer;
    const { __type = '', message = '' } = JSON.parse(text) as Record<string, string>;
    const name = __type.slice(__type.indexOf('#') + 1);
    if (name === 'InvalidAction') {
      // It may be a pod of an older release. A new connection through the Service may reach another.
      socket?.destroy();
      throw new QueueError(name, `${url.host} lacks ${target}. It may run an older release.`, true);
    }
    throw new QueueError(name, message, (response.statusCode ?? 500) >= 500 || name === 'RequestThrottled');
  }

  close(): void {
    this.agent.destroy();
  }
}
