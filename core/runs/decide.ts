// One pass of the operator over a run. The ranges come from one watch, so they show one moment of its history.
import { FormatError } from '../errors.js';
import { nameSome } from '../kube/names.js';
import { stampConditions } from '../operator/conditions.js';
import { Deadlines } from '../time/deadlines.js';
import type { Instant } from '../time/durations.js';
import { isOutstanding } from './caps.js';
import { isCovered, inventoryOf, type RangeInventory } from './inventory.js';
import type { RangeFacts } from './facts.js';
import { hasHexKeys, manifestOf, type Manifest, type Root } from './manifest.js';
import { newRange, PARK_REASONS, type Digest, type Range } from './range.js';
import { NO_RANGES, RUN_FORMAT_VERSION, type Phase, type Run, type RunStatus } from './status.js';
import { canHalt, type Expiry } from './admin-changes.js';

export interface RunView extends Instant {
  /** By id, with the time at which the operator first saw each one's latest renewal. */
  ranges: ReadonlyMap<string, RangeFacts & { renewedAtMs: number }>;
  /** The ids of its ranges that cannot be read. */
  unreadable: readonly string[];
  /** Whether ranges of an earlier run with this name are still in the way. */
  hasLeftovers: boolean;
  hasSet: boolean;
  /** How many ranges the namespace's cap leaves for this run. */
  room: number;
  /** The election, or the end of this leader's last outage. */
  watchingSinceMs: number;
  digest: Digest;
}

export type RangeWrite =
  | { kind: 'expire'; id: string; expiry: Expiry }
  | { kind: 'halt' | 'publish'; id: string }
  | { kind: 'create'; range: Range };

export interface RunDecision {
  status: RunStatus;
  /** The most urgent first. */
  writes: RangeWrite[];
  wakeAtMs: number;
}

interface Verdict {
  phase: Phase;
  reason: string;
  message: string;
  isStalled?: boolean;
}

type Counts = Pick<RunStatus, 'ranges' | 'openRanges'>;

/** Sidecars reserve room against these, so not even an ex-leader with an old view may lower them. */
function countsOf({ spec, status }: Run, { counts, presentRoots, children }: RangeInventory): Counts {
  if (!spec.openRanges)
    return { ranges: { ...counts, total: Math.max(counts.total, status?.ranges.total ?? 0) } };
  const openRanges = {
    created: Math.max(presentRoots, status?.openRanges?.created ?? 0),
    children: Math.max(children, status?.openRanges?.children ?? 0),
  };
  return { ranges: counts, openRanges };
}

/** In an open run, a root that is absent is usually just new. */
function hasLostRoots({ spec, status }: Run, { absentRoots, presentRoots }: RangeInventory): boolean {
  return spec.openRanges ? presentRoots < (status?.openRanges?.created ?? 0) : absentRoots.length > 0;
}

function statusOf(run: Run, view: RunView, verdict: Verdict, counts: Counts, admitted: boolean): RunStatus {
  const { ranges } = counts;
  const { phase, reason, message, isStalled = false } = verdict;
  const truths = {
    Complete: phase === 'Done',
    Failed: phase === 'Failed' || phase === 'Cancelled',
    Stalled: isStalled,
  };
  const verdicts = Object.entries(truths).map(([type, holds]) => ({
    type,
    status: holds ? ('True' as const) : ('False' as const),
    reason,
    message: holds ? message : '',
  }));
  const reservations = run.status?.reservations?.filter((each) =>
    isOutstanding(each, view.ranges.get(each.range)),
  );
  return {
    formatVersion: RUN_FORMAT_VERSION,
    phase,
    reason,
    message,
    progress: `${ranges.done}/${ranges.total - ranges.split}`,
    ...counts,
    admitted,
    reservations: reservations?.length ? reservations : undefined,
    conditions: stampConditions(verdicts, run.status?.conditions ?? [], run.generation, view.wallMs),
  };
}

function expiries({ spec }: Run, { ranges, watchingSinceMs }: RunView, deadlines: Deadlines): RangeWrite[] {
  return [...ranges.values()].flatMap(({ id, detailedState, epoch, renewals, renewedAtMs }): RangeWrite[] => {
    if (detailedState !== 'Working') return [];
    if (!deadlines.passedOrSchedule(Math.max(renewedAtMs, watchingSinceMs) + spec.leaseSeconds * 1000))
      return [];
    const maxRetries = renewedAtMs > watchingSinceMs ? spec.maxRetries : undefined;
    return [{ kind: 'expire', id, expiry: { epoch, renewals, maxRetries } }];
  });
}

function parkedVerdict({ name }: Run, { ranges }: RunView): Verdict {
  const reasons = [...ranges.values()].map(({ parkReason }) => parkReason);
  const tally = PARK_REASONS.filter((reason) => reasons.includes(reason)).map(
    (reason) => `${reasons.filter((each) => each === reason).length} ${reason}`,
  );
  const message =
    `Only parked ranges are left: ${tally.join(', ')}. ` +
    `See "shardset run ranges ${name} --state Parked", then unpark them or fail the run.`;
  return { phase: 'Active', reason: 'RangesParked', message, isStalled: true };
}

