// The launcher's part of a git scan: it lists the blobs before the run, and names the outcomes after it.
import { join } from 'node:path';
import { BlobListWriter, offsetOf, readBlobList } from './blob-list.js';
import { readFindings } from './findings.js';
import { GitError } from './git.js';
import { refsClearOf, walkCommit, walkHistory, type Reached, type Watermark } from './history.js';
import { ObjectGraph } from './object-graph.js';
import { shownPath, type Result } from './report.js';
import {
  allRefs,
  bytesOf,
  findRepositories,
  headOf,
  inside,
  resolveRef,
  shallowCommits,
  type OnSkip,
  type Ref,
  type Repository,
} from './repositories.js';
import { detailOf, isFailure, type Skip } from './skipped.js';
import type { ScanState, WatermarkChange } from './state.js';

export interface GitScanOptions {
  root: string;
  /** Without it, only HEAD is scanned. */
  history: boolean;
  /** All of them, if it is empty. */
  refs: readonly string[];
  state: ScanState | undefined;
  signal: AbortSignal;
  warn: (message: string) => void;
}

interface ListedHistory {
  repository: Repository;
  refs: Watermark[];
  gone: Watermark[];
  /** The ids of the objects that were not scanned in full. */
  unscanned: Set<string>;
}

export class GitScan {
  readonly list: BlobListWriter;
  private readonly skipped: Result[] = [];
  /** By git folder. */
  private readonly histories = new Map<string, ListedHistory>();
  private repositoryPaths = new Set<string>();
  private hasCommit = false;

  constructor(
    private readonly options: GitScanOptions,
    private readonly scratch: string,
  ) {
    this.list = new BlobListWriter(join(scratch, 'blobs.jsonl'));
  }

  async listBlobs(): Promise<void> {
    const { root, history } = this.options;
    const repositories = await findRepositories(root, this.scratch, this.onSkip);
    this.repositoryPaths = new Set(repositories.map(({ path }) => path));
    if (history) await this.listHistories(repositories);
    else for (const repository of repositories) await this.listHead(repository);
    await this.list.flush();
    if (this.hasCommit) return;
    const failure = this.skipped.find(({ skip }) => isFailure(skip));
    const cause = failure ? ` (${shownPath(failure.path).toString()}: ${failure.skip?.detail})` : '';
    throw new Error(`${root} holds no git repository with a commit${cause}`);
  }

  /** What the listing left out, and what the workers stored in `findings`. */
  async results(findings: string): Promise<Result[]> {
    const outcomes = new Map((await readFindings(findings)).map((it) => [offsetOf(it.key), it]));
    const results = [...this.skipped];
    for await (const [offset, { gitDir, id, path, commit }] of readBlobList(this.list.file)) {
      const outcome = outcomes.get(offset);
      if (!outcome) continue;
      results.push({ path: bytesOf(path), commit, lines: outcome.lines, skip: outcome.skip });
      if (isFailure(outcome.skip)) this.histories.get(gitDir)?.unscanned.add(id);
    }
    return results;
  }

  /** Call it after `results`, and only if the run has dealt with every blob. */
  async watermarkChanges(): Promise<WatermarkChange[]> {
    const changes: WatermarkChange[] = [];
    for (const { repository, refs, gone, unscanned } of this.histories.values()) {
      await this.withGraph(repository, async (graph) => {
        changes.push({ repository: repository.path, moved: await refsClearOf(graph, refs, unscanned), gone });
      });
    }
    return changes;
  }

  private readonly onSkip: OnSkip = (path, skip) => this.skip(path, skip);

  private skip(path: string, skip: Skip, commit?: string): void {
    this.skipped.push({ path: bytesOf(path), commit, lines: [], skip });
  }

  private async withGraph(repository: Repository, use: (graph: ObjectGraph) => Promise<void>): Promise<void> {
    const graph = new ObjectGraph(repository.gitDir, this.options.signal);
    try {
      await use(graph);
    } finally {
      graph.close();
    }
  }

  /** A repository that cannot be listed costs only itself. */
  private async tryListing(
    repository: Repository,
    list: (graph: ObjectGraph) => Promise<void>,
  ): Promise<void> {
    await this.withGraph(repository, list).catch((error: NodeJS.ErrnoException) => {
      if (this.options.signal.aborted || error.path === this.list.file || error.syscall === 'write')
        throw error;
      this.skip(repository.path, { reason: 'repository', detail: detailOf(error) });
    });
  }

