import type { SharedClock } from '../../core/time/shared-clock.js';
import type { RowTable, ShardWrite } from '../interfaces.js';
import { NOW_MS } from './database.js';
import { openScope, SCOPE_ID, STARTED_AT, type RowScope } from './scopes.js';
import type { TableFinder } from './table-finder.js';
import { enterSchema, type Tables } from './tables.js';

const PAGE_ROWS = 10_000;

/**
 * Whether the connection's settings let a write go without a transaction, which alone could change them.
 * Without `array_nulls`, a missing payload would arrive as text.
 */
const IS_SOUND = `current_setting('transaction_isolation') = 'read committed' AND current_setting('array_nulls')::boolean`;

/** PostgreSQL computes volatile columns in their order. A subquery would take as long to plan as the write to run. */
const WRITE = `
  SELECT ${enterSchema('$14')}, ${NOW_MS} AS now, ${STARTED_AT} AS started_at, ${IS_SOUND} AS is_sound,
    CASE WHEN ${IS_SOUND} AND ${STARTED_AT} = $13
      THEN shardset_write_rows($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) END AS shards`;

interface Written {
  now: string;
  started_at: string;
  is_sound: boolean;
  shards: number[] | null;
}

export class PostgresRowTable implements RowTable {
  /**
   * By shard: when the server that it was loaded from had started. Another server may lack its last commits, and
   * writing on from memory would leave the rows with a hole that nobody sees until the next load.
   */
  private readonly loadedFrom = new Map<number, string>();
  /** Set once a connection has had defaults under which a write is safe only in a transaction. */
  private needsTransaction = false;

  private constructor(
    private readonly finder: TableFinder,
    private readonly clock: SharedClock,
    private readonly scope: RowScope,
    /** As of the last load. A write may rely on it, since it goes only to the server that was loaded from. */
    private id: number,
    /** When the server that answered last had started. */
    private startedAt: string,
  ) {}

  static async open(finder: TableFinder, clock: SharedClock, scope: RowScope): Promise<PostgresRowTable> {
    const { id, startedAt } = await openScope(await finder.find(scope[0]), clock, scope);
    return new PostgresRowTable(finder, clock, scope, id, startedAt);
  }

  /** The pages agree, since the shard's claim keeps every other writer out. */
  async load(shard: number): Promise<Map<string, unknown>> {
    const rows = new Map<string, unknown>();
    const tables = await this.tables();
    // A server that has taken over may never have heard of the scope.
    const { id, startedAt } = await openScope(tables, this.clock, this.scope);
    this.id = id;
    this.startedAt = startedAt;
    this.loadedFrom.set(shard, startedAt);
    let after = '';
    for (;;) {
      const page = await tables.query<{ key: string; value: string }>(
        `SELECT key, value FROM shardset_rows WHERE scope_id = ${SCOPE_ID} AND shard = $4 AND key > $5 ORDER BY key LIMIT $6`,
        [...this.scope, shard, after, PAGE_ROWS],
      );
      for (const { key, value } of page) {
        rows.set(JSON.parse(key) as string, JSON.parse(value));
        after = key;
      }
      if (page.length < PAGE_ROWS) return rows;
    }
  }

  async payloads(shard: number, keys: readonly string[]): Promise<Map<string, string>> {
    const tables = await this.tables();
    const rows = await tables.query<{ key: string; payload: string | null }>(
      `SELECT key, (SELECT payload FROM shardset_rows WHERE scope_id = ${SCOPE_ID} AND shard = $4 AND key = given.key)
       FROM unnest($5::text[]) AS given (key)`,
      [...this.scope, shard, keys],
    );
    return new Map(rows.flatMap(({ key, payload }) => (payload === null ? [] : [[key, payload]])));
  }

  async write(all: readonly ShardWrite[]): Promise<Set<number>> {
    const { startedAt } = this;
    const writes = all.filter(({ claim }) => (this.loadedFrom.get(claim.shard) ?? startedAt) === startedAt);
    const fences = (['shard', 'epoch', 'sequence'] as const).map((field) =>
      writes.map(({ claim }) => claim[field]),
    );
    const put: [number[], string[], string[], (string | null)[]] = [[], [], [], []];
    const gone: [number[], string[]] = [[], []];
    for (const { claim, changes } of writes) {
      for (const { key, value, payload = null } of changes) {
        const columns = value === undefined ? gone : put;
        columns[0].push(claim.shard);
        columns[1].push(key);
        if (value === undefined) continue;
        put[2].push(value);
        put[3].push(payload);
      }
    }
    const tables = await this.tables();
    const [set, scope] = this.scope;
    const values = [set, scope, this.id, ...fences, ...put, ...gone, startedAt, tables.schema];
    const sentAtMs = performance.now();
    let [result] = this.needsTransaction ? [] : await tables.query<Written>(WRITE, values);
    if (!result?.is_sound) {
      this.needsTransaction = true;
      [result] = await tables.transaction((query) => query<Written>(WRITE, values));
    }
    if (result) this.clock.observe(Number(result.now), sentAtMs, performance.now());
    this.startedAt = result?.started_at ?? startedAt;
    return new Set(result?.shards);
  }

  private tables(): Promise<Tables> {
    return this.finder.known(this.scope[0]);
  }
}
