import { backOff } from '../../runtime/retry.js';
import { GroupCommit } from '../../store/group-commit.js';
import type { RowTable } from '../../store/interfaces.js';
import { ShardSetError } from '../error.js';
import { Abandoned, type HostedShard } from '../host/hosted-shard.js';
import { fromStored } from '../host/state-format.js';
import { whenWorkHasEnded } from '../last-work.js';
import { awaitPaced, Backlog, forEachPaced, paced } from '../pace.js';
import type { DurableDefinition } from './definition.js';
import { commitBatches, WriteBuffer } from './write-buffer.js';
import { DurableServer } from './server.js';

const MAX_TIMEOUT_MS = 2 ** 31 - 1;

/** The table that all the pod's shards share, and commit to together. */
interface SharedTable {
  table: RowTable;
  commits: GroupCommit<WriteBuffer>;
}

/** Claims and loads a shard that this pod holds, and does so again whenever its memory has to be thrown away. */
export class ShardLoader<State, Message, Reply> {
  private readonly backlog = new Backlog();
  private shared: { layout: string; opening: Promise<SharedTable> } | undefined;
  /** It doubles whenever `open` outlasts it, so that a shard which is merely large opens in the end. */
  private openTimeoutMs: number;

  constructor(
    private readonly definition: DurableDefinition<State, Message, Reply>,
    private readonly timeoutMs: number,
  ) {
    this.openTimeoutMs = timeoutMs;
  }

  /** An activation that failed is followed by another at once. Only a failure to load one rejects, and so backs off. */
  async serve(
    shard: HostedShard,
    open: (server: DurableServer<State, Message, Reply>) => void,
  ): Promise<void> {
    const { signal } = shard.handlers;
    while (!signal.aborted) {
      await this.live(shard, open);
      await backOff(1, Infinity, signal);
    }
  }

  private async live(
    shard: HostedShard,
    open: (server: DurableServer<State, Message, Reply>) => void,
  ): Promise<void> {
    const { definition } = this;
    const { store, codec } = definition;
    const { signal, grant } = shard.handlers;
    const { table, commits } = await awaitPaced(this.tableFor(shard));
    const claim = await shard.nextClaim();
    // The claim waits for any commit that is in doubt, and stops any later one. So the rows are then final.
    await store.claim(claim);
    if (signal.aborted) return;

    const buffer = new WriteBuffer(claim, definition, table, (due) => commits.add(due));
    const close = (): void => void whenWorkHasEnded(shard.handlers).then(() => buffer.close());
    const lose = (): void => buffer.fail(new ShardSetError('not_owner', `shard ${claim.shard} was lost`));
    signal.addEventListener('abort', close);
    grant.lost.addEventListener('abort', lose);
    try {
      const rows = await table.load(claim.shard);
      await forEachPaced(rows, ([key, value]) => {
        if (typeof value === 'string') rows.set(key, fromStored(value, codec));
      });
      // A state stops its timers when the signal fires, so it must not be opened once that has happened.
      const opening = (): Promise<{ state: State }> | undefined => {
        if (buffer.signal.aborted || !grant.held()) return undefined;
        return shard.within(this.openTimeoutMs, this.openState(buffer, rows));
      };
      const opened = await paced(opening);
      if (!opened) return;
      const { state } = opened;
      const server = new DurableServer(definition, this.timeoutMs, this.backlog, shard, buffer, state);
      open(server);
      await server.serve().catch((error: unknown) => {
        if (!grant.lost.aborted) shard.hosting.onError(error);
      });
    } catch (error) {
      if (error instanceof Abandoned && !signal.aborted)
        this.openTimeoutMs = Math.min(2 * this.openTimeoutMs, MAX_TIMEOUT_MS);
      throw error;
    } finally {
      lose();
      signal.removeEventListener('abort', close);
      grant.lost.removeEventListener('abort', lose);
    }
  }

  private async openState(buffer: WriteBuffer, rows: Map<string, unknown>): Promise<{ state: State }> {
    return { state: await this.definition.open(buffer, rows) };
  }

  private tableFor({ scope }: HostedShard): Promise<SharedTable> {
    if (this.shared?.layout === scope.layout) return this.shared.opening;
    const opening = this.definition.store.rows(scope).then((table) => ({
      table,
      commits: new GroupCommit<WriteBuffer>({
        commit: (due) => commitBatches(table, due),
        maxGroupsAtOnce: 1,
        // Calls that arrive together go in one batch, even if they take several turns.
        whenReady: (start) => this.backlog.add(start),
      }),
    }));
    this.shared = { layout: scope.layout, opening };
    opening.catch(() => {
      this.shared = undefined;
    });
    return opening;
  }
}
