import { byStart } from '../../../core/runs/bounds.js';
import {
  detailedStateOf,
  unpublishedRanges,
  type ParkReason,
  type Range,
  type DetailedState,
} from '../../../core/runs/range.js';
import type { RunSummary } from '../../../core/runs/status.js';
import { printable, tableLines } from '../../../ui/rules/text.js';

const BAR_COLUMNS = 24;
const MAX_KEY_COLUMNS = 40;

export interface RangeRow extends Pick<
  Range,
  'id' | 'parent' | 'state' | 'start' | 'end' | 'cursor' | 'metadata' | 'epoch' | 'retries'
> {
  standing: DetailedState;
  pod: string | undefined;
  reason: ParkReason | undefined;
  detail: string | undefined;
}

/** In key order, each parent before its children. A split shows whole even while its children are being published. */
export function rangeRows(stored: readonly Range[]): RangeRow[] {
  const byId = new Map([...stored.flatMap(unpublishedRanges), ...stored].map((range) => [range.id, range]));
  const ranges = [...byId.values()].sort(
    (a, b) => byStart(a, b) || a.epoch - b.epoch || Number(b.state === 'Split') - Number(a.state === 'Split'),
  );
  return ranges.map((range) => {
    const { id, parent, state, start, end, cursor, metadata, epoch, retries, holder, parked } = range;
    return {
      id,
      parent,
      state,
      standing: detailedStateOf(range),
      start,
      end,
      cursor,
      metadata,
      epoch,
      retries,
      pod: holder?.pod,
      reason: parked?.reason,
      detail: parked?.detail,
    };
  });
}

/** Printable ASCII stands as it is, and any other byte as \xNN. */
function shownKey(hex: string): string {
  const text = hex.replace(/../g, (digits) => {
    const character = String.fromCharCode(parseInt(digits, 16));
    return /[!-[\]-~]/.test(character) ? character : `\\x${digits}`;
  });
  return text.length > MAX_KEY_COLUMNS ? `${text.slice(0, MAX_KEY_COLUMNS - 3)}...` : text;
}

export function rangeLines(rows: readonly RangeRow[]): string[] {
  if (rows.length === 0) return ['No ranges.'];
  return tableLines(
    ['ID', 'STATE', 'START', 'END', 'CURSOR', 'POD', 'RETRIES', 'REASON'],
    rows.map(({ id, standing, start, end, cursor, pod = '', retries, reason = '', detail }) => [
      ' ',
      id,
      standing,
      shownKey(start) || '(first)',
      shownKey(end) || '(last)',
      cursor ? shownKey(cursor.key) : '',
      pod,
      `${retries}`,
      detail ? `${reason}: ${detail}` : reason,
    ]),
  );
}

export function progressLine({ run, phase, ranges, sealed }: RunSummary): string {
  const { total, split, done, working, available, parked } = ranges;
  const columnsFor = (count: number): number =>
    Math.floor((BAR_COLUMNS * count) / Math.max(1, total - split));
  const bar = ('#'.repeat(columnsFor(done)) + '!'.repeat(columnsFor(parked))).padEnd(BAR_COLUMNS, '.');
  const rest = Object.entries({ working, available, parked }).flatMap(([name, count]) =>
    count > 0 ? `, ${count} ${name}` : [],
  );
  return `${run} [${bar}] ${phase}: ${done}/${total - split} ranges done${rest.join('')}${sealed === false ? ', not sealed' : ''}`;
}

/** Nothing while all is well. */
export function troubleLines({ reason, message }: RunSummary): string[] {
  return ['Working', 'CreatingRanges', 'AwaitingRanges', 'AllRangesDone'].includes(reason)
    ? []
    : [printable(`${reason}: ${message}`)];
}
