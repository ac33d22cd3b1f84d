import type { SharedClock } from '../../core/shared-clock.js';
import type { RowTable, ShardWrite } from '../durable/definition.js';
import type { Claim } from '../entities/definition.js';
import type { Database } from './database.js';

const PAGE_ROWS = 10_000;
const NOW_MS = '(extract(epoch FROM clock_timestamp()) * 1000)::float8';

/**
 * One statement, so one round trip, and no transaction that a frozen owner could leave open. The fences stay
 * locked until it commits: a new owner's claim comes wholly before it or wholly after. A fence that is being
 * claimed right now counts as lost, rather than hold up the other shards.
 */
const WRITE = `
  WITH held AS MATERIALIZED (
    SELECT shard FROM shardset_fences
    WHERE set_name = $1 AND scope = $2 AND shard = ANY ($4::integer[])
      AND epoch = ($5::bigint[])[array_position($4, shard)] AND sequence = ($6::bigint[])[array_position($4, shard)]
    FOR SHARE SKIP LOCKED),
  put AS (
    INSERT INTO shardset_rows AS stored
    SELECT $3, * FROM unnest($7::integer[], $8::text[], $9::text[], $10::text[]) AS given (shard, key, value, payload)
    WHERE shard = ANY (ARRAY(TABLE held))
    ON CONFLICT (scope_id, shard, key)
    DO UPDATE SET value = excluded.value, payload = coalesce(excluded.payload, stored.payload)),
  gone AS (
    DELETE FROM shardset_rows WHERE ctid = ANY (ARRAY(
      SELECT (SELECT ctid FROM shardset_rows WHERE scope_id = $3 AND shard = given.shard AND key = given.key)
      FROM unnest($11::integer[], $12::text[]) AS given (shard, key) WHERE shard = ANY (ARRAY(TABLE held)))))
  SELECT ARRAY(TABLE held) AS shards, ${NOW_MS} AS now`;

export class PostgresRowTable implements RowTable {
  private constructor(
    private readonly database: Database,
    private readonly clock: SharedClock,
    private readonly scope: [set: string, scope: string, id: number],
  ) {}

  static async open(
    database: Database,
    clock: SharedClock,
    { set, scope, layout }: Required<Pick<Claim, 'set' | 'scope' | 'layout'>>,
  ): Promise<PostgresRowTable> {
    const sentAtMs = performance.now();
    const [stored] = await database.query<{ id: number; layout: string; now: number }>(
      `INSERT INTO shardset_scopes (set_name, scope, layout) VALUES ($1, $2, $3)
       ON CONFLICT (set_name, scope) DO UPDATE SET scope = $2 RETURNING id, layout, ${NOW_MS} AS now`,
      [set, scope, layout],
    );
    if (stored?.layout !== layout)
      throw new Error(
        `the rows of ${scope} are for the hash and shard count ${stored?.layout}, and ShardSet ${set} has ${layout}`,
      );
    clock.observe(stored.now, sentAtMs, performance.now());
    return new PostgresRowTable(database, clock, [set, scope, stored.id]);
  }

  /** The pages agree, since the shard's claim keeps every other writer out. */
  async load(shard: number): Promise<{ key: string; value: string }[]> {
    const rows: { key: string; value: string }[] = [];
    for (;;) {
      const page = await this.database.query<{ key: string; value: string }>(
        'SELECT key, value FROM shardset_rows WHERE scope_id = $1 AND shard = $2 AND key > $3 ORDER BY key LIMIT $4',
        [this.scope[2], shard, rows.at(-1)?.key ?? '', PAGE_ROWS],
      );
      rows.push(...page);
      if (page.length < PAGE_ROWS) return rows;
    }
  }

  async payloads(shard: number, keys: readonly string[]): Promise<Map<string, string>> {
    const rows = await this.database.query<{ key: string; payload: string | null }>(
      `SELECT key, (SELECT payload FROM shardset_rows WHERE scope_id = $1 AND shard = $2 AND key = given.key)
       FROM unnest($3::text[]) AS given (key)`,
      [this.scope[2], shard, keys],
    );
    return new Map(rows.flatMap(({ key, payload }) => (payload === null ? [] : [[key, payload]])));
  }

  async write(writes: readonly ShardWrite[]): Promise<Set<number>> {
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
    const sentAtMs = performance.now();
    const [result] = await this.database.query<{ shards: number[]; now: number }>(WRITE, [
      ...this.scope,
      ...fences,
      ...put,
      ...gone,
    ]);
    if (result) this.clock.observe(result.now, sentAtMs, performance.now());
    return new Set(result?.shards);
  }
}
