// Finds repositories and their refs. Paths are Latin-1 here, which keeps each byte of a name as it is.
import { existsSync } from 'node:fs';
import { readFile, realpath, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { git, GitError, type GitOutput } from './git.js';
import { detailOf, type Skip } from './skipped.js';
import { entriesOf } from './tree.js';

export const OBJECT_ID = /^(?:[0-9a-f]{40}|[0-9a-f]{64})$/;

export interface Repository {
  /** Relative to the scanned folder, and empty for that folder itself. */
  path: string;
  gitDir: string;
  /** The same for all the worktrees of a repository. */
  commonDir: string;
  isLinkedWorktree: boolean;
}

export interface Ref {
  name: string;
  id: string;
}

export type OnSkip = (path: string, skip: Skip) => void;

export const bytesOf = (path: string): Buffer => Buffer.from(path, 'latin1');
export const inside = (folder: string, name: string): string =>
  folder && name ? `${folder}/${name}` : folder || name;

function gitIn({ gitDir }: { gitDir: string }, ...args: string[]): Promise<GitOutput> {
  return git(`--git-dir=${gitDir}`, ...args);
}

function unlessGitFails(error: unknown): undefined {
  if (!(error instanceof GitError)) throw error;
}

async function openRepository(path: string, folder: string, isBare: boolean): Promise<Repository> {
  // With the folder named, git cannot take a broken repository for a part of the one around it.
  const gitDir = isBare ? folder : join(folder, '.git');
  const locate = async (flag: string): Promise<string> => {
    const { stdout } = await gitIn({ gitDir }, 'rev-parse', flag);
    return realpath(bytesOf(stdout.slice(0, -1)), 'latin1');
  };
  const [ownDir, commonDir] = [await locate('--git-dir'), await locate('--git-common-dir')];
  // Only this way does git check that it may trust the repository's owner.
  await git('-C', folder, 'rev-parse', '--git-dir');
  return { path, gitDir, commonDir, isLinkedWorktree: ownDir !== commonDir };
}

/**
 * Working copies, worktrees and bare repositories, at any depth. Each is reached through a link that is made
 * in `links`, because a program's arguments cannot hold a name that is not UTF-8.
 */
export async function findRepositories(root: string, links: string, onSkip: OnSkip): Promise<Repository[]> {
  const locate = (path: string): Buffer => Buffer.concat([Buffer.from(`${root}/`), bytesOf(path)]);
  const found: Repository[] = [];
  let linkCount = 0;

  async function visit(path: string): Promise<void> {
    const entries = await entriesOf(locate(path)).catch((error: unknown) => {
      onSkip(path, { reason: 'unreadable', detail: detailOf(error) });
      return [];
    });
    const names = new Set(entries.map(({ name }) => name.toString('latin1')));
    const isBare = !names.has('.git') && ['HEAD', 'objects', 'refs'].every((name) => names.has(name));
    if (isBare || names.has('.git')) {
      const link = join(links, `repository-${linkCount++}`);
      await symlink(locate(path), link);
      try {
        found.push(await openRepository(path, link, isBare));
      } catch (error) {
        if (!(error instanceof GitError)) throw error;
        onSkip(path, { reason: 'repository', detail: error.message.replaceAll(link, '.') });
      }
    }
    for (const entry of entries) {
      const name = entry.name.toString('latin1');
      if (name === '.git' || (isBare && name === 'objects')) continue;
      const child = inside(path, name);
      if (entry.isDirectory()) await visit(child);
      else if (entry.isSymbolicLink() && ['.git', 'HEAD'].some((it) => existsSync(locate(`${child}/${it}`))))
        onSkip(child, { reason: 'link' });
    }
  }
  await visit('');
  return found;
}

/** Nothing if there is no such ref. */
export async function resolveRef(repository: Repository, name: string): Promise<Ref | undefined> {
  const output = await gitIn(repository, 'rev-parse', '--verify', '--end-of-options', name).catch(
    unlessGitFails,
  );
  if (name !== 'HEAD' && output?.stderr.includes('is ambiguous'))
    throw new Error(`the ref ${name} is ambiguous: give its full name, such as refs/heads/${name}`);
  const id = output?.stdout.trim() ?? '';
  return OBJECT_ID.test(id) ? { name, id } : undefined;
}

/** Nothing if its branch has no commit yet, or is broken. */
export async function headOf(repository: Repository, onSkip: OnSkip): Promise<Ref | undefined> {
  const head = await resolveRef(repository, 'HEAD');
  if (!head && !(await gitIn(repository, 'symbolic-ref', 'HEAD').catch(unlessGitFails)))
    onSkip(repository.path, { reason: 'ref', detail: 'HEAD' });
  return head;
}

/** All under refs/, and the HEAD of each worktree. */
export async function allRefs(repository: Repository, onSkip: OnSkip): Promise<Ref[]> {
  const { stdout, stderr } = await gitIn(repository, 'for-each-ref', '--format=%(objectname) %(refname)');
  for (const [, detail] of stderr.matchAll(/^warning: ignoring (?:broken ref|ref with broken name) (.*)/gm))
    onSkip(repository.path, { reason: 'ref', detail });
  const refs = [...stdout.matchAll(/^(\w+) (.*)/gm)].map(([, id = '', name = '']) => ({
    name: bytesOf(name).toString(),
    id,
  }));
  const head = await headOf(repository, onSkip);
  const worktrees = (await gitIn(repository, 'worktree', 'list', '--porcelain')).stdout;
  const detached = [...worktrees.matchAll(/^HEAD (\w+)\ndetached$/gm)]
    .map(([, id = ''], index) => ({ name: `detached worktree ${index}`, id }))
    .filter(({ id }) => id !== head?.id);
  return [...(head ? [head] : []), ...refs, ...detached];
}

/** The commits whose parents a shallow clone lacks. */
export async function shallowCommits({ commonDir }: Repository): Promise<string[]> {
  const text = await readFile(bytesOf(`${commonDir}/shallow`), 'utf8').catch(
    (error: NodeJS.ErrnoException) => {
      if (error.code === 'ENOENT') return '';
      throw error;
    },
  );
  return text.split('\n').filter(Boolean);
}
