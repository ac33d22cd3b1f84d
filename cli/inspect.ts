import { FormatError } from '../core/errors.js';
import { viewOf } from '../core/explain/set-view.js';
import { storyLines, storyOf } from '../core/explain/shard.js';
import { printable, statusLines, TEXT_MAP_CELLS } from '../core/explain/text.js';
import { refKey, type ObjectRef } from '../core/names.js';
import { readAssignments, shardOfKey, type Assignments } from '../core/resource/assignments.js';
import { resolveAccess, type AccessOptions } from '../kube/access.js';
import { KubeClient } from '../kube/client.js';
import { FollowedSet } from '../kube/followed-set.js';
import { SHARD_SETS } from '../kube/resources.js';
import { hasStatus } from '../kube/transport.js';
import { sleep } from '../runtime/bell.js';
import { createLogger } from '../runtime/log.js';
import { LivePage } from '../ui/server.js';

export interface InspectFlags extends AccessOptions {
  namespace?: string;
  set?: string;
  output?: string;
}

/** One ShardSet of the user's cluster, and the ways to explain it. */
export class Inspector {
  private readonly closed = new AbortController();

  private constructor(
    private readonly client: KubeClient,
    private readonly ref: ObjectRef,
    private readonly assignments: Assignments,
    private readonly isJson: boolean,
  ) {}

  /** Without a name, it takes the namespace's only ShardSet. */
  static async use(flags: InspectFlags, use: (inspector: Inspector) => void | Promise<void>): Promise<void> {
    const access = await resolveAccess(flags);
    const namespace = flags.namespace ?? access.namespace;
    const client = new KubeClient(access);
    try {
      const { items } = await client
        .list(SHARD_SETS, { namespace, fieldSelector: flags.set && `metadata.name=${flags.set}` })
        .catch((error: Error) => {
          const cause = hasStatus(error, 404) ? 'ShardSet is not installed' : error.message;
          throw new Error(`cannot read ShardSets from ${access.server}: ${cause}`, { cause: error });
        });
      const [set] = items;
      if (!set)
        throw new Error(
          `namespace ${namespace} has no ShardSet${flags.set === undefined ? '' : ` named ${flags.set}`}`,
        );
      if (items.length > 1)
        throw new Error(
          `choose a ShardSet with --set: ${items.map(({ metadata }) => metadata.name).join(', ')}`,
        );
      const inspector = new Inspector(
        client,
        { namespace, name: set.metadata.name },
        readAssignments(set),
        flags.output === 'json',
      );
      await Promise.resolve(use(inspector)).finally(() => inspector.closed.abort());
    } finally {
      await client.close();
    }
  }

  status(): void {
    process.stdout.write(this.renderStatus(this.assignments));
  }

  /** A terminal is redrawn. Anything else gets each new state in turn, and JSON gets one line for each. */
  async watch(stop: AbortSignal): Promise<void> {
    const set = this.follow();
    const clear = process.stdout.isTTY && !this.isJson ? '\x1b[H\x1b[J' : '';
    let shown = '';
    while (!stop.aborted) {
      const { trouble, current = set.hasLoaded ? undefined : this.assignments } = set;
      const frame = trouble ?? (current ? this.renderStatus(current, 0) : '');
      if (frame !== shown && trouble !== undefined) process.stderr.write(`warning: ${printable(trouble)}\n`);
      else if (frame !== shown) process.stdout.write(clear + frame + (this.isJson ? '' : '\n'));
      shown = frame;
      await set.changed.sleepUntil(Infinity, stop);
    }
  }

  locate(key: string): void {
    const { shard, owner, epoch } = storyOf(this.assignments, shardOfKey(this.assignments, key));
    const where = owner ? `is owned by ${owner.pod} at ${owner.address}, epoch ${epoch}` : 'has no owner';
    process.stdout.write(this.render({ shard, owner, epoch }, [printable(`Shard ${shard} ${where}.`)]));
  }

  why(shard: number): void {
    const { shards } = this.assignments.spec;
    if (shard >= shards) throw new FormatError(`the shards of ${refKey(this.ref)} are 0 to ${shards - 1}`);
    const story = storyOf(this.assignments, shard);
    process.stdout.write(this.render(story, storyLines(story)));
  }

  async servePage(port: number, stop: AbortSignal): Promise<void> {
    const page = new LivePage(this.follow());
    try {
      process.stdout.write(`ShardSet ${refKey(this.ref)} is at ${await page.listen(port)}\n`);
      await sleep(Infinity, stop);
    } finally {
      await page.close();
    }
  }

  private follow(): FollowedSet {
    const set = new FollowedSet(this.client, this.ref, createLogger('cli', 'silent'));
    void set.run(this.closed.signal);
    return set;
  }

  private renderStatus(assignments: Assignments, indent?: number): string {
    const view = viewOf(refKey(this.ref), assignments, TEXT_MAP_CELLS);
    const colour = process.stdout.isTTY && process.stdout.hasColors();
    return this.render({ ...view, map: undefined }, statusLines(view, colour), indent);
  }

  private render(json: object, lines: string[], indent = 2): string {
    return `${this.isJson ? JSON.stringify(json, undefined, indent) : lines.join('\n')}\n`;
  }
}
