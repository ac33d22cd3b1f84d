import { SharedClock } from '../../core/shared-clock.js';
import type { RowStore, RowTable } from '../durable/definition.js';
import type { Claim, EntityStore } from '../entities/definition.js';
import { ShardSetError } from '../error.js';
import { Database } from './database.js';
import { FencedShard } from './fenced-shard.js';
import { PostgresRowTable } from './row-table.js';
import { prepareSchema } from './schema.js';

const SWEEP_EVERY_MS = 60_000;
const SWEEP_BATCH = 5000;

export interface FencedStoreOptions {
  /** The default is DATABASE_URL. */
  url?: string;
  /** The default is 10. */
  maxConnections?: number;
  /** How long an idempotency record is kept at least. The default is a day. */
  keepRepliesSeconds?: number;
}

/** The state of entities and of durable shards in PostgreSQL, writable only by a shard's latest owner. */
export class FencedStore implements EntityStore, RowStore {
  private readonly clock = new SharedClock(Date.now() - performance.now());
  private readonly database: Database;
  private readonly keepRepliesSeconds: number;
  private readonly sweeper: NodeJS.Timeout;
  private prepared: Promise<void> | undefined;

  /** Connects at first use, so the database may start after the app. */
  constructor({
    url = process.env.DATABASE_URL,
    maxConnections = 10,
    keepRepliesSeconds = 86_400,
  }: FencedStoreOptions = {}) {
    if (!url) throw new TypeError('the fenced store needs a url, or DATABASE_URL');
    this.database = new Database({ connectionString: url, max: maxConnections });
    this.keepRepliesSeconds = keepRepliesSeconds;
    // A sweep that fails leaves records for the next one.
    this.sweeper = setInterval(() => void this.sweep().catch(() => undefined), SWEEP_EVERY_MS).unref();
  }

  /** Ends every earlier claim, once its open transactions have. Throws `not_owner` if a later one exists. */
  async claim(claim: Claim): Promise<FencedShard> {
    const { set, scope, shard, epoch, sequence } = claim;
    await this.prepare();
    const raised = await this.database.transaction((query) =>
      query(
        `INSERT INTO shardset_fences AS fence VALUES ($1, $2, $3, $4, $5)
         ON CONFLICT (set_name, scope, shard) DO UPDATE SET epoch = excluded.epoch, sequence = excluded.sequence
         WHERE (fence.epoch, fence.sequence) < (excluded.epoch, excluded.sequence) RETURNING 1`,
        [set, scope, shard, epoch, sequence],
      ),
    );
    if (raised.length === 0) throw new ShardSetError('not_owner', `shard ${shard} has a later claim`);
    return new FencedShard(this.database, claim, this.keepRepliesSeconds);
  }

  async rows(scope: Parameters<RowStore['rows']>[0]): Promise<RowTable> {
    await this.prepare();
    return PostgresRowTable.open(this.database, this.clock, scope);
  }

  /** The database's time, once rows have been opened. */
  now(): number {
    return this.clock.at(performance.now());
  }

  /** Deletes the expired idempotency records. It runs by itself every minute. */
  async sweep(): Promise<void> {
    const sql = `DELETE FROM shardset_replies WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM shardset_replies WHERE expires_at < now() LIMIT $1 FOR UPDATE SKIP LOCKED)) RETURNING 1`;
    await this.prepare();
    while ((await this.database.query(sql, [SWEEP_BATCH])).length === SWEEP_BATCH);
  }

  close(): Promise<void> {
    clearInterval(this.sweeper);
    return this.database.close();
  }

  private prepare(): Promise<void> {
    return (this.prepared ??= this.database.transaction(prepareSchema).catch((error: unknown) => {
      this.prepared = undefined;
      throw error;
    }));
  }
}
