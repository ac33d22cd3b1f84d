import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { readFindings } from '../../examples/scanner/findings.js';
import { pathOf } from '../../examples/scanner/source.js';
import { Random } from '../sim/random.js';
import { metric, until } from '../support/http.js';
import { ROOT, run } from '../support/processes.js';
import { report } from '../support/report.js';
import { runSpecIn, scanInProcess, TestRepository, writeRandomHistory } from '../support/scanner.js';
import { TestRun } from '../support/test-run.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

const FILES = 15_000;
const FAULTS = ['worker killed', 'worker frozen', 'sidecar killed', 'sidecar frozen'];
const TIMES_EACH = 3;
const HISTORY_KILLS = 3;
const context = useControlPlane(startControlPlane);

function writeTree(root, random) {
  const name = () => random.pick(['a', 'a.b', 'a-b', 'a b', 'ab', 'é', 'z', '日本']);
  for (let index = 0; index < FILES; index++) {
    const file = join(root, ...Array.from({ length: random.integer(1, 4) }, name), `${index}.txt`);
    const lines = Array.from({ length: random.integer(0, 20) }, () =>
      random.chance(0.03) ? 'a needle here' : 'hay',
    );
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, lines.join('\n'));
  }
}

function startWorker(pod) {
  pod.app = pod.set.scope.spawn([process.execPath, join(ROOT, 'dist/examples/scanner/worker.js')], {
    SHARDSET_URL: pod.url,
  });
}

/** The ranges that are held once a cursor has moved, or nothing if the scan ends first. */
async function heldAfterProgress(scan) {
  const cursorsIn = (ranges) => ranges.flatMap(({ cursor }) => cursor?.key ?? []).join();
  const before = cursorsIn(await scan.ranges());
  let held;
  await until('progress', async () => {
    const ranges = await scan.ranges();
    held = ranges.filter(({ holder }) => holder);
    return (held.length > 0 && cursorsIn(ranges) !== before) || (await scan.status())?.phase === 'Done';
  });
  return held.length > 0 ? held : undefined;
}

/** A frozen process wakes as a zombie, once its range has been taken. */
async function strike(fault, scan, { id, epoch, holder }) {
  const pod = scan.set.pods.get(holder.pod);
  const victim = fault.startsWith('worker') ? pod.app : pod.sidecar;
  if (fault.endsWith('killed')) {
    await victim.end();
    return victim === pod.app ? startWorker(pod) : pod.startSidecar();
  }
  victim.signal('SIGSTOP');
  await until('the range to be taken', async () => {
    const range = await scan.range(id);
    return range.epoch > epoch || !range.holder;
  });
  victim.signal('SIGCONT');
}

test(
  "with workers killed and frozen and splits under way, the findings are grep's",
  { tags: 'long' },
  async () => {
    const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 1e9));
    const random = new Random(seed);
    const set = await context.newSet();
    const root = join(set.scope.dir, 'tree');
    writeTree(root, random);
    await set.create({ shards: 1 });
    const [operator, ...pods] = await Promise.all([
      set.startOperator(),
      ...['a', 'b', 'c'].map((name) => set.addPod(name)),
    ]);
    pods.forEach(startWorker);
    const { stdout } = await run(['grep', '-rn', 'needle'], { cwd: root });
    const expected = stdout
      .trimEnd()
      .split('\n')
      .map((line) => line.replace(':a needle here', ''));
    const events = (event) => metric(operator.url, `shardset_run_range_events_total{event="${event}"}`);
    const faults = FAULTS.flatMap((fault) => Array(TIMES_EACH).fill(fault));

    // A scan may end before the faults are used up, and then another takes the rest.
    let scans = 0;
    while (faults.length > 0) {
      const findings = join(set.scope.dir, `findings${++scans}`);
      const metadata = JSON.stringify({ root, findings, pattern: 'needle' });
      const scan = await TestRun.create(
        set,
        { evenRanges: 1, leaseSeconds: 3, maxRetries: 100, metadata },
        `scan${scans}`,
      );
      for (let held; faults.length > 0 && (held = await heldAfterProgress(scan));) {
        const [fault] = faults.splice(random.integer(0, faults.length - 1), 1);
        await strike(fault, scan, random.pick(held));
      }
      await scan.reaches('AllRangesDone');
      const found = (await readFindings(findings)).flatMap(({ key, lines }) =>
        lines.map((line) => `${pathOf(key)}:${line}`),
      );
      expect(found.sort(), `seed ${seed}`).toEqual(expected.sort());
    }
    const [splits, expired] = [await events('split'), await events('expired')];
    report('scanner', { seed, files: FILES, findings: expected.length, scans, splits, expired });
    expect(Math.min(splits, expired)).toBeGreaterThan(0);

    const kubectl = (...args) => context.plane.kubectl(['-n', set.namespace, ...args]);
    await kubectl('wait', '--for=condition=Complete', 'shardrun/scan1', '--timeout=5s');
    expect(await kubectl('get', 'shardruns')).toMatch(
      /^NAME +SET +PHASE +PROGRESS +WORKING +PARKED +REASON +AGE\nscan1 +counter +Done +(\d+)\/\1 +0 +0 +AllRangesDone/,
    );
    expect(await kubectl('get', 'shardranges')).toMatch(/scan1\.0 +Done/);
  },
);

