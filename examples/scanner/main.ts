// Scans on the embedded cluster: progress goes to standard error, and findings to standard output.
import { spawn, type ChildProcess, type StdioOptions } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, mkdtemp, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { readFindings } from './findings.js';
import { manifestFor } from './manifest.js';
import { pathOf } from './source.js';

const USAGE = 'usage: npm run example:scanner -- [--git] [--pods N] [--] DIR PATTERN';
const SHARDSET = join(
  dirname(createRequire(import.meta.url).resolve('shardset/package.json')),
  'dist/cli/main.js',
);
const WORKER = fileURLToPath(new URL('worker.js', import.meta.url));

const stop = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop.abort());
process.stdout.on('error', () => stop.abort());

function shardset(args: string[], stdio: StdioOptions): { child: ChildProcess; succeeded: Promise<boolean> } {
  const child = spawn(process.execPath, [SHARDSET, ...args], { stdio });
  if (stop.signal.aborted) child.kill();
  stop.signal.addEventListener('abort', () => child.kill());
  return { child, succeeded: once(child, 'close').then(([code]) => code === 0) };
}

/** Resolves to whether every range was done. */
async function runOnDevCluster(manifestFile: string, pods: string): Promise<boolean> {
  const flags = [
    '--json',
    '--port=0',
    '--no-database',
    '--no-probe',
    `--pods=${pods}`,
    `--file=${manifestFile}`,
  ];
  const dev = shardset(['dev', ...flags, '--', process.execPath, WORKER], ['ignore', 'pipe', 'inherit']);
  try {
    for await (const line of createInterface(dev.child.stdout ?? process.stdin)) {
      const cluster = `--kubeconfig=${(JSON.parse(line) as { kubeconfig: string }).kubeconfig}`;
      const toStderr = (...args: string[]): Promise<boolean> =>
        shardset(['run', ...args, cluster], ['ignore', 2, 2]).succeeded;
      if (await toStderr('status', '--watch')) return true;
      await toStderr('ranges', '--state=Parked');
      return false;
    }
    throw new Error('the embedded cluster did not start');
  } finally {
    dev.child.kill();
    await dev.succeeded;
  }
}

/** A name with a control character is quoted, so that it can neither forge a line nor steer a terminal. */
function shownPath(key: Buffer): Buffer {
  const path = pathOf(key);
  const text = path.toString();
  if (!/\p{Cc}/u.test(text)) return path;
  const escape = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  return Buffer.from(JSON.stringify(text).replace(/\p{Cc}/gu, escape));
}

async function main(): Promise<number> {
  const options = {
    git: { type: 'boolean', default: false },
    pods: { type: 'string', default: '3' },
  } as const;
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  const [dir, pattern] = positionals;
  if (dir === undefined || pattern === undefined || positionals.length > 2) throw new Error(USAGE);
  new RegExp(pattern);
  // npm runs scripts in the package's folder, and says where it was called from.
  const root = await realpath(resolve(process.env.INIT_CWD ?? '', dir)).catch(() => undefined);
  if (root === undefined || !(await stat(root)).isDirectory()) throw new Error(`${dir} is not a folder`);

  const scratch = await mkdtemp(join(tmpdir(), 'shardset-scan-'));
  try {
    const [findings, manifestFile] = [join(scratch, 'findings'), join(scratch, 'manifest.json')];
    await mkdir(findings);
    await writeFile(manifestFile, JSON.stringify(await manifestFor({ root, pattern, findings }, values.git)));
    const isWhole = await runOnDevCluster(manifestFile, values.pods);
    if (stop.signal.aborted) return 130;
    for (const { key, lines } of await readFindings(findings)) {
      const path = shownPath(key);
      process.stdout.write(Buffer.concat(lines.flatMap((line) => [path, Buffer.from(`:${line}\n`)])));
    }
    if (!isWhole) console.error('error: the findings are not complete');
    return isWhole ? 0 : 1;
  } finally {
    await rm(scratch, { recursive: true, force: true });
  }
}

process.exitCode = await main().catch((error: Error) => {
  if (stop.signal.aborted) return 130;
  console.error(`error: ${error.message}`);
  return 2;
});
