import { areStartsCut, COLD_START_SCOPE } from '../../core/resource/transfers.js';
import type { PageCell, PageMap, SetPage, ShardPage } from './page-state.js';
import { explainChecked, type CheckedStatus } from './checked-status.js';
import { explanationLines } from './explain-shard.js';
import { cellsOf } from './map-cells.js';
import { viewOf } from './set-view.js';
import { verdictOf } from './text.js';
import { keyText } from './top-text.js';
import { topOf, type Reports } from './top.js';

/** Few enough to be touched on a phone. Two levels of it reach every shard of the largest set. */
const PAGE_CELLS = 256;
const MAX_BUSIEST = 5;

function mapOf(
  { assignments }: CheckedStatus,
  reports: Reports | undefined,
  first: number,
  end: number,
  step: number,
): PageMap {
  const cells = cellsOf(assignments, first, end, step).map((cell, index): PageCell => {
    const from = first + index * step;
    // The highest load and not the sum, in which one hot shard among many would drown.
    let busiest: PageCell['busiest'];
    for (let shard = from; shard < Math.min(end, from + step); shard++) {
      const load = reports?.loads[shard] ?? NaN;
      if (load > (busiest?.load ?? -1)) busiest = { shard, load };
    }
    return { ...cell, busiest };
  });
  return { first, end, step, cells };
}

function stepOf({ assignments }: CheckedStatus): number {
  return Math.ceil(assignments.spec.shards / PAGE_CELLS);
}

export function setPageOf(name: string, checked: CheckedStatus, reports: Reports | undefined): SetPage {
  const { assignments, operator } = checked;
  const view = { ...viewOf(name, assignments, 1), operator };
  const top = reports && topOf(assignments, reports);
  const loads = new Map(top?.pods.map(({ pod, load }) => [pod, load]));
  const faults = view.conditions
    .filter(({ type, status }) => status !== 'True' && type !== 'Balanced')
    .map(({ message }) => message);
  const isReady = view.conditions.some(({ type, status }) => type === 'Ready' && status === 'True');
  const readyTone = operator.state === 'Running' ? 'good' : 'unsure';
  const starts = view.starts?.filter(({ count }) => count > 0) ?? [];
  const map = mapOf(checked, reports, 0, view.shards, stepOf(checked));
  return {
    verdict: { text: verdictOf(view) ?? 'No status', tone: isReady ? readyTone : 'bad' },
    operator,
    faults: [...new Set([operator.state === 'Silent' ? operator.message : [], faults].flat())],
    counts: { ...view.counts, postponed: view.postponed.count },
    members: view.members.map(({ pod, state, count, revision, address }) => ({
      pod,
      state,
      count,
      revision,
      address,
      load: loads.get(pod),
    })),
    map,
    notes: [
      ...view.postponed.explanations,
      ...starts.map(
        ({ count, explanation }) =>
          `${count === 1 ? 'One shard' : `Each of ${count} shards`} started ${explanation}.`,
      ),
      ...(areStartsCut(assignments.status?.starts)
        ? ['The status has no room to say how any others started.']
        : []),
      ...(map.cells.some(({ state }) => state === 'lost') ? [COLD_START_SCOPE] : []),
    ],
    busiest: top && {
      keys: top.keys.map((key) => ({ ...key, key: keyText(key) })),
      shards: top.shards.slice(0, MAX_BUSIEST),
      notes: [top.whyNoKeys ?? [], top.warnings].flat(),
    },
  };
}

export function shardPageOf(checked: CheckedStatus, reports: Reports | undefined, shard: number): ShardPage {
  const step = stepOf(checked);
  const first = shard - (shard % step);
  const end = Math.min(checked.assignments.spec.shards, first + step);
  return {
    shard,
    lines: explanationLines(explainChecked(checked, shard, reports)),
    block: step > 1 ? mapOf(checked, reports, first, end, 1) : undefined,
  };
}
