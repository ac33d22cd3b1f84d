import pg from 'pg';
import { messageOf } from '../../core/errors.js';
import { ShardSetError } from '../error.js';

export type Queryable = <Row = Record<string, unknown>>(sql: string, values?: unknown[]) => Promise<Row[]>;

/**
 * The fence is sound at this level, whatever the server's default. The timeouts keep an owner that freezes
 * inside a transaction from holding up the next one's claim.
 */
const BEGIN = `BEGIN ISOLATION LEVEL READ COMMITTED;
  SET LOCAL idle_in_transaction_session_timeout = '5s'; SET LOCAL statement_timeout = '10s'`;

function storageFailed(cause: unknown): ShardSetError {
  return new ShardSetError('storage_failed', `nothing was stored: ${messageOf(cause)}`, { cause });
}

/** A pool whose errors say whether a write may have been committed. */
export class Database {
  private readonly pool: pg.Pool;

  constructor(config: { connectionString: string; max: number }) {
    this.pool = new pg.Pool({ connectionTimeoutMillis: 10_000, query_timeout: 15_000, ...config });
    // A broken connection also fails its query, which is where it is handled.
    this.pool.on('error', () => undefined).on('connect', (client) => client.on('error', () => undefined));
  }

  readonly query: Queryable = (sql, values) => this.run(this.pool, sql, values);

  async transaction<T>(work: (query: Queryable) => Promise<T>): Promise<T> {
    const client = await this.pool.connect().catch((error: unknown) => Promise.reject(storageFailed(error)));
    let isOpen = true;
    let isClean = false;
    // The connection goes back to the pool, where a late query would run outside the fence.
    const query: Queryable = (sql, values) =>
      isOpen ? this.run(client, sql, values) : Promise.reject(new TypeError('the transaction has ended'));
    try {
      await query(BEGIN);
      const result = await work(query);
      isOpen = false;
      const { command } = await client.query('COMMIT').catch((cause: unknown) => {
        throw new ShardSetError('outcome_unknown', `the commit is in doubt: ${messageOf(cause)}`, { cause });
      });
      isClean = true;
      if (command !== 'COMMIT') throw storageFailed('a statement failed, so the transaction was rolled back');
      return result;
    } finally {
      isOpen = false;
      // Closing the connection rolls back whatever it has begun.
      client.release(!isClean);
    }
  }

  close(): Promise<void> {
    return this.pool.end();
  }

  private async run<Row>(on: pg.Pool | pg.PoolClient, sql: string, values?: unknown[]): Promise<Row[]> {
    try {
      return (await on.query(sql, values)).rows as Row[];
    } catch (error) {
      throw storageFailed(error);
    }
  }
}