test(
  'with workers killed, a scan of history equals git grep over all commits',
  { tags: 'long' },
  async () => {
    const seed = Number(process.env.SEED ?? Math.floor(Math.random() * 1e9));
    const random = new Random(seed);
    const set = await context.newSet();
    const repository = TestRepository.create(join(set.scope.dir, 'repository'));
    writeRandomHistory(repository, random, { commits: 60, filesPerCommit: 300 });
    repository.git('switch', '-q', '--orphan', 'binaries');
    repository.commit(
      Object.fromEntries(Array.from({ length: 50 }, (_, index) => [index, `\0needle ${index}`])),
    );
    const expected = repository.grepHistory('needle');
    await set.create({ shards: 1 });
    const [, ...pods] = await Promise.all([
      set.startOperator(),
      ...['a', 'b'].map((name) => set.addPod(name)),
    ]);
    pods.forEach(startWorker);

    let [kills, scans] = [0, 0];
    async function runManifest(file) {
      const { metadata } = runSpecIn(file);
      const spec = { metadata, evenRanges: 1, leaseSeconds: 3, maxRetries: 100 };
      const scan = await TestRun.create(set, spec, `history${++scans}`);
      for (let held; kills < HISTORY_KILLS && (held = await heldAfterProgress(scan)); kills++)
        await strike('worker killed', scan, random.pick(held));
      await scan.reaches('AllRangesDone');
      return [];
    }
    let args;
    // A scan may end before the kills are used up, and then another takes the rest.
    while (kills < HISTORY_KILLS) {
      args = ['--history', `--state=state${scans}`, 'repository', 'needle'];
      const { code, stdout, stderr } = await scanInProcess(set.scope.dir, args, { runManifest });
      expect({ code, stderr, found: repository.blobLines(stdout) }, `seed ${seed}`).toEqual({
        code: 0,
        stderr: 'left out: 50\n  binary file: 50\n',
        found: expected,
      });
    }
    report('scanner history', { seed, findings: expected.length, scans, kills });
    const next = repository.commit({ new: 'one more needle' });
    expect((await scanInProcess(set.scope.dir, args, { runManifest })).stdout).toBe(`${next}:new:1\n`);
  },
);

test("the API server accepts the example's manifests, and explains each field of a run", async () => {
  const { kubectl } = context.plane;
  expect(
    await kubectl(['apply', '--dry-run=server', '-f', join(ROOT, 'examples/scanner/kubernetes.yaml')]),
  ).toContain('shardrun.shardset.dev/scan created');
  for (const path of ['shardrun.spec', 'shardrun.spec.ranges', 'shardrun.status', 'shardrange.spec']) {
    await expect.poll(() => kubectl(['explain', path])).toMatch(/DESCRIPTION:\n +[A-Z][^]*FIELDS:/);
    expect(await kubectl(['explain', path])).not.toMatch(/<no description>|<empty>/);
  }
});
