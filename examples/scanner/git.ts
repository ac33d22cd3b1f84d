import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { childKey, isAhead, keyOf, middleOf, type Item, type Span } from './source.js';

const MAX_LISTING_BYTES = 256 * 1024 * 1024;
const GIT_TIMEOUT_MS = 600_000;

/** A range's metadata. The commit is fixed, so that a replay sees the same files. */
export interface Repository {
  /** Relative to the scanned folder, and empty for that folder itself. */
  path: string;
  commit: string;
}

async function git(folder: string, ...args: string[]): Promise<Buffer> {
  const options = { encoding: 'buffer', maxBuffer: MAX_LISTING_BYTES, timeout: GIT_TIMEOUT_MS } as const;
  return (await promisify(execFile)('git', ['-C', folder, ...args], options)).stdout;
}

/** Working copies and bare ones, but neither those inside another nor those without a commit. */
export async function findRepositories(root: string, path = ''): Promise<Repository[]> {
  const entries = await readdir(join(root, path), { withFileTypes: true });
  const has = (name: string): boolean => entries.some((entry) => entry.name === name);
  if (has('.git') || (has('HEAD') && has('objects') && has('refs'))) {
    const commit = await git(join(root, path), 'rev-parse', '--quiet', '--verify', 'HEAD^{commit}').catch(
      (error: { code?: unknown }) => (error.code === 1 ? undefined : Promise.reject(error as Error)),
    );
    return commit ? [{ path, commit: commit.toString().trim() }] : [];
  }
  const found: Repository[] = [];
  for (const entry of entries)
    if (entry.isDirectory()) found.push(...(await findRepositories(root, join(path, entry.name))));
  return found;
}

async function* readBlob(folder: string, id: string): AsyncGenerator<Buffer> {
  const child = spawn('git', ['-C', folder, 'cat-file', 'blob', id], {
    stdio: ['ignore', 'pipe', 'ignore'],
    timeout: GIT_TIMEOUT_MS,
  });
  const succeeded = once(child, 'close').then(
    ([code]) => code === 0,
    () => false,
  );
  try {
    yield* child.stdout as AsyncIterable<Buffer>;
    if (!(await succeeded)) throw new Error(`git cannot read blob ${id}`);
  } finally {
    child.kill();
  }
}

/** The regular files of the commit, in key order. */
export async function* walkRepository(
  root: string,
  { path, commit }: Repository,
  span: Span,
): AsyncGenerator<Item> {
  const folder = join(root, path);
  // Latin-1 keeps each byte of a name as it is.
  const listing = (
    await git(folder, 'ls-tree', '-r', '-z', '--full-tree', '--end-of-options', commit)
  ).toString('latin1');
  const prefix = keyOf(Buffer.from(path));
  const files = listing
    .split('\0')
    .flatMap((entry) => {
      const [, id, name] = /^100\d{3} blob (\w+)\t(.*)$/s.exec(entry) ?? [];
      return id && name ? [{ id, key: childKey(prefix, keyOf(Buffer.from(name, 'latin1'))) }] : [];
    })
    .filter(({ key }) => isAhead(key, span))
    .sort((a, b) => a.key.compare(b.key));
  const keys = files.map(({ key }) => key);
  for (const [index, { id, key }] of files.entries())
    yield { key, open: () => readBlob(folder, id), middle: (end) => middleOf(keys.slice(index + 1), end) };
}
