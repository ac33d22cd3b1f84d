import pg from 'pg';
import { parseIntoClientConfig } from 'pg-connection-string';

export const DATABASE_CONNECT_TIMEOUT_MS = 10_000;

export interface PoolOptions extends pg.PoolConfig {
  /** The default is DATABASE_URL, unless other options say where the database is. */
  url?: string;
  /** The default is 10. */
  maxConnections?: number;
  /** A pool of the app's own, which `close()` leaves open, or the options for one. */
  pool?: pg.Pool | pg.PoolConfig;
}

/** Not by its class, since the app may have another copy of pg. */
export function isPool(value: object): value is pg.Pool {
  return typeof (value as Partial<pg.Pool>).connect === 'function';
}

/** Returns the app's own pool, if it has given one. */
export function openPool({ url, maxConnections, pool = {}, ...rest }: PoolOptions): pg.Pool {
  if (isPool(pool)) return pool;
  const { connectionString, ...given } = { ...rest, ...pool };
  const isLocated = given.host !== undefined || given.database !== undefined || given.stream !== undefined;
  const text = url ?? connectionString ?? (isLocated ? undefined : process.env.DATABASE_URL);
  if (!text && !isLocated) throw new TypeError('the fenced store needs a url, a pool, or DATABASE_URL');
  const stated = Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined));
  // Given a connection string, pg lets it overrule the other options, even with a password that it lacks.
  const located =
    text && Object.keys(stated).length > 0 ? parseIntoClientConfig(text) : { connectionString: text };
  return new pg.Pool({
    connectionTimeoutMillis: DATABASE_CONNECT_TIMEOUT_MS,
    max: maxConnections ?? 10,
    ...located,
    ...stated,
  });
}
