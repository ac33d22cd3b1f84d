// From a shard's rows to its catalog and partitions.
import { FORMAT, type Message } from '../model.js';
import type { CatalogRow } from './catalog.js';
import type { PartitionRow, StoredPartition } from './partition.js';
import { forEachYielding } from './yielding.js';

export interface StoredShard {
  catalog: Map<string, CatalogRow>;
  partitions: Map<string, StoredPartition>;
  /** Rows that an owner of 0.1.0 did not know of when it dropped their partition. */
  orphans: string[];
}

export async function sortRows(rows: Map<string, unknown>): Promise<StoredShard> {
  const { catalog, partitions, orphans }: StoredShard = {
    catalog: new Map(),
    partitions: new Map(),
    orphans: [],
  };
  await forEachYielding(rows, ([key, value]) => {
    if (!key.startsWith('queue/') && !key.startsWith('partition/')) return;
    const [kind, name = ''] = key.split('/');
    const { format } = (value as PartitionRow).queue;
    if (format !== FORMAT)
      throw new Error(`a queue is stored in format ${format}, which this release does not know`);
    if (kind === 'queue') catalog.set(name, value as CatalogRow);
    else
      partitions.set(name, {
        row: value as PartitionRow,
        messages: [],
        seen: [],
        outcomes: [],
        requests: [],
        schedules: [],
      });
  });
  await forEachYielding(rows, ([key, value]) => {
    const [kind, name = '', id = ''] = key.split('/');
    const stored = partitions.get(name);
    if (kind === 'message') stored?.messages.push(value as Message);
    if (kind === 'seen') stored?.seen.push([id, value] as StoredPartition['seen'][0]);
    if (kind === 'outcome') stored?.outcomes.push([id, value] as StoredPartition['outcomes'][0]);
    if (kind === 'request') stored?.requests.push([id, value] as StoredPartition['requests'][0]);
    if (kind === 'schedule') stored?.schedules.push(value as StoredPartition['schedules'][0]);
    if (!stored && (kind === 'request' || kind === 'schedule')) orphans.push(key);
  });
  return { catalog, partitions, orphans };
}
