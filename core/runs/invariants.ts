// Checks every range that is read or written, independently of the rules that change it.
import { FormatError, Problem } from '../errors.js';
import { isSameJson } from '../data/json.js';
import { MAX_CHILDREN_PER_RANGE } from '../limits.js';
import { contains, isEmpty, tiles } from './bounds.js';
import { childCount, type Range } from './range.js';

function firstBroken(invariants: Record<string, boolean>): string | undefined {
  return Object.keys(invariants).find((name) => !invariants[name]);
}

function brokenIn(range: Range): string | undefined {
  const { state, cursor, holder, parked, halted, splits, unpublished = [] } = range;
  const children = childCount(splits);
  return firstBroken({
    'a range is not empty': !isEmpty(range),
    'the cursor is inside the range': !cursor || contains(range, cursor.key),
    'only an Active range of a live run is held': !holder || (state === 'Active' && !halted),
    'a range has a park reason just when it is Parked': (state === 'Parked') === (parked !== undefined),
    'a Split range has children': state !== 'Split' || children >= 2,
    'the children are counted': unpublished.length <= children && children <= MAX_CHILDREN_PER_RANGE,
  });
}

function brokenBetween(before: Range, after: Range): string | undefined {
  const gained = childCount(after.splits) - childCount(before.splits);
  const added = gained > 0 ? (after.unpublished ?? []).slice(-gained) : [];
  const kept = after.state === 'Split' && before.state !== 'Split' ? [] : [after];
  const isUnpark = before.state === 'Parked' && after.state === 'Active' && after.epoch > before.epoch;
  const isFrozen = before.halted === true || (before.state !== 'Active' && !isUnpark);
  const work = ({ state, epoch, end, cursor, splits }: Range): unknown => [state, epoch, end, cursor, splits];
  return firstBroken({
    'a range keeps its identity': before.id === after.id && before.runUid === after.runUid,
    'the epoch only rises': after.epoch >= before.epoch,
    'a new holder has a new epoch':
      !after.holder || isSameJson(after.holder, before.holder) || after.epoch > before.epoch,
    'the cursor never goes back': !before.cursor || (!!after.cursor && after.cursor.key >= before.cursor.key),
    'an ended range does not change': !isFrozen || isSameJson(work(before), work(after)),
    'a halt lasts': !before.halted || after.halted === true,
    'no key is lost or doubled':
      gained >= 0 && added.length === gained && tiles([...kept, ...added], [before]),
  });
}

export function checkRange(range: Range): void {
  const broken = brokenIn(range);
  if (broken) throw new FormatError(`it breaks the rule that ${broken}`);
}

/** Stops a write that no rule should have asked for. */
export function checkWrite(before: Range, after: Range): void {
  const broken = brokenIn(after) ?? brokenBetween(before, after);
  if (broken)
    throw new Problem('range_corrupt', `nothing was written, since it would break the rule that ${broken}`);
}
