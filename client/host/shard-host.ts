import { shardOf } from '../../core/keys/hash.js';
import { DEFAULT_HANDLER_TIMEOUT_MS } from '../../core/limits.js';
import { ConditionVariable } from '../../runtime/waiting.js';
import type { ShardEnded } from '../grant-handlers.js';
import { HostedShard } from './hosted-shard.js';
import type { Hosting } from './hosting.js';
import { HostRole } from './host-role.js';
import type { Layout } from './owner-map.js';
import type { StateCodec } from './state-format.js';
import { Refused } from './wire.js';

/** How long a routed call waits for its shard to open, before the sidecar is asked to route it again. */
export const OPENING_WAIT_MS = 1000;

/** What serves the calls of one shard. */
export interface ShardServer {
  readonly shard: HostedShard;
  readonly isOpen: boolean;
}

export interface HostOptions<Server> {
  /** Where the type's calls arrive. */
  path: string;
  scope: string;
  codec: StateCodec | undefined;
  /** Serves one grant, until it is released or lost. It calls `open` with each server that is to take calls. */
  serve: (shard: HostedShard, open: (server: Server) => void) => Promise<void>;
}

/** Checks the fields that both kinds of definition have, and returns the timeout. */
export function checkDefinition(definition: { type: string; timeoutMs?: number }): number {
  const { type, timeoutMs = DEFAULT_HANDLER_TIMEOUT_MS } = definition;
  if (!/^[\w-]{1,63}$/.test(type)) throw new TypeError('a type is 1 to 63 letters, digits, - and _');
  if (!(timeoutMs >= 1 && timeoutMs < 2 ** 31)) throw new RangeError('timeoutMs must be from 1 to 2^31 - 1');
  return timeoutMs;
}

/** Hosts each shard that this pod is granted, for one entity type or one kind of durable shard. */
export class ShardHost<Server extends ShardServer> {
  readonly role: HostRole;
  private readonly servers = new Map<number, Server>();
  /** By shard: wakes the calls that wait for it to open. */
  private readonly changes = new Map<number, ConditionVariable>();
  /** By shard. A grant that was released never opens again. */
  private readonly releasedEpochs = new Map<number, number>();
  private layout: Layout | undefined;

  constructor(hosting: Hosting, { path, scope, codec, serve }: HostOptions<Server>) {
    this.role = new HostRole(hosting, path);
    hosting.watcher.add(async (handlers) => {
      try {
        const layout = await hosting.layouts.of(handlers);
        if (!layout || !(await this.role.confirm(handlers, layout))) return;
        this.layout = layout;
        await serve(
          new HostedShard(hosting, handlers, layout, { scope, ...(codec && { codec: codec.name }) }),
          (server) => {
            this.servers.set(handlers.shard, server);
            this.wake(handlers.shard);
          },
        );
      } finally {
        if (this.servers.get(handlers.shard)?.shard.handlers === handlers)
          this.servers.delete(handlers.shard);
        if ((handlers.signal.reason as ShardEnded | undefined)?.why === 'released')
          this.releasedEpochs.set(handlers.shard, handlers.epoch);
        this.wake(handlers.shard);
      }
    });
  }

  get open(): Server[] {
    return [...this.servers.values()].filter(({ isOpen }) => isOpen);
  }

  /** For a message that no sidecar has routed. */
  serverOf(key: string): Server | undefined {
    const { layout } = this;
    const shard = layout && shardOf(key, layout.shards, layout.hash);
    const server = shard === undefined ? undefined : this.servers.get(shard);
    return server?.isOpen ? server : undefined;
  }

  serverAt(shard: number, epoch: number): Server | undefined {
    const server = this.servers.get(shard);
    return server?.shard.handlers.epoch === epoch && server.isOpen ? server : undefined;
  }

  /** A routed call can overtake the event that announces its shard, or come while the shard is loading. */
  async whenOpen(shard: number, epoch: number): Promise<Server> {
    const giveUpAtMs = performance.now() + OPENING_WAIT_MS;
    for (;;) {
      const server = this.serverAt(shard, epoch);
      if (server) return server;
      if (performance.now() >= giveUpAtMs || this.releasedEpochs.get(shard) === epoch) throw new Refused();
      const changed = this.changes.get(shard) ?? new ConditionVariable();
      this.changes.set(shard, changed);
      await changed.sleepUntil(giveUpAtMs);
    }
  }

  private wake(shard: number): void {
    this.changes.get(shard)?.notifyAll();
    this.changes.delete(shard);
  }
}
