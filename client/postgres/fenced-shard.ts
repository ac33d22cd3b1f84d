import type { Change, Claim, ClaimedShard, StoredReply } from '../entities/definition.js';
import { ShardSetError } from '../error.js';
import type { Database, Queryable } from './database.js';

const OF_KEY = 'set_name = $1 AND scope = $2 AND key_hash = sha256($3)';

/** One shard's rows, writable for as long as no later claim has been made. */
export class FencedShard implements ClaimedShard {
  /** Transactions whose commit was sent and not answered. The server may still be carrying them out. */
  private readonly inDoubt = new Set<string>();

  constructor(
    private readonly database: Database,
    private readonly claim: Claim,
    private readonly keepRepliesSeconds: number,
  ) {}

  /**
   * Runs any SQL under the fence. The fence's row stays locked until the commit, so a new owner's claim
   * either waits for this transaction or makes it throw `not_owner`. There is no window between the two.
   */
  async transaction<T>(work: (query: Queryable) => Promise<T>): Promise<T> {
    const { set, scope, shard, epoch, sequence } = this.claim;
    let id: string | undefined;
    try {
      return await this.database.transaction(async (query) => {
        const [current] = await query<{ id: string }>(
          `SELECT pg_current_xact_id()::xid::text AS id FROM shardset_fences
           WHERE set_name = $1 AND scope = $2 AND shard = $3 AND epoch = $4 AND sequence = $5 FOR SHARE`,
          [set, scope, shard, epoch, sequence],
        );
        if (!current) throw new ShardSetError('not_owner', `shard ${shard} has been claimed again`);
        id = current.id;
        return work(query);
      });
    } catch (error) {
      if (id !== undefined && error instanceof ShardSetError && error.code === 'outcome_unknown')
        this.inDoubt.add(id);
      throw error;
    }
  }

  async load(key: string): Promise<string | undefined> {
    const sql = `SELECT state::text FROM shardset_states WHERE ${OF_KEY}`;
    return (await this.read<{ state: string }>(sql, this.about(key)))[0]?.state;
  }

  async recall(key: string, idempotencyKey: string): Promise<StoredReply | undefined> {
    const sql = `SELECT fingerprint, reply::text AS json FROM shardset_replies WHERE ${OF_KEY} AND idempotency_key = $4`;
    return (await this.read<StoredReply>(sql, this.about(key, idempotencyKey)))[0];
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

  save(key: string, { stateJson, remembered, reply }: Change): Promise<void> {
    return this.transaction(async (query) => {
      if (stateJson !== undefined) {
        await query(
          `INSERT INTO shardset_states VALUES ($1, $2, sha256($3), $3, $4)
           ON CONFLICT (set_name, scope, key_hash) DO UPDATE SET state = excluded.state`,
          this.about(key, stateJson),
        );
      }
      if (remembered === false)
        await query(`DELETE FROM shardset_remembered WHERE ${OF_KEY}`, this.about(key));
      if (remembered === true) {
        await query(
          `INSERT INTO shardset_remembered VALUES ($1, $2, sha256($3), $3, $4, $5)
           ON CONFLICT (set_name, scope, key_hash) DO UPDATE SET layout = excluded.layout, shard = excluded.shard`,
          this.about(key, this.claim.layout ?? '', this.claim.shard),
        );
      }
      if (reply) {
        // With no ON CONFLICT: a second result for one key must fail, and take its state change with it.
        await query(
          'INSERT INTO shardset_replies VALUES ($1, $2, sha256($3), $4, $5, $6, now() + make_interval(secs => $7))',
          this.about(key, reply.idempotencyKey, reply.fingerprint, reply.json, this.keepRepliesSeconds),
        );
      }
    });
  }

  /** State read before a doubtful commit lands would later overwrite it, and keep its idempotency record. */
  private async read<Row>(sql: string, values: unknown[]): Promise<Row[]> {
    const ids = [...this.inDoubt];
    const running =
      "SELECT 1 FROM pg_locks WHERE locktype = 'transactionid' AND transactionid::text = ANY ($1)";
    if (ids.length > 0 && (await this.database.query(running, [ids])).length > 0) {
      throw new ShardSetError('storage_failed', 'an earlier commit is still in doubt');
    }
    for (const id of ids) this.inDoubt.delete(id);
    return this.database.query<Row>(sql, values);
  }

  private about(key: string, ...more: unknown[]): unknown[] {
    return [this.claim.set, this.claim.scope, Buffer.from(key), ...more];
  }
}