function activeVerdict(run: Run, view: RunView, manifest: Manifest, inventory: RangeInventory): Verdict {
  const { counts, refusedRoots, absentChildren } = inventory;
  const damaged = (fault: string): Verdict => ({
    phase: 'Active',
    reason: 'RangesDamaged',
    message: `${fault}, so the run cannot be Done. Restore them, or fail the run.`,
    isStalled: true,
  });
  if (view.unreadable.length > 0) return damaged(`Ranges are unreadable (${nameSome(view.unreadable)})`);
  if (hasLostRoots(run, inventory) || absentChildren > 0)
    return damaged('ShardRange objects have been deleted');
  if (refusedRoots.length > 0) {
    const faults = nameSome(refusedRoots.map(({ id }) => manifest.faults.get(id) ?? id));
    const message = `${faults}. The other ranges go on, but the run cannot be Done. Fail it when they have ended.`;
    return { phase: 'Active', reason: 'RangesRefused', message, isStalled: true };
  }
  if (counts.available + counts.working > 0)
    return view.hasSet
      ? {
          phase: 'Active',
          reason: 'Working',
          message: `The pods of ShardSet ${run.spec.set} may claim ranges.`,
        }
      : { phase: 'Active', reason: 'NoShardSet', message: `ShardSet ${run.spec.set} does not exist.` };
  if (run.spec.openRanges && !run.spec.sealed)
    return { phase: 'Active', reason: 'AwaitingRanges', message: 'Add more ranges, or seal the run.' };
  if (counts.parked > 0) return parkedVerdict(run, view);
  if (!isCovered(manifest, view.ranges)) return damaged('The ranges do not cover the manifest');
  return { phase: 'Done', reason: 'AllRangesDone', message: 'Every range is done.' };
}

function creations({ name, uid, spec }: Run, roots: readonly Root[]): RangeWrite[] {
  const origin = { run: name, runUid: uid, set: spec.set, leaseSeconds: spec.leaseSeconds, epoch: 0 };
  const halted = spec.stop && { halted: true };
  return roots.map((root) => ({
    kind: 'create',
    range: { ...newRange(origin, { ...root, state: 'Active' }), ...halted },
  }));
}

/** For a run that has not ended. */
export function decideRun(run: Run, view: RunView): RunDecision {
  const { spec, status } = run;
  const deadlines = new Deadlines(view.nowMs);
  let counts: Counts = { ranges: NO_RANGES };
  let admitted = status?.admitted ?? false;
  const decided = (verdict: Verdict, writes: RangeWrite[] = []): RunDecision => ({
    status: statusOf(run, view, verdict, counts, admitted),
    writes,
    wakeAtMs: deadlines.nextMs,
  });

  let manifest: Manifest;
  try {
    manifest = manifestOf(spec, view.digest);
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    return decided({ phase: 'Failed', reason: 'InvalidManifest', message: `${error.message}.` });
  }
  const inventory = inventoryOf(manifest, view.ranges);
  const isActive = status?.phase === 'Active';
  if (admitted) counts = countsOf(run, inventory);
  const takesRoots = isActive && !hasLostRoots(run, inventory) && view.unreadable.length === 0;
  const ranges = [...view.ranges.values()];
  const publications = ranges.flatMap(({ id, unpublished }): RangeWrite[] =>
    unpublished.length > 0 ? [{ kind: 'publish', id }] : [],
  );
  const verdict = isActive ? activeVerdict(run, view, manifest, inventory) : undefined;
  if (verdict?.phase === 'Done' && publications.length === 0) return decided(verdict);

  if (spec.stop) {
    // The phase is final only once no range can change any more.
    const halts = ranges
      .filter(canHalt)
      .sort((a, b) => Number(b.detailedState === 'Working') - Number(a.detailedState === 'Working'));
    // A root of an earlier pass may exist and be held, though the watch has yet to show it.
    const unseen = takesRoots ? [...inventory.absentRoots, ...inventory.refusedRoots.filter(hasHexKeys)] : [];
    const writes = [
      ...halts.map(({ id }): RangeWrite => ({ kind: 'halt', id })),
      ...publications,
      ...creations(run, unseen),
    ];
    if (writes.length === 0)
      return decided({ phase: spec.stop, reason: 'Stopped', message: 'spec.stop was set.' });
    return decided(
      { phase: status?.phase ?? 'Initializing', reason: 'Stopping', message: 'Halting the ranges.' },
      writes,
    );
  }
  if (verdict) {
    const newRoots = creations(run, takesRoots ? inventory.absentRoots : []);
    const writes = [...expiries(run, view, deadlines), ...publications, ...newRoots];
    return decided(verdict.phase === 'Done' ? { ...verdict, phase: 'Active' } : verdict, writes);
  }

  const creating: Verdict = {
    phase: 'Initializing',
    reason: 'CreatingRanges',
    message: 'Creating the ranges.',
  };
  if (!admitted) {
    admitted = spec.maxRanges <= view.room;
    const message =
      `spec.maxRanges is ${spec.maxRanges}, and the namespace's cap leaves room for ${Math.max(0, view.room)}. ` +
      'The run starts when others end or are deleted.';
    return decided(admitted ? creating : { phase: 'Initializing', reason: 'NamespaceFull', message });
  }
  if (view.hasLeftovers) return decided(creating);
  // An open run starts at once, since its list may never stop growing.
  if (inventory.absentRoots.length > 0 && !spec.openRanges)
    return decided(creating, creations(run, inventory.absentRoots));
  return decided(activeVerdict(run, view, manifest, inventory));
}
