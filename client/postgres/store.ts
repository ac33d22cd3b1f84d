import type pg from 'pg';
import { SharedClock } from '../../core/time/shared-clock.js';
import type { RowStore, RowTable } from '../durable/definition.js';
import type { AlarmIndex, Claim, EntityStore } from '../entities/definition.js';
import { PostgresAlarmIndex } from './alarm-index.js';
import { claimShard } from './claims.js';
import { Database, isMissing } from './database.js';
import { FencedShard } from './fenced-shard.js';
import { isPool, type PoolOptions } from './pool.js';
import { PostgresRowTable } from './row-table.js';
import { prepareSchema } from './schema.js';
import { StateReader } from './state-reader.js';
import { StateWriter } from './state-writer.js';

const SWEEP_EVERY_MS = 60_000;
const SWEEP_BATCH = 5000;

export interface FencedStoreOptions extends PoolOptions {
  /** How long an idempotency record is kept at least. The default is a day. */
  keepRepliesSeconds?: number;
}

/** The state of entities and of durable shards in PostgreSQL, writable only by a shard's latest owner. */
export class FencedStore implements EntityStore, RowStore {
  readonly alarmIndex: AlarmIndex;
  private readonly clock = new SharedClock(Date.now() - performance.now());
  private readonly database: Database;
  private readonly writer: StateWriter;
  private readonly reader: StateReader;
  private readonly sweeper: NodeJS.Timeout;
  private prepared: Promise<void> | undefined;

  /** Connects at first use, so the database may start after the app. */
  constructor(options: FencedStoreOptions | pg.Pool = {}) {
    const { keepRepliesSeconds = 86_400, ...poolOptions }: FencedStoreOptions = isPool(options)
      ? { pool: options }
      : options;
    this.database = new Database(poolOptions);
    this.writer = new StateWriter(this.database, keepRepliesSeconds);
    this.reader = new StateReader(this.database);
    this.alarmIndex = new PostgresAlarmIndex(this.database, this.clock, () => this.prepare());
    // A sweep that fails leaves records for the next one.
    this.sweeper = setInterval(() => void this.sweep().catch(() => undefined), SWEEP_EVERY_MS).unref();
  }

  /** Keeps an entity's rollback out of a store that its state refers to. */
  get [Symbol.toStringTag](): string {
    return 'FencedStore';
  }

  /** Ends every earlier claim, once its open transactions have. Throws `not_owner` if a later one exists. */
  async claim(claim: Claim): Promise<FencedShard> {
    await this.prepare();
    await claimShard(this.database, claim).catch((error: unknown) => {
      // A replica may have been promoted before it had the tables.
      if (isMissing(error)) this.prepared = undefined;
      throw error;
    });
    return new FencedShard(this.database, claim, this.writer, this.reader, this.clock);
  }

  async rows(scope: Parameters<RowStore['rows']>[0]): Promise<RowTable> {
    await this.prepare();
    return PostgresRowTable.open(this.database, this.clock, scope);
  }

  /** The database's time, once rows have been opened or an entity has started. */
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
