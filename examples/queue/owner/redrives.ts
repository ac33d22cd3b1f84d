// Message move tasks. They live in the catalog, so a redrive goes on under its next owner.
import { randomUUID } from 'node:crypto';
import { invalid, SqsError } from '../errors.js';
import type { Catalog, Redrive } from './catalog.js';
import type { Partition } from './partition.js';

const KEPT_REDRIVES = 10;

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

export interface RedriveStep {
  marked: number;
  /** Those marked so far that have yet to arrive. */
  moving: number;
  fault?: string;
}

/** Marks up to `most` visible messages, for `to` or else for the queues that they came from. */
export function redrive(partition: Partition, most: number, to?: string | null): RedriveStep {
  const { messages } = partition;
  let marked = 0;
  for (const message of most > 0 && !partition.redriveFault ? messages.order.next(most) : []) {
    const destination = to ?? message.source;
    if (destination === undefined) partition.redriveFault = 'CouldNotDetermineMessageSource';
    // After a fault the rest stay too, or a FIFO group would leave out of order.
    if (destination === undefined || partition.redriveFault) {
      messages.index(message);
      continue;
    }
    Object.assign(message, {
      move: { kind: 'redrive', to: destination, id: randomUUID() },
      receipt: undefined,
    });
    messages.save(message);
    marked++;
  }
  const fault = partition.redriveFault;
  partition.redriveFault = undefined;
  return {
    marked,
    moving: [...messages.moving].filter(({ move }) => move?.kind === 'redrive').length,
    fault,
  };
}
