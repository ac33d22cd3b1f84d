import { Problem } from '../../core/errors.js';
import type { RangeWrite } from '../../core/runs/decide.js';
import { unpublishedRanges, type Range } from '../../core/runs/range.js';
import { readRange } from '../../core/runs/range-object.js';
import type { Run } from '../../core/runs/status.js';
import { expire, halt, markPublished } from '../../core/runs/admin-changes.js';
import type { RunStore } from '../../kube/run-store.js';

const CONCURRENT_WRITES = 8;

/** Tries every item, even after a failure, and then throws the first error. */
export async function forEachInParallel<T>(
  items: readonly T[],
  task: (item: T) => Promise<void>,
): Promise<void> {
  const queue = items.values();
  const errors: unknown[] = [];
  const work = async (): Promise<void> => {
    for (const item of queue) await task(item).catch((error: unknown) => errors.push(error));
  };
  await Promise.all(Array.from({ length: CONCURRENT_WRITES }, work));
  if (errors.length > 0) throw errors[0];
}

/** The rule is applied again to the stored range, so a write that comes late or twice does no harm. */
export async function applyWrite(store: RunStore, run: Run, write: RangeWrite): Promise<void> {
  if (write.kind === 'create') return store.create(write.range);
  const update = async (rule: (range: Range) => Range | undefined): Promise<void> => {
    await store
      .update(run.name, write.id, (range) => ({ next: range.runUid === run.uid ? rule(range) : undefined }))
      .catch((error: unknown) => {
        if (!(error instanceof Problem && error.code === 'not_found')) throw error;
      });
  };
  if (write.kind === 'expire') return update((range) => expire(range, write.expiry));
  if (write.kind === 'halt') return update(halt);

  const parent = await store.getRange(run.name, write.id);
  const children = parent
    ? unpublishedRanges(readRange(parent)).filter(({ runUid }) => runUid === run.uid)
    : [];
  await forEachInParallel(children, (child) => store.create(child));
  return update((range) => markPublished(range, new Set(children.map(({ id }) => id))));
}
