import { figure, printable, tableLines } from '../../../ui/rules/text.js';
import type { Preview } from './preview.js';

const MAX_RANGE_COLUMNS = 48;

export function previewLines({ moves, moved, intervals, pods, notes }: Preview): string[] {
  const pace = intervals > 1 ? `, over ${intervals} rebalance intervals` : '';
  const moveRows = moves.map(({ from, to, reason, count, shards }) => [
    ' ',
    from ?? '(nobody)',
    to ?? '(nobody)',
    `${count}`,
    reason ?? '',
    shards.length > MAX_RANGE_COLUMNS
      ? `${shards.slice(0, shards.lastIndexOf(',', MAX_RANGE_COLUMNS))},...`
      : shards,
  ]);
  const hasLoads = pods.some(({ loadBefore }) => loadBefore !== undefined);
  const podRows = pods.map(({ pod, before, after, loadBefore = 0, loadAfter = 0 }) => [
    ' ',
    pod,
    `${before} -> ${after}`,
    hasLoads ? `${figure(loadBefore)} -> ${figure(loadAfter)}` : '',
  ]);
  return [
    moved === 0 ? 'No shard would move.' : `${moved} ${moved === 1 ? 'shard' : 'shards'} would move${pace}.`,
    ...(moved > 0 ? ['', ...tableLines(['FROM', 'TO', 'COUNT', 'REASON', 'SHARDS'], moveRows)] : []),
    '',
    ...tableLines(['POD', 'SHARDS', hasLoads ? 'LOAD' : ''], podRows),
    ...(notes.length > 0
      ? ['', ...notes.map(({ reason, message }) => printable(`${reason}: ${message}`))]
      : []),
  ];
}
