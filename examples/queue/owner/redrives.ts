// Message move tasks. They live in the catalog, so a redrive goes on under its next owner.
import { invalid, SqsError } from '../errors.js';
import { partitionsOf } from '../model.js';
import type { Owners } from '../owners.js';
import type { Catalog, CatalogRow } from './catalog.js';

const KEPT_REDRIVES = 10;
const UNLIMITED_STEP = 500;

export interface Redrive {
  handle: string;
  status: 'RUNNING' | 'COMPLETED' | 'CANCELLED' | 'FAILED';
  /** Absent to send each message back where it came from. */
  to?: string;
  perSecond?: number;
  toMove: number;
  moved: number;
  startedAt: number;
  fault?: string;
}

export function startRedrive(
  catalog: Catalog,
  from: string,
  wanted: Pick<Redrive, 'handle' | 'to' | 'perSecond' | 'toMove'>,
): void {
  const row = catalog.row(from);
  if (row.redrives.some(({ handle }) => handle === wanted.handle)) return;
  if (catalog.sourcesOf(from).length === 0)
    throw invalid('Source queue must be configured as a Dead Letter Queue.');
  if (wanted.to === from) throw invalid('The destination must be another queue than the source.');
  if (
    wanted.to !== undefined &&
    catalog.row(wanted.to).queue.settings.FifoQueue !== row.queue.settings.FifoQueue
  )
    throw invalid('The destination must be the same type of queue as the source.');
  if (row.redrives[0]?.status === 'RUNNING')
    throw invalid('There is already a task running. Only one active task is allowed for a source queue.');
  const redrive: Redrive = { ...wanted, status: 'RUNNING', moved: 0, startedAt: catalog.shard.now() };
  row.redrives = [redrive, ...row.redrives].slice(0, KEPT_REDRIVES);
  catalog.save(row);
}

export function cancelRedrive(catalog: Catalog, from: string, handle: string): number {
  const row = catalog.row(from);
  const redrive = row.redrives.find((each) => each.handle === handle);
  if (redrive?.status !== 'RUNNING' && redrive?.status !== 'CANCELLED')
    throw new SqsError('ResourceNotFoundException', 'No running task has this handle.');
  redrive.status = 'CANCELLED';
  catalog.save(row);
  return redrive.moved;
}

/**
 * Resolves to how long to pause. A redrive moves no more than the queue had at its start, so messages
 * that fail again cannot keep it going.
 */
export async function stepRedrive(
  catalog: Catalog,
  row: CatalogRow,
  redrive: Redrive,
  owners: Owners,
): Promise<number> {
  let [marked, moving] = [0, 0];
  for (const index of partitionsOf(row.queue)) {
    if (redrive.status !== 'RUNNING') return 0;
    const allowed = Math.min(redrive.toMove - redrive.moved, (redrive.perSecond ?? UNLIMITED_STEP) - marked);
    const step = await owners.partition(row.queue, index, 'redrive', allowed, redrive.to);
    marked += step.marked;
    moving += step.moving;
    redrive.moved += step.marked;
    if (step.fault) Object.assign(redrive, { status: 'FAILED', fault: step.fault });
  }
  if (marked + moving === 0 && redrive.status === 'RUNNING') redrive.status = 'COMPLETED';
  catalog.save(row);
  return redrive.perSecond && marked > 0 ? (1000 * marked) / redrive.perSecond : 50;
}
