import { randomUUID } from 'node:crypto';
import type { Connection } from './pools.js';

/** The open transactions, by session id. */
export class Transactions {
  private readonly open = new Map<string, { connection: Connection; shard: number }>();

  /** The id is random, so that a restarted process never takes an old session for one of its own. */
  async begin(connection: Connection, shard: number): Promise<string> {
    try {
      await connection.query('BEGIN');
    } catch (error) {
      await connection.release();
      throw error;
    }
    const id = randomUUID();
    this.open.set(id, { connection, shard });
    return id;
  }

  connectionOf(id: string): Connection | undefined {
    return this.open.get(id)?.connection;
  }

  /** Returns whether it committed. PostgreSQL rolls back a transaction in which a statement has failed. */
  async end(id: string, command: 'COMMIT' | 'ROLLBACK'): Promise<boolean> {
    const connection = this.connectionOf(id);
    if (!connection) return false;
    this.open.delete(id);
    try {
      if (command === 'ROLLBACK') await connection.cancel().catch(() => false);
      return (await connection.query(command)).command === 'COMMIT';
    } finally {
      await connection.release();
    }
  }

  async rollBackShard(shard: number): Promise<void> {
    const ids = [...this.open].filter(([, each]) => each.shard === shard).map(([id]) => id);
    await Promise.allSettled(ids.map((id) => this.end(id, 'ROLLBACK')));
  }
}
