import pg from 'pg';

const { DATABASE_URL = '', POOL_SIZE = '4' } = process.env;
const CONNECT_TIMEOUT_MS = 10_000;
const IDLE_TRANSACTION_MS = 300_000;
const STATEMENT_TIMEOUT_MS = 30_000;

function settingsFor(tenant: string): pg.PoolConfig {
  return {
    connectionString: DATABASE_URL.replaceAll('{tenant}', tenant),
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    statement_timeout: STATEMENT_TIMEOUT_MS,
    // The last resort, for a session whose opening answer never reached the sidecar.
    idle_in_transaction_session_timeout: IDLE_TRANSACTION_MS,
    max: Number(POOL_SIZE),
  };
}

/** One connection, for as long as it is out of its pool. */
export class Connection {
  private running = 0;
  private wasCancelled = false;

  constructor(
    private readonly client: pg.PoolClient,
    private readonly backendPid: number,
    private readonly tenant: string,
  ) {}

  async query(text: string, values: unknown[] = []): Promise<pg.QueryResult> {
    this.running++;
    try {
      // The extended protocol takes one statement at a time.
      return await this.client.query({ text, values, queryMode: 'extended' } as pg.QueryConfig);
    } finally {
      this.running--;
    }
  }

  /** Returns whether a statement was running. It takes a connection of its own, since the pool may be full. */
  async cancel(): Promise<boolean> {
    if (this.running === 0) return false;
    this.wasCancelled = true;
    const other = new pg.Client(settingsFor(this.tenant)).on('error', () => undefined);
    await other.connect();
    await other.query('SELECT pg_cancel_backend($1)', [this.backendPid]).finally(() => other.end());
    return true;
  }

  /**
   * Returns the connection to its pool, or closes it if a cancellation may yet arrive or a transaction is still open.
   */
  async release(): Promise<void> {
    const isClean = await this.query('DISCARD ALL').then(
      () => !this.wasCancelled,
      () => false,
    );
    this.client.release(!isClean);
  }
}

/** The pools of the tenants in one shard. */
export class Pools {
  private readonly byTenant = new Map<string, pg.Pool>();

  /** Connections in use, and callers that wait for one. */
  get load(): number {
    return [...this.byTenant.values()].reduce(
      (sum, pool) => sum + pool.totalCount - pool.idleCount + pool.waitingCount,
      0,
    );
  }

  get isSaturated(): boolean {
    return [...this.byTenant.values()].some(({ waitingCount, idleCount }) => waitingCount > idleCount);
  }

  async connect(tenant: string): Promise<Connection> {
    const pool = this.byTenant.get(tenant) ?? this.open(tenant);
    const client = await pool.connect();
    return new Connection(client, (client as unknown as { processID: number }).processID, tenant);
  }

  forgetUnused(): void {
    for (const [tenant, { totalCount, waitingCount }] of this.byTenant)
      if (totalCount + waitingCount === 0) this.byTenant.delete(tenant);
  }

  async close(): Promise<void> {
    await Promise.all([...this.byTenant.values()].map((pool) => pool.end()));
  }

  private open(tenant: string): pg.Pool {
    // A connection that breaks fails its next statement, and must not end the process.
    const pool = new pg.Pool(settingsFor(tenant))
      .on('error', () => undefined)
      .on('connect', (client) => client.on('error', () => undefined));
    this.byTenant.set(tenant, pool);
    return pool;
  }
}