  private async add({ gitDir, path: folder }: Repository, reached: Reached): Promise<void> {
    const { kind, id } = reached;
    const [path, commit] = [inside(folder, reached.path), this.options.history ? reached.commit : undefined];
    if (kind === 'file') await this.list.add({ gitDir, id, path, commit });
    else if (kind === 'missing')
      this.skip(path, { reason: 'object', detail: `git cannot read ${id}` }, commit);
    else if (kind !== 'submodule' || !this.repositoryPaths.has(path))
      this.skip(path, { reason: kind }, commit);
  }

  private async listHead(repository: Repository): Promise<void> {
    await this.tryListing(repository, async (graph) => {
      const skippedBefore = this.skipped.length;
      const head = await headOf(repository, this.onSkip);
      this.hasCommit ||= head !== undefined;
      if (head) await walkCommit(graph, head.id, (reached) => this.add(repository, reached));
      else if (this.skipped.length === skippedBefore) this.skip(repository.path, { reason: 'empty' });
    });
  }

  private async listHistories(repositories: readonly Repository[]): Promise<void> {
    // Worktrees share their objects, so they are listed as one, under the main one's path.
    const groups = new Map<string, [Repository, ...Repository[]]>();
    for (const repository of repositories.toSorted((a, b) => +a.isLinkedWorktree - +b.isLinkedWorktree)) {
      const group = groups.get(repository.commonDir);
      if (group) group.push(repository);
      else groups.set(repository.commonDir, [repository]);
    }
    const chosen = new Map<Repository, Ref[]>();
    for (const worktrees of groups.values()) chosen.set(worktrees[0], await this.chosenRefs(worktrees));
    const known = new Set([...chosen.values()].flat().map(({ name }) => name));
    const unknown = this.options.refs.find((name) => !known.has(name));
    if (unknown !== undefined && chosen.size > 0)
      throw new Error(`no repository in ${this.options.root} has the ref ${JSON.stringify(unknown)}`);
    for (const [repository, refs] of chosen)
      if (refs.length > 0) await this.tryListing(repository, (it) => this.listHistory(repository, refs, it));
  }

  private async chosenRefs(worktrees: [Repository, ...Repository[]]): Promise<Ref[]> {
    const [main] = worktrees;
    const refs: Ref[] = [];
    for (const name of new Set(this.options.refs)) {
      const ids = new Set<string>();
      // A name such as HEAD means something else in each worktree.
      for (const worktree of worktrees) {
        const ref = await resolveRef(worktree, name);
        if (!ref || ids.has(ref.id)) continue;
        refs.push({ id: ref.id, name: ids.size === 0 ? name : `${name} in ${worktree.path}` });
        ids.add(ref.id);
      }
      if (ids.size === 0) this.skip(main.path, { reason: 'ref', detail: name });
    }
    if (this.options.refs.length > 0) return refs;
    try {
      const all = await allRefs(main, this.onSkip);
      if (all.length === 0) this.skip(main.path, { reason: 'empty' });
      return all;
    } catch (error) {
      if (!(error instanceof GitError)) throw error;
      this.skip(main.path, { reason: 'repository', detail: error.message });
      return [];
    }
  }

  private async listHistory(repository: Repository, chosen: Ref[], graph: ObjectGraph): Promise<void> {
    this.hasCommit = true;
    const shallow = await shallowCommits(repository);
    const refs = chosen.map((ref) => ({ ...ref, shallow }));
    const [present, gone]: [Watermark[], Watermark[]] = [[], []];
    for (const mark of this.options.state?.watermarksOf(repository.path) ?? []) {
      if (await graph.peel(mark.id)) present.push(mark);
      else gone.push(mark);
    }
    if (gone.length > 0) {
      const [where, names] = [shownPath(bytesOf(repository.path)).toString(), gone.map(({ name }) => name)];
      this.options.warn(`${where} has lost the watermark of ${names.join(', ')}, so findings may repeat`);
    }
    const unscanned = new Set<string>();
    await walkHistory(graph, refs, present, (reached) => {
      if (reached.kind === 'missing') unscanned.add(reached.id);
      return this.add(repository, reached);
    });
    this.histories.set(repository.gitDir, { repository, refs, gone, unscanned });
  }
}
