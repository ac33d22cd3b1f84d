import { cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** Without this, the product's own check stops the bad write before the simulator can see it. */
const NO_INVARIANTS = ['kube/run-store', 'checkWrite(range, result.next);', ''];

/** Each is a list of edits to the built product, and the promise that the simulator must find broken. */
export const PLANTED_BUGS = {
  'no self-fence': {
    breaks: 'one owner',
    edits: [
      [
        'core/member/session',
        'terms.untimed ? Infinity : sentAtMs + usableMs(terms.leaseSeconds)',
        'Infinity',
      ],
    ],
  },
  'grant before acknowledgement': {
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
    breaks: 'epochs rise',
    edits: [
      ['core/operator/decide', 'nextEpoch(highestKnownEpoch(set, pass), pass.wallMs)', 'set.lastEpoch + 1'],
    ],
  },
  'mark per shard': {
    breaks: 'fence',
    edits: [['sidecar/guard', 'this.marks.admit(token, machine)', "this.marks.admit(token, 'all')"]],
  },
  'no marks': {
    breaks: 'fence',
    edits: [['core/fence/admission', 'stamp.sequence > markSequence', 'true']],
  },
  'revival by vouch': {
    breaks: 'one owner',
    edits: [
      ['core/member/ride-through', 'nowMs >= validUntilMs || ', ''],
      ['core/member/ride-through', 'if (nowMs >= this.standing.validUntilMs())', 'if (false)'],
    ],
  },
  'revocation without witnesses': {
    breaks: 'one owner',
    edits: [['core/operator/failover', 'rules.provesLapsed(member.id, sinceMs, leaseMs)', 'true']],
  },
  'no roll call': {
    breaks: 'one owner',
    edits: [
      [
        'core/operator/roll-call',
        'this.pass.memory.sightings.get(witnessId)?.lease.rollCall === this.id',
        'true',
      ],
    ],
  },
  'uncounted vouches': {
    breaks: 'one owner',
    edits: [['core/member/ride-through', 'session.vouchesGiven++;', '']],
  },
  'witness change that is not joint': {
    breaks: 'one owner',
    edits: [['core/resource/witnesses', 'list.version >= version || ', '']],
  },
  'a cap that forgets shards being released': {
    breaks: 'constraints',
    edits: [['core/placement/board', '- count - releasing', '- count']],
  },
  'tokens for a shareable shard': {
    breaks: 'fence',
    edits: [['core/member/member', 'this.assignments?.spec.shareable ?', 'false ?']],
  },
  'a handoff that does not wait for sessions': {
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
    breaks: 'coverage',
    edits: [['core/runs/prefix', /if \(!each.isFinished\)\s+break;/, 'if (!each.isFinished) continue;']],
  },
  'a parent that forgets its unpublished children': {
    breaks: 'coverage',
    edits: [['operator/runs/chores', /await forEachInParallel\(children, [^;]+;/, '']],
  },
  'a residual split that keeps its end': {
    breaks: 'coverage',
    edits: [NO_INVARIANTS, ['core/runs/changes', 'end: call.at, ', '']],
  },
  'a claim that resets the cursor': {
    breaks: 'cursor order',
    edits: [
      NO_INVARIANTS,
      ['core/runs/changes', 'holder: caller.holder }', 'holder: caller.holder, cursor: undefined }'],
    ],
  },
  'a run that ends before its ranges are halted': {
    breaks: 'finality',
    edits: [['core/runs/decide', '.filter(canHalt)', '.filter(() => false)']],
  },
  'a range taken without waiting for its lease': {
    breaks: 'one worker',
    edits: [['core/runs/decide', 'spec.leaseSeconds * 1000', 'spec.leaseSeconds * 500']],
  },
  'splits that reserve no room': {
    breaks: 'caps',
    edits: [['core/runs/caps', 'return { ...status, reservations };', 'return undefined;']],
  },
  'no margin for clock drift': {
    breaks: 'one owner',
    edits: [['core/time', 'USABLE_SHARE = 0.85', 'USABLE_SHARE = 1']],
  },
};

/** Copies the build into `dir` with these edits made, and returns the copy. */
export function plant(edits, dir) {
  const build = join(dir, 'dist');
  cpSync(join(ROOT, 'dist'), build, { recursive: true, filter: (path) => !path.endsWith('.d.ts') });
  for (const shared of ['node_modules', 'package.json']) symlinkSync(join(ROOT, shared), join(dir, shared));
  for (const [module, from, to] of edits) {
    const file = join(build, `${module}.js`);
    const text = readFileSync(file, 'utf8');
    const edited = text.replace(from, to);
    if (edited === text) throw new Error(`${module}.js no longer has ${from}`);
    writeFileSync(file, edited);
  }
  return build;
}
