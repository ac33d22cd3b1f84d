import type { DurableShard } from 'shardset/client';

const FORMAT = 1;

export type RowWriter = Pick<DurableShard, 'put' | 'delete'>;

/** One kind of row in a shard. Each is stored as `KIND/ID`, with the version of its format. */
export class Rows<Row> {
  constructor(
    private readonly writer: RowWriter,
    private readonly kind: string,
  ) {}

  /** Throws on another format: to guess at it might free a lock that is held. */
  *from(stored: ReadonlyMap<string, unknown>): Generator<[id: string, row: Row]> {
    for (const [key, value] of stored) {
      const { format, row } = value as { format: unknown; row: Row };
      if (format !== FORMAT)
        throw new Error(
          `the row ${JSON.stringify(key)} has format ${String(format)}, and this release reads ${FORMAT}`,
        );
      if (key.startsWith(`${this.kind}/`)) yield [key.slice(this.kind.length + 1), row];
    }
  }

  put(id: string | number, row: Row): void {
    this.writer.put(`${this.kind}/${id}`, { format: FORMAT, row });
  }

  delete(id: string | number): void {
    this.writer.delete(`${this.kind}/${id}`);
  }
}
