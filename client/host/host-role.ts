import { candidateKey } from '../../core/keys/candidates.js';
import { shardOf } from '../../core/keys/hash.js';
import { backoffMs } from '../../core/time/durations.js';
import { sleep } from '../../runtime/waiting.js';
import type { GrantHandlers } from '../grant-handlers.js';
import { forEachPaced, Slice } from '../pace.js';
import type { Hosting } from './hosting.js';
import type { Layout } from './owner-map.js';
import { callHost } from './probes.js';

const MAX_PROBE_DELAY_MS = 5000;

async function keyIn(shard: number, { shards, hash }: Layout): Promise<string | undefined> {
  const slice = new Slice();
  for (let index = 0; ; index++) {
    const key = candidateKey(shard, index);
    const found = shardOf(key, shards, hash);
    if (found === shard) return key;
    if (found === undefined) return undefined;
    await slice.yieldIfOver();
  }
}

/**
 * Finds out whether the pod's calls for a type reach this very object. Every object hears of the pod's grants, but one
 * that only asks, as in a script beside the app, must not claim or start anything.
 */
export class HostRole {
  private isHost = false;
  private isProbing = false;
  private readonly waiting = new Map<GrantHandlers, { layout: Layout; resume: () => void }>();

  constructor(
    private readonly hosting: Hosting,
    private readonly path: string,
  ) {}

  noteCall(): void {
    if (this.isHost) return;
    this.isHost = true;
    void forEachPaced(this.waiting.values(), ({ resume }) => resume());
  }

  /** Resolves to true once a call has come, or to false if the grant ends first. */
  async confirm(handlers: GrantHandlers, layout: Layout): Promise<boolean> {
    const { signal } = handlers;
    if (this.isHost || signal.aborted) return this.isHost;
    await new Promise<void>((resume) => {
      this.waiting.set(handlers, { layout, resume });
      signal.addEventListener('abort', () => resume());
      if (!this.isProbing) void this.probe();
    });
    this.waiting.delete(handlers);
    return this.isHost && !signal.aborted;
  }

  /**
   * Alarms, remembered entities and durable shards must start though no message comes. So it sends a probe
   * through the sidecar, to see whether that arrives here.
   */
  private async probe(): Promise<void> {
    const { hosting, path } = this;
    this.isProbing = true;
    for (let failures = 1; !this.isHost; failures++) {
      const [first] = this.waiting;
      if (!first) break;
      const [handlers, { layout }] = first;
      const key = await keyIn(handlers.shard, layout);
      const isAnswered = key !== undefined && (await callHost({ hosting, path, key }, handlers.shard));
      // The shard was still here, so it is another object of this pod that serves the type.
      if (isAnswered && !handlers.isClosing && handlers.grant.held()) break;
      await sleep(backoffMs(failures, MAX_PROBE_DELAY_MS, Math.random()), undefined, { ref: false });
    }
    this.isProbing = false;
  }
}
