import type pg from 'pg';
import { SharedClock } from '../../core/time/shared-clock.js';
import type { AlarmIndex, Claim, ClaimScope, RowStore, RowTable } from '../interfaces.js';
import { PostgresAlarmIndex } from './alarm-index.js';
import { claimShard } from './claims.js';
import { Database } from './database.js';
import { FencedShard } from './fenced-shard.js';
import { isPool, type PoolOptions } from './pool.js';
import { PostgresRowTable } from './row-table.js';
import { StateReader } from './state-reader.js';
import { StateWriter } from './state-writer.js';
import { TableFinder } from './table-finder.js';
import type { Tables } from './tables.js';

const SWEEP_EVERY_MS = 60_000;
const SWEEP_BATCH = 5000;

export interface FencedStoreOptions extends PoolOptions {
  /** How long an idempotency record is kept at least. The default is a day. */
  keepRepliesSeconds?: number;
  /** The schema that has the tables, or is to get them. By default it is found by the search_path. */
  schema?: string;
}

/** State and alarms by key, and rows by shard, in PostgreSQL. They are writable only by a shard's latest owner. */
export class FencedStore implements RowStore {
  readonly alarmIndex: AlarmIndex;
  private readonly clock = new SharedClock(Date.now() - performance.now());
  private readonly database: Database;
  private readonly finder: TableFinder;
  private readonly groups = new WeakMap<Tables, { writer: StateWriter; reader: StateReader }>();
  private readonly keepRepliesSeconds: number;
  private readonly sweeper: NodeJS.Timeout;

  /** Connects at first use, so the database may start after the app. */
  constructor(options: FencedStoreOptions | pg.Pool = {}) {
    const {
      keepRepliesSeconds = 86_400,
      schema,
      ...poolOptions
    }: FencedStoreOptions = isPool(options) ? { pool: options } : options;
    this.database = new Database(poolOptions);
    this.finder = new TableFinder(this.database, schema);
    this.keepRepliesSeconds = keepRepliesSeconds;
    this.alarmIndex = new PostgresAlarmIndex(this.finder, this.clock);
    // A sweep that fails leaves records for the next one.
    this.sweeper = setInterval(() => void this.sweep().catch(() => undefined), SWEEP_EVERY_MS).unref();
  }

  /** Marks it as no plain data, so that rolling back a state which refers to the store leaves the store alone. */
  get [Symbol.toStringTag](): string {
    return 'FencedStore';
  }

  /** Ends every earlier claim, once its open transactions have. Throws `not_owner` if a later one exists. */
  async claim(claim: Claim): Promise<FencedShard> {
    const tables = await this.finder.find(claim.set);
    await claimShard(tables, claim);
    // All the shards in one schema read and write together.
    const groups = this.groups.get(tables) ?? {
      writer: new StateWriter(tables, this.keepRepliesSeconds),
      reader: new StateReader(tables),
    };
    this.groups.set(tables, groups);
    return new FencedShard(tables, claim, groups.writer, groups.reader, this.clock);
  }

  async rows({ set, scope, layout }: ClaimScope): Promise<RowTable> {
    return PostgresRowTable.open(this.finder, this.clock, [set, scope, layout]);
  }

  /** The database's time, once rows have been opened or a key's alarms have been read. */
  now(): number {
    return this.clock.at(performance.now());
  }

  /** Deletes the expired idempotency records. It runs by itself every minute. */
  async sweep(): Promise<void> {
    const sql = `DELETE FROM shardset_replies WHERE ctid = ANY (ARRAY(
      SELECT ctid FROM shardset_replies WHERE expires_at < now() LIMIT $1 FOR UPDATE SKIP LOCKED)) RETURNING 1`;
    for (const tables of await this.finder.all()) {
      let deleted: unknown[];
      do {
        deleted = await tables.transaction((query) => query(sql, [SWEEP_BATCH]));
      } while (deleted.length === SWEEP_BATCH);
    }
  }

  close(): Promise<void> {
    clearInterval(this.sweeper);
    return this.database.close();
  }
}
