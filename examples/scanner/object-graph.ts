// Reads commits and trees one by one. `git rev-list` would stop at the first that is missing, and cuts names at a newline.
import { GitError, ObjectReader } from './git.js';
import { OBJECT_ID } from './repositories.js';

const KINDS: Record<number, TreeEntry['kind']> = { 0o04: 'tree', 0o12: 'link', 0o16: 'submodule' };

export interface TreeEntry {
  kind: 'tree' | 'file' | 'link' | 'submodule';
  /** In Latin-1. */
  name: string;
  id: string;
}

export interface Commit {
  tree: string;
  parents: string[];
}

/** Each method gives nothing for an object that is missing or damaged. */
export class ObjectGraph {
  private readonly reader: ObjectReader;
  private readonly commits = new Map<string, Commit | undefined>();

  constructor(
    gitDir: string,
    private readonly signal: AbortSignal,
  ) {
    this.reader = new ObjectReader(gitDir);
  }

  /** The commit, tree or blob at the end of a chain of tags. */
  async peel(id: string): Promise<{ type: string; id: string } | undefined> {
    for (const tags = new Set<string>(); OBJECT_ID.test(id) && !tags.has(id);) {
      const object = await this.read(id);
      if (object?.type !== 'tag') return object && { type: object.type, id };
      tags.add(id);
      id = /^object (\w+)/.exec(object.content.toString('latin1'))?.[1] ?? '';
    }
    return undefined;
  }

  async commit(id: string): Promise<Commit | undefined> {
    if (this.commits.has(id)) return this.commits.get(id);
    const object = await this.read(id);
    const header = /^tree \w+\n(?:parent \w+\n)*/.exec(object?.content.toString('latin1') ?? '')?.[0] ?? '';
    // Copied, since a slice of a string would keep the whole message in memory.
    const [tree, ...parents] = (header.match(/[0-9a-f]{40,}/g) ?? []).map((it) => Buffer.from(it).toString());
    const commit = tree && object?.type === 'commit' ? { tree, parents } : undefined;
    this.commits.set(id, commit);
    return commit;
  }

  async tree(id: string): Promise<TreeEntry[] | undefined> {
    const object = await this.read(id);
    if (object?.type !== 'tree') return undefined;
    const { content } = object;
    const entries: TreeEntry[] = [];
    // Each entry is "MODE NAME", a zero byte, and the bytes of an id.
    for (let at = 0; at < content.length;) {
      const [space, zero] = [content.indexOf(0x20, at), content.indexOf(0, at)];
      const end = zero + 1 + id.length / 2;
      if (space < 0 || zero < space || end > content.length) return undefined;
      entries.push({
        kind: KINDS[parseInt(content.toString('latin1', at, space), 8) >> 12] ?? 'file',
        name: content.toString('latin1', space + 1, zero),
        id: content.toString('hex', zero + 1, end),
      });
      at = end;
    }
    return entries;
  }

  /** The commit and its ancestors, parents first. It passes over those in `visited`, and adds the others to it. */
  async ancestry(tip: string, shallow: ReadonlySet<string>, visited: Set<string>): Promise<string[]> {
    const order: string[] = [];
    const stack = [{ id: tip, isExpanded: false }];
    for (let top = stack.pop(); top; top = stack.pop()) {
      const { id, isExpanded } = top;
      if (isExpanded) order.push(id);
      if (visited.has(id)) continue;
      visited.add(id);
      stack.push({ id, isExpanded: true });
      const parents = shallow.has(id) ? [] : ((await this.commit(id))?.parents ?? []);
      for (const parent of parents.toReversed()) stack.push({ id: parent, isExpanded: false });
    }
    return order;
  }

  close(): void {
    this.reader.close();
  }

  private async read(id: string): Promise<{ type: string; content: Buffer } | undefined> {
    this.signal.throwIfAborted();
    try {
      return await this.reader.read(id);
    } catch (error) {
      if (error instanceof GitError) return undefined;
      throw error;
    }
  }
}
