// The command, from its arguments to its exit code: findings go to standard output, and all else to standard error.
import { mkdir, mkdtemp, realpath, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { readFindings } from './findings.js';
import { GitScan } from './git-scan.js';
import { manifestFor } from './manifest.js';
import { compilePattern } from './pattern.js';
import { formatFindings, formatSkipped, type Result } from './report.js';
import { isFailure } from './skipped.js';
import { pathOf } from './source.js';
import { ScanState } from './state.js';

const USAGE =
  'usage: npm run example:scanner -- [-i] [--git | --history [--ref REF]... [--state DIR]] [--show-skipped] [--pods N] [--] DIR PATTERN';
const OPTIONS = {
  'ignore-case': { type: 'boolean', short: 'i', default: false },
  git: { type: 'boolean', default: false },
  history: { type: 'boolean', default: false },
  ref: { type: 'string', multiple: true },
  state: { type: 'string' },
  'show-skipped': { type: 'boolean', default: false },
  pods: { type: 'string', default: '3' },
} as const;

export interface Environment {
  cwd: string;
  signal: AbortSignal;
  /** Resolves to a description of each range in which some item may have no outcome. */
  runManifest(file: string, pods: string): Promise<string[]>;
  /** Resolves once it is written. */
  stdout(bytes: Buffer): Promise<void>;
  stderr(bytes: Buffer | string): void;
}

async function treeResults(findings: string): Promise<Result[]> {
  return (await readFindings(findings)).map(({ key, ...outcome }) => ({ path: pathOf(key), ...outcome }));
}

async function scanFolder(args: string[], scratch: string, env: Environment): Promise<number> {
  const { values, positionals } = parseArgs({ args, options: OPTIONS, allowPositionals: true });
  const [dir, pattern] = positionals;
  if (dir === undefined || pattern === undefined || positionals.length > 2) throw new Error(USAGE);
  const { ref: refs = [], 'ignore-case': ignoreCase } = values;
  const history = values.history || refs.length > 0;
  if (values.state !== undefined && !history) throw new Error('--state needs --history');
  if (values.state === '') throw new Error('--state needs a folder');
  const compiled = compilePattern(pattern, ignoreCase);
  const root = await realpath(resolve(env.cwd, dir)).catch(() => undefined);
  if (root === undefined || !(await stat(root)).isDirectory()) throw new Error(`${dir} is not a folder`);

  const warn = (message: string): void => env.stderr(`warning: ${message}\n`);
  const state = values.state ? await ScanState.open(resolve(env.cwd, values.state), compiled) : undefined;
  if (state?.knowsOnlyOtherPatterns)
    warn('the state is for another pattern or other flags, so all is scanned');
  const { signal } = env;
  const git =
    history || values.git ? new GitScan({ root, history, refs, state, signal, warn }, scratch) : undefined;
  await git?.listBlobs();

  const [findings, manifestFile] = [join(scratch, 'findings'), join(scratch, 'manifest.json')];
  await mkdir(findings);
  let unfinished: string[] = [];
  if (!git || git.list.bytes > 0) {
    const job = { root, pattern, ignoreCase, findings, blobList: git?.list.file };
    await writeFile(manifestFile, JSON.stringify(await manifestFor(job)));
    unfinished = await env.runManifest(manifestFile, values.pods);
  }
  signal.throwIfAborted();

  const results = await (git ? git.results(findings) : treeResults(findings));
  for (const detail of unfinished)
    results.push({ path: Buffer.of(), lines: [], skip: { reason: 'range', detail } });
  const output = formatFindings(results);
  await env.stdout(output);
  env.stderr(formatSkipped(results, values['show-skipped']));
  if (state && git) {
    signal.throwIfAborted();
    await state.commit(output, unfinished.length === 0 ? await git.watermarkChanges() : [], new Date());
  }
  if (!results.some(({ skip }) => isFailure(skip))) return 0;
  env.stderr('error: the findings are not complete\n');
  return 1;
}

/** Resolves to the exit code. */
export async function runCommand(args: string[], env: Environment): Promise<number> {
  let scratch: string | undefined;
  try {
    scratch = await mkdtemp(join(resolve(tmpdir()), 'shardset-scan-'));
    return await scanFolder(args, scratch, env);
  } catch (error) {
    if (env.signal.aborted) return 130;
    env.stderr(`error: ${(error as Error).message}\n`);
    return 2;
  } finally {
    if (scratch) await rm(scratch, { recursive: true, force: true });
  }
}
