import type { ServerResponse } from 'node:http';
import type { FastifyReply } from 'fastify';
import { Problem } from '../core/errors.js';
import { monotonicMs } from '../runtime/clock.js';
import { sleep, type ConditionVariable } from '../runtime/waiting.js';
import type { PageState } from './rules/page-state.js';

const MAX_STREAMS = 32;
const FRAME_MS = 30;
/** Events, Leases and dev's pods notify nobody, so they are looked at this often. */
const POLL_MS = 250;

/** Sends the whole state as a server-sent event, at each change. */
export class StateStream {
  /** Each with the last state that it was sent. */
  private readonly readers = new Map<ServerResponse, string>();

  constructor(private readonly state: () => Promise<PageState>) {}

  add(reply: FastifyReply): void {
    if (this.readers.size >= MAX_STREAMS) throw new Problem('overloaded', `${MAX_STREAMS} streams are open`);
    const response = reply.hijack().raw.writeHead(200, { 'content-type': 'text/event-stream' });
    response.on('close', () => this.readers.delete(response));
    this.readers.set(response, '');
  }

  async run(changed: ConditionVariable, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await changed.sleepUntil(monotonicMs() + POLL_MS, signal);
      if (this.readers.size > 0) this.push(JSON.stringify(await this.state()));
      await sleep(FRAME_MS, signal);
    }
  }

  private push(json: string): void {
    for (const [response, sent] of this.readers) {
      // A slow reader skips states, and so costs no memory.
      if (sent === json || response.writableNeedDrain) continue;
      response.write(`data: ${json}\n\n`);
      this.readers.set(response, json);
    }
  }
}
