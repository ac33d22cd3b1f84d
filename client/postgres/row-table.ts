import type { SharedClock } from '../../core/time/shared-clock.js';
import type { RowTable, ShardWrite } from '../durable/definition.js';
import type { Claim } from '../entities/definition.js';
import { NOW_MS, type Database } from './database.js';

const PAGE_ROWS = 10_000;

const STARTED_AT = 'extract(epoch FROM pg_postmaster_start_time())::text';

const WRITE = `SELECT ${NOW_MS} AS now, ${STARTED_AT} AS started_at, CASE WHEN ${STARTED_AT} = $13
  THEN shardset_write_rows($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12) END AS shards`;

export class PostgresRowTable implements RowTable {
  /**
   * By shard: when the server that it was loaded from had started. Another server may lack its last commits, and
   * writing on from memory would leave the rows with a hole that nobody sees until the next load.
   */
  private readonly loadedFrom = new Map<number, string>();

  private constructor(
    private readonly database: Database,
    private readonly clock: SharedClock,
    private readonly scope: [set: string, scope: string, id: number],
    /** Of the server that answered last. */
    private startedAt: string,
  ) {}

  static async open(
    database: Database,
    clock: SharedClock,
    { set, scope, layout }: Required<Pick<Claim, 'set' | 'scope' | 'layout'>>,
  ): Promise<PostgresRowTable> {
    const sentAtMs = performance.now();
    const [stored] = await database.query<{ id: number; layout: string; now: number; started_at: string }>(
      `INSERT INTO shardset_scopes (set_name, scope, layout) VALUES ($1, $2, $3)
       ON CONFLICT (set_name, scope) DO UPDATE SET scope = $2 RETURNING id, layout, ${NOW_MS} AS now, ${STARTED_AT} AS started_at`,
      [set, scope, layout],
    );
    if (stored?.layout !== layout)
      throw new Error(
        `the rows of ${scope} are for the hash and shard count ${stored?.layout}, and ShardSet ${set} has ${layout}`,
      );
    clock.observe(stored.now, sentAtMs, performance.now());
    return new PostgresRowTable(database, clock, [set, scope, stored.id], stored.started_at);
  }

  /** The pages agree, since the shard's claim keeps every other writer out. */
  async load(shard: number): Promise<Map<string, unknown>> {
    const rows = new Map<string, unknown>();
    const [server] = await this.database.query<{ started_at: string }>(`SELECT ${STARTED_AT} AS started_at`);
    this.loadedFrom.set(shard, (this.startedAt = server?.started_at ?? ''));
    for (let after = ''; ;) {
      const page = await this.database.query<{ key: string; value: string }>(
        'SELECT key, value FROM shardset_rows WHERE scope_id = $1 AND shard = $2 AND key > $3 ORDER BY key LIMIT $4',
        [this.scope[2], shard, after, PAGE_ROWS],
      );
      for (const { key, value } of page) rows.set(JSON.parse((after = key)) as string, JSON.parse(value));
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
    const sentAtMs = performance.now();
    const [result] = await this.database.query<{ shards: number[] | null; now: number; started_at: string }>(
      WRITE,
      [...this.scope, ...fences, ...put, ...gone, startedAt],
    );
    if (result) this.clock.observe(result.now, sentAtMs, performance.now());
    this.startedAt = result?.started_at ?? startedAt;
    return new Set(result?.shards);
  }
}
