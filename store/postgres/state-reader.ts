import type { Claim } from '../interfaces.js';
import type { Tables } from './tables.js';

const MAX_GROUP_READS = 128;
const OF_KEY = '(set_name, scope, key_hash) = (given.set_name, given.scope, sha256(given.key))';
const READ = `
  SELECT CASE part WHEN 'state' THEN (SELECT state::text FROM shardset_states WHERE ${OF_KEY})
    ELSE (SELECT alarms FROM shardset_alarms WHERE ${OF_KEY}) END AS json
  FROM unnest($1::text[], $2::text[], $3::bytea[], $4::text[]) WITH ORDINALITY AS given (set_name, scope, key, part)
  ORDER BY ordinality`;

export type StatePart = 'state' | 'alarms';

interface Pending {
  values: [set: string, scope: string, key: Buffer, part: StatePart];
  resolve(json: string | undefined): void;
  reject(error: unknown): void;
}

/** Makes one query of the reads that begin in one turn of the event loop, as when many alarms are due at once. */
export class StateReader {
  private readonly pending: Pending[] = [];

  constructor(private readonly tables: Tables) {}

  read({ set, scope }: Claim, key: string, part: StatePart): Promise<string | undefined> {
    return new Promise((resolve, reject) => {
      const count = this.pending.push({ values: [set, scope, Buffer.from(key), part], resolve, reject });
      if (count === 1) setImmediate(() => this.flush());
    });
  }

  private flush(): void {
    while (this.pending.length > 0) {
      const group = this.pending.splice(0, MAX_GROUP_READS);
      const columns = [0, 1, 2, 3].map((column) => group.map(({ values }) => values[column]));
      this.tables.query<{ json: string | null }>(READ, columns).then(
        (rows) => group.forEach((read, index) => read.resolve(rows[index]?.json ?? undefined)),
        (error: unknown) => group.forEach((read) => read.reject(error)),
      );
    }
  }
}
