// Which blobs a repository's refs reach, and which of them no earlier scan has covered.
import type { ObjectGraph, TreeEntry } from './object-graph.js';
import { inside, type Ref } from './repositories.js';

/** A few trees that hold each other many times can spell out billions of paths. */
const MAX_PATHS_IN_COMMIT = 10_000_000;

/** All that `id` reaches has been scanned, as far as the commits in `shallow`. */
export interface Watermark extends Ref {
  shallow: string[];
}

/** What a walk meets. `missing` is an object that cannot be read, and `shallow` a commit whose parents are absent. */
export interface Reached {
  kind: Exclude<TreeEntry['kind'], 'tree'> | 'missing' | 'shallow';
  id: string;
  /** Within the repository, in Latin-1. For a blob that a ref names directly, it is that ref's name. */
  path: string;
  /** The commit that holds it, or else the tree or blob that a ref names. */
  commit: string;
}

type Visitor = (reached: Reached) => Promise<void> | void;

/** With `seen`, it passes over what is in there, and adds the rest. */
async function walkTree(
  graph: ObjectGraph,
  { id, path, commit }: Omit<Reached, 'kind'>,
  visit: Visitor,
  seen?: Set<string>,
): Promise<void> {
  if (seen?.has(id)) return;
  seen?.add(id);
  const entries = await graph.tree(id);
  if (!entries) return visit({ kind: 'missing', id, path, commit });
  for (const { kind, name, id } of entries) {
    let key = id;
    // A link and a file may share a blob, and only the file is scanned.
    if (kind === 'link') key = `link ${id}`;
    else if (kind === 'submodule') key = `submodule ${inside(path, name)}`;
    if (seen?.has(key)) continue;
    const child = { id, path: inside(path, name), commit };
    if (kind === 'tree') await walkTree(graph, child, visit, seen);
    else {
      seen?.add(key);
      await visit({ kind, ...child });
    }
  }
}

/** Every path of one commit, even those that share a blob. */
export async function walkCommit(graph: ObjectGraph, commit: string, visit: Visitor): Promise<void> {
  const tree = (await graph.commit(commit))?.tree;
  if (!tree) return visit({ kind: 'missing', id: commit, path: '', commit });
  let paths = 0;
  await walkTree(graph, { id: tree, path: '', commit }, (reached) => {
    if (++paths > MAX_PATHS_IN_COMMIT) throw new Error(`HEAD has over ${MAX_PATHS_IN_COMMIT} paths`);
    return visit(reached);
  });
}

async function walkRefs(
  graph: ObjectGraph,
  refs: readonly Watermark[],
  visit: Visitor,
  seen: Set<string>,
): Promise<void> {
  const visited = new Set<string>();
  const others: (Ref & { type: string })[] = [];
  for (const ref of refs) {
    const target = await graph.peel(ref.id);
    if (!target) await visit({ kind: 'missing', id: ref.id, path: '', commit: ref.id });
    else if (target.type !== 'commit') others.push({ ...target, name: ref.name });
    else {
      const shallow = new Set(ref.shallow);
      for (const id of await graph.ancestry(target.id, shallow, visited)) {
        const [commit, place] = [await graph.commit(id), { id, path: '', commit: id }];
        if (!commit) await visit({ kind: 'missing', ...place });
        else await walkTree(graph, { ...place, id: commit.tree }, visit, seen);
        if (shallow.has(id) && commit?.parents.length) await visit({ kind: 'shallow', ...place });
      }
    }
  }
  // Last, so that a blob which some commit holds is reported with that commit.
  for (const { type, id, name } of others) {
    if (type === 'tree') await walkTree(graph, { id, path: '', commit: id }, visit, seen);
    else if (!seen.has(id)) {
      seen.add(id);
      await visit({ kind: 'file', id, path: Buffer.from(name).toString('latin1'), commit: id });
    }
  }
}

/** Visits once each blob that `refs` reach and `watermarks` do not, with a commit that first added it. */
export async function walkHistory(
  graph: ObjectGraph,
  refs: readonly Watermark[],
  watermarks: readonly Watermark[],
  visit: Visitor,
): Promise<void> {
  const identity = ({ id, shallow }: Watermark): string => `${id} ${shallow.join()}`;
  const covered = new Set(watermarks.map(identity));
  const moved = refs.filter((ref) => !covered.has(identity(ref)));
  if (moved.length === 0) return;
  const seen = new Set<string>();
  // A walk stops at commits that an earlier one has visited, so those that go deepest come first.
  const deepestFirst = watermarks.toSorted((a, b) => a.shallow.length - b.shallow.length);
  await walkRefs(graph, deepestFirst, () => undefined, seen);
  await walkRefs(graph, moved, visit, seen);
}

/** The refs that reach none of the objects in `unscanned`, and nothing that cannot be read. */
export async function refsClearOf(
  graph: ObjectGraph,
  refs: readonly Watermark[],
  unscanned: ReadonlySet<string>,
): Promise<Watermark[]> {
  if (unscanned.size === 0) return [...refs];
  const isClear = new Map<string, boolean>();
  const visited = new Set<string>();

  async function isTreeClear(id: string): Promise<boolean> {
    const known = isClear.get(id);
    if (known !== undefined) return known;
    const entries = unscanned.has(id) ? undefined : await graph.tree(id);
    let clear = entries !== undefined;
    for (const entry of entries ?? [])
      clear &&= entry.kind === 'tree' ? await isTreeClear(entry.id) : !unscanned.has(entry.id);
    isClear.set(id, clear);
    return clear;
  }

  async function isRefClear(ref: Watermark): Promise<boolean> {
    const target = await graph.peel(ref.id);
    if (!target || unscanned.has(ref.id) || unscanned.has(target.id)) return false;
    if (target.type !== 'commit') return target.type === 'blob' || isTreeClear(target.id);
    const shallow = new Set(ref.shallow);
    for (const id of await graph.ancestry(target.id, shallow, visited)) {
      const commit = unscanned.has(id) ? undefined : await graph.commit(id);
      const areParentsClear = shallow.has(id) || commit?.parents.every((parent) => isClear.get(parent));
      isClear.set(id, commit && areParentsClear ? await isTreeClear(commit.tree) : false);
    }
    return isClear.get(target.id) === true;
  }

  const clear: Watermark[] = [];
  for (const ref of refs) if (await isRefClear(ref)) clear.push(ref);
  return clear;
}
