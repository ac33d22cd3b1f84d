import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { SDK_BUGS } from './sdk/planted-bugs.js';
import { STATE_BUGS } from './state/planted-bugs.js';
import { TRANSFER_BUGS } from './transfer/planted-bugs.js';
import { WORK_BUGS } from './work/planted-bugs.js';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Without this, the product's own check stops the bad write before the simulator can see it. */
const NO_INVARIANTS = ['kube/run-store', 'checkWrite(range, result.next);', ''];

/** The checkers' names for guarantees 1 to 4, 9 and 10. */
export const GUARANTEES = [
  'one owner',
  'fence',
  'no stale write',
  'epochs rise',
  'committed',
  'no work is cut',
  'commit before response',
  'only success commits',
  'whole commits',
  'takes effect once',
  'no lost update',
];

/**
 * Each is a list of edits to the built product, and the promise that CI's seeds of a scenario must find broken.
 * A bug that breaks none of `GUARANTEES` may name a seed that catches it, as `from`. That seed is tried first, and
 * becomes one of CI's.
 */
export const PLANTED_BUGS = {
  'no self-fence': {
    scenario: 'partitions',
    breaks: 'one owner',
    edits: [
      [
        'core/member/lease-hold',
        'terms.untimed ? Infinity : sentAtMs + usableMs(terms.leaseSeconds)',
        'Infinity',
      ],
    ],
  },
  'grant before acknowledgement': {
    scenario: 'chaos',
    breaks: 'one owner',
    edits: [
      [
        'core/operator/handoff',
        /const shards = \(lease\?\.releasedShards[^;]+;/,
        'const shards = [...row.releasing];',
      ],
    ],
  },
  'unconditional status write': {
    scenario: 'chaos',
    breaks: 'committed',
    edits: [
      [
        'kube/client',
        /(must be conditional'\);)/,
        '$1 object = { ...object, metadata: { namespace, name } };',
      ],
    ],
  },
  'epoch reuse': {
    scenario: 'restore',
    breaks: 'epochs rise',
    edits: [
      ['core/operator/decide', 'nextEpoch(highestKnownEpoch(set, pass), pass.wallMs)', 'set.lastEpoch + 1'],
    ],
  },
  'mark per shard': {
    scenario: 'chaos',
    breaks: 'fence',
    edits: [['sidecar/fence/guard', 'this.marks.admit(token, machine)', "this.marks.admit(token, 'all')"]],
  },
  'no marks': {
    scenario: 'chaos',
    breaks: 'fence',
    edits: [['core/fence/admission', 'stamp.sequence > markSequence', 'true']],
  },
  'revival by vouch': {
    scenario: 'partitions',
    breaks: 'one owner',
    edits: [
      ['core/member/ride-through', 'nowMs >= validUntilMs || ', ''],
      ['core/member/ride-through', 'if (nowMs >= this.context.validUntilMs())', 'if (false)'],
    ],
  },
  'revocation without witnesses': {
    scenario: 'cutOffTogether',
    breaks: 'one owner',
    edits: [['core/operator/failover', 'rules.provesLapsed(member.id, sinceMs, leaseMs)', 'true']],
  },
  'no roll call': {
    scenario: 'cutOffTogether',
    breaks: 'one owner',
    edits: [
      [
        'core/operator/roll-call',
        'this.pass.memory.observedLeases.get(witnessId)?.lease.rollCall === this.id',
        'true',
      ],
    ],
  },
  'no terminating witness': {
    scenario: 'outageInTermination',
    breaks: 'ride-through',
    edits: [['core/operator/witness-choice', 'staying.length === 1', 'false']],
  },
  'a witness that exits in an outage': {
    scenario: 'outageInTermination',
    breaks: 'ride-through',
    edits: [['core/member/member', 'this.rideThrough.isNeeded(nowMs)', 'false']],
  },
  'every terminating pod as a witness': {
    scenario: 'killedInTermination',
    breaks: 'failover',
    edits: [['core/operator/witness-choice', 'partner ? [...staying, partner] : staying', 'fit']],
  },
  'the last vouches of a witness that has left ignored': {
    scenario: 'partnerLeaves',
    breaks: 'one owner',
    edits: [['core/operator/roll-call', '? observed.quietSinceMs : nowMs', '? -Infinity : nowMs']],
  },
  'uncounted vouches': {
    scenario: 'cutOffTogether',
    breaks: 'one owner',
    edits: [['core/member/ride-through', 'leaseHold.vouchesGiven++;', '']],
  },
  'witness change that is not joint': {
    scenario: 'forceDeleted',
    breaks: 'one owner',
    edits: [['core/resource/witnesses', 'list.version >= version || ', '']],
  },
  'a roll call that needs one answer too few': {
    scenario: 'cutOffTogether',
    breaks: 'one owner',
    edits: [['core/resource/witnesses', 'vouchQuorum(witnessCount) + 1', 'vouchQuorum(witnessCount)']],
  },
  'one vouch that counts as a quorum': {
    scenario: 'partitions',
    breaks: 'one owner',
    edits: [['core/member/ride-through', 'latestFirst[othersNeeded - 1]', 'latestFirst[0]']],
  },
  'a renewal that counts from its response': {
    scenario: 'loneFailure',
    breaks: 'one owner',
    edits: [['core/member/lease-hold', 'Math.max(this.backedAtMs, this.sent.sentAtMs)', 'performance.now()']],
  },
  'a deleted Lease that counts as stopped': {
    scenario: 'chaos',
    breaks: 'one owner',
    edits: [['core/operator/failover', ' && hasRunOut(lostAtMs, member)', '']],
  },
  'a deleted pod that counts as stopped': {
    scenario: 'forceDeleted',
    breaks: 'one owner',
    edits: [['core/operator/stop-signs', 'const graceMs =', 'return true; $&']],
  },
  'a kubelet that gets no grace period': {
    scenario: 'forceDeleted',
    breaks: 'one owner',
    edits: [['core/operator/stop-signs', 'graceSeconds * 1000 + KUBELET_EXTRA_MS', '0']],
  },
  'a node that counts as off because it is not Ready': {
    scenario: 'cutOffTogether',
    breaks: 'one owner',
    edits: [['core/operator/stop-evidence', ": 'notReady'", ": 'outOfService'"]],
  },
  'members that ignore rideThroughSeconds': {
    scenario: 'cutOffTogether',
    breaks: 'one owner',
    edits: [['core/member/lease-hold', 'usableMs(limitSeconds)', 'Infinity']],
  },
  'an operator that ignores rideThroughSeconds': {
    scenario: 'noSign',
    breaks: 'failover',
    edits: [['core/operator/roll-call', 'this.limited.has(memberId)', 'false']],
  },
  'nodes that are not read': {
    scenario: 'lostNodes',
    breaks: 'failover',
    edits: [['core/operator/decide', /askAboutNodes\(live[^;]+;/, '']],
  },
  "a Lease's owners that are not read": {
    scenario: 'lostNodes',
    breaks: 'failover',
    edits: [['core/operator/stop-signs', 'observed?.lease.isNodeDeleted', 'false']],
  },
  "a deleted pod's history that is not read": {
    scenario: 'lostNodes',
    breaks: 'failover',
    edits: [['operator/stop-reads', 'evidence.finishedPods.add(uid)', 'undefined']],
  },
  'an evicted pod that does not count as stopped': {
    scenario: 'evictedTogether',
    breaks: 'failover',
    edits: [['core/operator/stop-signs', 'isFinished ?', 'false ?']],
  },
  'a watch that ends early and counts as an outage': {
    scenario: 'loneFailure',
    breaks: 'failover',
    edits: [['core/kube/watch-spans', 'if (!wasOpen ||', 'if (isEarly || !wasOpen ||']],
  },
  'a cap that forgets shards being released': {
    scenario: 'placement',
    breaks: 'constraints',
    edits: [['core/placement/plan-state', '- count - releasing', '- count']],
    from: 238,
  },
  'tokens for a shareable shard': {
    scenario: 'placement',
    breaks: 'fence',
    edits: [['core/member/member', 'this.assignments?.spec.shareable ?', 'false ?']],
  },
  'a handoff that does not wait for sessions': {
    scenario: 'placement',
    breaks: 'sessions',
    edits: [
      [
        'sidecar/sessions/sessions',
        'this.table.open({',
        'hold.end(monotonicMs()); hold.end = () => undefined; this.table.open({',
      ],
    ],
  },
  'a cursor that skips unfinished items': {
    scenario: 'run',
    breaks: 'coverage',
    edits: [['core/runs/prefix', /if \(!each.isFinished\)\s+break;/, 'if (!each.isFinished) continue;']],
  },
  'a parent that forgets its unpublished children': {
    scenario: 'run',
    breaks: 'coverage',
    edits: [['operator/runs/range-writes', /await forEachInParallel\(children, [^;]+;/, '']],
  },
  'a residual split that keeps its end': {
    scenario: 'run',
    breaks: 'coverage',
    edits: [NO_INVARIANTS, ['core/runs/changes', 'end: call.at, ', '']],
  },
  'a claim that resets the cursor': {
    scenario: 'run',
    breaks: 'cursor order',
    edits: [
      NO_INVARIANTS,
      ['core/runs/changes', 'holder: caller.holder }', 'holder: caller.holder, cursor: undefined }'],
    ],
  },
  'a run that ends before its ranges are halted': {
    scenario: 'run',
    breaks: 'finality',
    edits: [['core/runs/decide', '.filter(canHalt)', '.filter(() => false)']],
  },
  'a range taken without waiting for its lease': {
    scenario: 'run',
    breaks: 'one worker',
    edits: [['core/runs/decide', 'spec.leaseSeconds * 1000', 'spec.leaseSeconds * 500']],
  },
  'an open run that is Done before it is sealed': {
    scenario: 'run',
    breaks: 'coverage',
    edits: [['core/runs/decide', 'run.spec.openRanges && !run.spec.sealed', 'false']],
  },
  'additions that take no room': {
    scenario: 'run',
    breaks: 'caps',
    edits: [['core/runs/additions', 'checkRoom({ ...spec, openRanges }, status);', '']],
  },
  'splits that reserve no room': {
    scenario: 'run',
    breaks: 'caps',
    edits: [['core/runs/caps', 'return { ...status, reservations };', 'return undefined;']],
  },
  'no margin for clock drift': {
    scenario: 'loneFailure',
    breaks: 'one owner',
    edits: [['core/time/durations', 'USABLE_SHARE = 0.85', 'USABLE_SHARE = 1']],
  },
  'renewals that time out in a second': {
    scenario: 'lateApi',
    breaks: 'failover',
    edits: [
      [
        'core/time/durations',
        'usualMs + Math.round(lastTookMs)',
        'Math.max(1000, renewEveryMs(leaseSeconds))',
      ],
    ],
  },
  'asks that slow renewals do not need': {
    scenario: 'lateApi',
    breaks: 'failover',
    edits: [['core/member/lease-hold', ' + paceMs)', ')']],
  },
  "a leader's lease that ignores its sets'": {
    scenario: 'lostWithLeader',
    breaks: 'failover',
    edits: [['kube/elector', 'this.options.shortestSetSeconds()', 'Infinity']],
  },
  ...SDK_BUGS,
  ...STATE_BUGS,
  ...TRANSFER_BUGS,
  ...WORK_BUGS,
};

/** Copies the build into `dir` with these edits made, and returns the copy. */
export function plant(edits, dir) {
  const build = join(dir, 'dist');
  cpSync(join(ROOT, 'dist'), build, { recursive: true, filter: (path) => !path.endsWith('.d.ts') });
  for (const shared of ['node_modules', 'package.json']) symlinkSync(join(ROOT, shared), join(dir, shared));
  for (const [module, text] of editedModules(edits)) writeFileSync(join(build, `${module}.js`), text);
  return build;
}

/** By module: its text with the edits made. */
export function editedModules(edits) {
  const texts = new Map();
  for (const [module, from, to] of edits) {
    const text = texts.get(module) ?? readFileSync(join(ROOT, 'dist', `${module}.js`), 'utf8');
    const edited = text.replace(from, to);
    if (edited === text) throw new Error(`${module}.js no longer has ${from}`);
    texts.set(module, edited);
  }
  return texts;
}
