import { shardOf } from '../../core/keys/hash.js';
import type { ShardSetClient } from '../client.js';
import { Refused } from '../entities/activation.js';
import type { Layout } from '../entities/shard-host.js';
import { ShardSetError } from '../error.js';
import { backOff } from '../pause.js';
import type { ShardGrant } from '../shard-run.js';
import { Committer } from './committer.js';
import type { DurableDefinition } from './definition.js';
import { DurableHost } from './host.js';
import { ShardLife } from './life.js';

/** How long a routed call waits for its shard to be loaded, before the sidecar is asked to route it again. */
export const OPENING_WAIT_MS = 1000;

/** Claims and loads each shard that this pod is granted, and hosts it until it ends. */
export class OwnedShards<State, Message, Reply> {
  private readonly scope: string;
  private readonly hosts = new Map<number, DurableHost<State, Message, Reply>>();
  private prepared: { epoch: number; result: Promise<{ layout: Layout; committer: Committer }> } | undefined;
  private layout: Layout | undefined;
  private committer: Committer | undefined;

  constructor(
    private readonly client: ShardSetClient,
    private readonly definition: DurableDefinition<State, Message, Reply>,
  ) {
    this.scope = `shards/${definition.type}`;
    client.onShard(async (shard, signal, grant) => {
      // A life that failed is followed by another at once. Only a failure to load one backs off, in `onShard`.
      while (await this.live(shard, signal, grant)) await backOff(1, Infinity, signal);
    });
  }

  get open(): DurableHost<State, Message, Reply>[] {
    return [...this.hosts.values()].filter(({ isOpen }) => isOpen);
  }

  hostOf(key: string): DurableHost<State, Message, Reply> | undefined {
    const host = this.layout && this.hosts.get(shardOf(key, this.layout.shards, this.layout.hash));
    return host?.isOpen ? host : undefined;
  }

  /** A call can overtake the event that announces its shard, or come while the shard is loading. */
  async whenOpen(shard: number, epoch: number): Promise<DurableHost<State, Message, Reply>> {
    const giveUpAtMs = performance.now() + OPENING_WAIT_MS;
    for (let looks = 1; ; looks++) {
      const host = this.hosts.get(shard);
      if (host?.life.epoch === epoch && host.isOpen) return host;
      if (performance.now() >= giveUpAtMs) throw new Refused();
      await backOff(looks, 10);
    }
  }

  /** Resolves to whether the shard is to be loaded again. */
  private async live(shard: number, signal: AbortSignal, grant: ShardGrant): Promise<boolean> {
    if (signal.aborted) return false;
    const { client, definition } = this;
    const { store } = definition;
    const [{ layout, committer }, { epoch, sequence }] = await Promise.all([
      this.prepare(grant.epoch),
      client.token({ shard }),
    ]);
    if (epoch !== grant.epoch) return false;
    const claim = { set: layout.set, scope: this.scope, shard, epoch, sequence };
    // The claim waits for any commit that is in doubt, and stops any later one. So the rows are then final.
    await store.claim(claim);
    if (signal.aborted) return false;

    const life = new ShardLife(claim, store, committer.table, (due) => committer.add(due));
    const close = (): void => life.close();
    const lose = (): void => life.fail(new ShardSetError('not_owner', `shard ${shard} was lost`));
    signal.addEventListener('abort', close);
    grant.lost.addEventListener('abort', lose);
    try {
      const host = await committer.table.load(shard).then(async (rows) =>
        // A state that opened after its signal would never stop its timers.
        life.signal.aborted
          ? undefined
          : new DurableHost(definition, life, await definition.open(life, rows), grant, client.onError),
      );
      if (!host) return false;
      this.hosts.set(shard, host);
      await host.run().catch((error: unknown) => grant.lost.aborted || client.onError(error));
      return !signal.aborted;
    } finally {
      lose();
      this.hosts.delete(shard);
      signal.removeEventListener('abort', close);
      grant.lost.removeEventListener('abort', lose);
    }
  }

  /** Shards granted together share one look at the layout, which a set that is created again may change. */
  private prepare(epoch: number): Promise<{ layout: Layout; committer: Committer }> {
    if (this.prepared?.epoch === epoch) return this.prepared.result;
    const { store } = this.definition;
    const result = this.client.assignments().then(async ({ set, shards, hash }) => {
      const table = await store.rows({ set, scope: this.scope, layout: `${hash}/${shards}` });
      return {
        layout: (this.layout = { set, shards, hash }),
        committer: (this.committer ??= new Committer(table)),
      };
    });
    result.catch(() => (this.prepared = undefined));
    this.prepared = { epoch, result };
    return result;
  }
}
