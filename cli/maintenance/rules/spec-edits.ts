import { FormatError } from '../../../core/errors.js';
import { MAX_MAINTENANCE_ENTRIES, type Maintenance } from '../../../core/resource/placement-spec.js';

export type Order =
  | { kind: 'drain' | 'undrain'; pod: string }
  | { kind: 'move'; shard: number; pod: string }
  | { kind: 'unmove'; shard: number };

/** `spec.maintenance` once the order is carried out. An order that is repeated changes nothing. */
export function withOrder({ drain = [], moves = [] }: Maintenance = {}, order: Order): Required<Maintenance> {
  const next = { drain, moves };
  if (order.kind === 'drain') next.drain = [...new Set([...drain, order.pod])];
  if (order.kind === 'undrain') next.drain = drain.filter((pod) => pod !== order.pod);
  if (order.kind === 'move' || order.kind === 'unmove')
    next.moves = moves.filter(({ shard }) => shard !== order.shard);
  if (order.kind === 'move')
    next.moves = [...next.moves, { shard: order.shard, pod: order.pod }].sort((a, b) => a.shard - b.shard);
  for (const [field, { length }] of Object.entries(next))
    if (length > MAX_MAINTENANCE_ENTRIES)
      throw new FormatError(`spec.maintenance.${field} takes at most ${MAX_MAINTENANCE_ENTRIES} entries`);
  return next;
}
