import pg from 'pg';
import { isMissing, type Database, type Queryable } from './database.js';

/**
 * Columns to select before one of the store's functions is called. They last until the transaction ends. `schema` is
 * SQL for the schema's name. The rest of the search_path stays, for any triggers that the app has put on the tables.
 * And no reply may leave before its write is on disk, even for a role whose other commits need not be.
 */
export function enterSchema(schema: string): string {
  return `set_config('search_path', concat_ws(',', quote_ident(${schema}), nullif(current_setting('search_path'), '')), true) AS new_path,
    set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'local'), true) AS flush`;
}

/** The store's tables in one schema. Its statements reach those, whatever search_path their connection has. */
export class Tables {
  private readonly prefix: string;
  private readonly setup: string;
  /** A statement has missed the schema, a table or a function, as on a replica that was promoted before it had them. */
  isGone = false;

  constructor(
    readonly database: Database,
    readonly schema: string,
  ) {
    this.prefix = `${pg.escapeIdentifier(schema)}.`;
    // A claim must outwait open transactions, whatever the role's lock_timeout. The statement still has a deadline.
    this.setup = `SELECT ${enterSchema(pg.escapeLiteral(schema))}; SET LOCAL lock_timeout = 0; SET LOCAL array_nulls = on`;
  }

  /** Puts the schema before each `shardset_` name. Only for the store's own SQL, whose values are all parameters. */
  qualify(sql: string): string {
    return sql.replaceAll(/\b(?=shardset_)/g, () => this.prefix);
  }

  /** For a read. A write needs `transaction`, unless it checks the connection's defaults itself. */
  readonly query: Queryable = (sql, values) => this.watch(this.database.query(this.qualify(sql), values));

  transaction<T>(work: (query: Queryable) => Promise<T>, setup = ''): Promise<T> {
    return this.watch(
      this.database.transaction(
        (query) => work((sql, values) => query(this.qualify(sql), values)),
        `${this.setup}; ${setup}`,
      ),
    );
  }

  private watch<T>(result: Promise<T>): Promise<T> {
    return result.catch((error: unknown) => {
      if (isMissing(error)) this.isGone = true;
      throw error;
    });
  }
}
