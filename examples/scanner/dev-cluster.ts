// Runs a scan on the embedded cluster, with its progress on standard error.
import { spawn, type ChildProcess, type StdioOptions } from 'node:child_process';
import { once } from 'node:events';
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { json } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { SKIPPED_PREFIX } from './scan.js';

const SHARDSET = join(
  dirname(createRequire(import.meta.url).resolve('shardset/package.json')),
  'dist/cli/main.js',
);
const WORKER = fileURLToPath(new URL('worker.js', import.meta.url));

interface RangeRow {
  id: string;
  state: string;
  reason?: string;
  detail?: string;
}

function shardset(
  args: string[],
  stdio: StdioOptions,
  stop: AbortSignal,
): { child: ChildProcess; succeeded: Promise<boolean> } {
  const child = spawn(process.execPath, [SHARDSET, ...args], { stdio });
  if (stop.aborted) child.kill();
  stop.addEventListener('abort', () => child.kill());
  return { child, succeeded: once(child, 'close').then(([code]) => code === 0) };
}

/**
 * Describes what is left of a run that is not Done. A range that was parked for a skipped file is left out, since all
 * its items have outcomes.
 */
export function unfinishedRanges(ranges: readonly RangeRow[]): string[] {
  const left = ranges.filter(({ state }) => state !== 'Done' && state !== 'Split');
  if (left.length === 0) return ['the run did not end as Done'];
  return left
    .filter(({ detail }) => !detail?.startsWith(SKIPPED_PREFIX))
    .map(({ id, state, reason }) => `range ${id}: ${reason ?? state}`);
}

async function followRun(kubeconfig: string, stop: AbortSignal): Promise<string[]> {
  const run = (args: string[], stdout: 2 | 'pipe'): ReturnType<typeof shardset> =>
    shardset(['run', ...args, `--kubeconfig=${kubeconfig}`], ['ignore', stdout, 2], stop);
  if (await run(['status', '--watch'], 2).succeeded) return [];
  await run(['ranges', '--state=Parked'], 2).succeeded;
  const { stdout } = run(['ranges', '--output=json'], 'pipe').child;
  const listing = stdout && ((await json(stdout).catch(() => null)) as { ranges: RangeRow[] } | null);
  return unfinishedRanges(listing?.ranges ?? []);
}

/** Resolves to a description of each range in which some item may have no outcome. */
export async function runOnDevCluster(
  manifestFile: string,
  pods: string,
  stop: AbortSignal,
): Promise<string[]> {
  const flags = [
    '--json',
    '--port=0',
    '--no-database',
    '--no-probe',
    `--pods=${pods}`,
    `--file=${manifestFile}`,
  ];
  const dev = shardset(
    ['dev', ...flags, '--', process.execPath, WORKER],
    ['ignore', 'pipe', 'inherit'],
    stop,
  );
  try {
    for await (const line of createInterface(dev.child.stdout ?? process.stdin))
      return await followRun((JSON.parse(line) as { kubeconfig: string }).kubeconfig, stop);
    throw new Error('the embedded cluster did not start');
  } finally {
    dev.child.kill();
    await dev.succeeded;
  }
}
