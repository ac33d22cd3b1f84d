import type { SharedClock } from '../../core/time/shared-clock.js';
import { ShardSetError } from '../../core/errors.js';
import type { Change, Claim, ClaimedShard, StoredReply } from '../interfaces.js';
import { isMissing, NOW_MS, type Queryable } from './database.js';
import type { StatePart, StateReader } from './state-reader.js';
import { claimEnded, type StateWriter } from './state-writer.js';
import { enterSchema, type Tables } from './tables.js';

const RECALL = `SELECT fingerprint, reply::text AS json FROM shardset_replies
  WHERE set_name = $1 AND scope = $2 AND key_hash = sha256($3) AND idempotency_key = $4`;

/** Locks the fence, and then restores the search_path, since the app's own statements follow. */
const HOLD_FENCE = `
  WITH app AS MATERIALIZED (SELECT current_setting('search_path') AS path),
    entered AS MATERIALIZED (SELECT path, ${enterSchema('$6')} FROM app),
    held AS MATERIALIZED (SELECT path, shardset_hold_fence($1, $2, $3, $4, $5) AS is_held FROM entered)
  SELECT pg_current_xact_id()::xid::text AS id, set_config('search_path', path, true) FROM held WHERE is_held`;

/** One shard's rows, writable for as long as no later claim has been made. */
export class FencedShard implements ClaimedShard {
  /** Transactions whose commit was sent and not answered. The server may still be carrying them out. */
  private readonly inDoubt = new Set<string>();
  /**
   * Under a claim, only its own writes can give the shard an alarm. So a scope with none is asked once, and
   * not for each key.
   */
  private mayHaveAlarms: Promise<boolean> | undefined;

  constructor(
    private readonly tables: Tables,
    private readonly claim: Claim,
    private readonly writer: StateWriter,
    private readonly reader: StateReader,
    private readonly clock: SharedClock,
  ) {}

  /**
   * Runs any SQL under the fence. The fence's row stays locked until the commit, so a new owner's claim
   * either waits for this transaction or makes it throw `not_owner`. There is no window between the two.
   */
  async transaction<T>(work: (query: Queryable) => Promise<T>): Promise<T> {
    const { tables } = this;
    const { set, scope, shard, epoch, sequence } = this.claim;
    const values = [set, scope, shard, epoch, sequence, tables.schema];
    let id: string | undefined;
    try {
      return await tables.database.transaction(async (query) => {
        const [current] = await query<{ id: string }>(tables.qualify(HOLD_FENCE), values).catch(this.rethrow);
        if (!current) throw claimEnded(shard);
        id = current.id;
        return work(query);
      });
    } catch (error) {
      if (id !== undefined && error instanceof ShardSetError && error.code === 'outcome_unknown')
        this.inDoubt.add(id);
      throw error;
    }
  }

  load(key: string): Promise<string | undefined> {
    return this.readPart(key, 'state');
  }

  async loadAlarms(key: string): Promise<string | undefined> {
    this.mayHaveAlarms ??= this.findAnyAlarm();
    const asking = this.mayHaveAlarms;
    const mayHave = await asking.catch((error: unknown) => {
      if (this.mayHaveAlarms === asking) this.mayHaveAlarms = undefined;
      throw error;
    });
    return mayHave ? this.readPart(key, 'alarms') : undefined;
  }

  async recall(key: string, idempotencyKey: string): Promise<StoredReply | undefined> {
    const { set, scope } = this.claim;
    return (await this.read<StoredReply>(RECALL, [set, scope, Buffer.from(key), idempotencyKey]))[0];
  }

  async remembered(): Promise<string[]> {
    const { set, scope, layout = '', shard } = this.claim;
    const rows = await this.read<{ key: Buffer }>(
      `SELECT key FROM shardset_remembered
       WHERE set_name = $1 AND scope = $2 AND ((layout = $3 AND shard = $4) OR layout < $3 OR layout > $3)`,
      [set, scope, layout, shard],
    );
    return rows.map(({ key }) => key.toString());
  }

  save(key: string, change: Change): Promise<void> {
    if (change.alarms) this.mayHaveAlarms = Promise.resolve(true);
    return this.writer
      .write({ claim: this.claim, key, change, onDoubt: (id) => void this.inDoubt.add(id) })
      .catch(this.rethrow);
  }

  /** It reads the database's clock too, so that it is known before any alarm is scheduled by it. */
  private async findAnyAlarm(): Promise<boolean> {
    const sentAtMs = performance.now();
    const [row] = await this.read<{ now: string; has_any: boolean }>(
      `SELECT ${NOW_MS} AS now, EXISTS (SELECT FROM shardset_alarms WHERE set_name = $1 AND scope = $2) AS has_any`,
      [this.claim.set, this.claim.scope],
    );
    if (row) this.clock.observe(Number(row.now), sentAtMs, performance.now());
    return row?.has_any ?? true;
  }

  private async read<Row>(sql: string, values: unknown[]): Promise<Row[]> {
    await this.checkDoubts();
    return this.tables.query<Row>(sql, values).catch(this.rethrow);
  }

  private async readPart(key: string, part: StatePart): Promise<string | undefined> {
    await this.checkDoubts();
    return this.reader.read(this.claim, key, part).catch(this.rethrow);
  }

  /**
   * Refuses a read while a commit in doubt may still land. The state that it read would later overwrite that
   * commit's state.
   */
  private async checkDoubts(): Promise<void> {
    const ids = [...this.inDoubt];
    const running =
      "SELECT 1 FROM pg_locks WHERE locktype = 'transactionid' AND transactionid::text = ANY ($1)";
    if (ids.length > 0 && (await this.tables.query(running, [ids])).length > 0) {
      throw new ShardSetError('storage_failed', 'an earlier commit is still in doubt');
    }
    for (const id of ids) this.inDoubt.delete(id);
  }

  /** A replica that lacks the tables lacks the claim too. */
  private readonly rethrow = (error: unknown): never => {
    throw isMissing(error) ? claimEnded(this.claim.shard) : error;
  };
}
