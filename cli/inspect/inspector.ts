import { messageOf } from '../../core/errors.js';
import { viewOf } from '../../ui/rules/set-view.js';
import { explanationLines, explainShard } from '../../ui/rules/explain-shard.js';
import { printable, statusLines, TEXT_MAP_CELLS } from '../../ui/rules/text.js';
import { IngressRules } from '../../core/ingress/rules.js';
import { ingressHeaders } from '../../core/ingress/sanitize.js';
import { requestFor } from './rules/typed-request.js';
import { refKey } from '../../core/kube/names.js';
import { shardOfKey, type Assignments } from '../../core/resource/assignments.js';
import { whenAborted } from '../../runtime/waiting.js';
import { LivePage } from '../../ui/server.js';
import { ChosenSet, type SetFlags } from '../common/chosen-set.js';
import { rendered } from '../common/chosen.js';

/** The ways to explain a ShardSet. */
export class Inspector {
  private constructor(private readonly set: ChosenSet) {}

  static use(flags: SetFlags, use: (inspector: Inspector) => void | Promise<void>): Promise<void> {
    return ChosenSet.use(flags, (set) => use(new Inspector(set)));
  }

  status(): void {
    process.stdout.write(this.renderStatus(this.set.assignments));
  }

  /** A terminal is redrawn. Anything else gets each new state in turn, and JSON gets one line for each. */
  async watch(stop: AbortSignal): Promise<void> {
    const set = this.set.follow();
    const clear = process.stdout.isTTY && !this.set.isJson ? '\x1b[H\x1b[J' : '';
    let shown = '';
    while (!stop.aborted) {
      const { trouble, current = set.hasLoaded ? undefined : this.set.assignments } = set;
      const frame = trouble ?? (current ? this.renderStatus(current, 0) : '');
      if (frame !== shown && trouble !== undefined) process.stderr.write(`warning: ${printable(trouble)}\n`);
      else if (frame !== shown) process.stdout.write(clear + frame + (this.set.isJson ? '' : '\n'));
      shown = frame;
      await set.changed.sleepUntil(Infinity, stop);
    }
  }

  locate(key: string): void {
    const { found, line } = this.ownerOf(key);
    this.set.print(found, [line]);
  }

  /** Throws if the front door would refuse it. */
  locateRequest(url: string, headerLines: string[]): void {
    const { spec } = this.set.assignments;
    if (!spec.ingress) throw new Error(`ShardSet ${refKey(this.set.ref)} has no spec.ingress`);
    const { target, headers } = requestFor(url, headerLines);
    const rules = new IngressRules(spec.ingress, spec);
    const verdict = rules.evaluate(target, ingressHeaders(headers, '127.0.0.1'));
    if (verdict.refusal) {
      const { status, detail } = verdict.refusal.body;
      throw new Error(`the front door answers ${status}: ${detail}`);
    }
    const { rule, key } = verdict;
    if (key === undefined) {
      const answerer = verdict.isHealthCheck ? 'The door itself' : 'The app of the pod that gets the request';
      const outcome = verdict.issued ? 'The door gives the request a new one.' : `${answerer} answers.`;
      const line = `No key is in any of: ${rules.names.join(', ')}. ${outcome}`;
      return this.set.print({ rule: null, key: null }, [line]);
    }
    const { found, line } = this.ownerOf(key);
    const lines = [printable(`The rule "${rule}" gives the key ${JSON.stringify(key)}.`), line];
    this.set.print({ rule, key, ...found }, lines);
  }

  async why(shard: number): Promise<void> {
    const { assignments } = this.set;
    this.set.checkShard(shard);
    const reports = await this.set.readReports().catch((error: unknown) => {
      process.stderr.write(`warning: the load and the waits are unknown: ${printable(messageOf(error))}\n`);
      return undefined;
    });
    const explanation = explainShard(assignments, shard, reports);
    this.set.print(explanation, explanationLines(explanation));
  }

  async servePage(port: number, stop: AbortSignal): Promise<void> {
    const page = new LivePage(this.set.follow());
    try {
      process.stdout.write(`ShardSet ${refKey(this.set.ref)} is at ${await page.listen(port)}\n`);
      await whenAborted(stop);
    } finally {
      await page.close();
    }
  }

  private ownerOf(key: string): { found: object; line: string } {
    const { shard, owner, epoch } = explainShard(this.set.assignments, shardOfKey(this.set.assignments, key));
    const where = owner ? `is owned by ${owner.pod} at ${owner.address}, epoch ${epoch}` : 'has no owner';
    return { found: { shard, owner, epoch }, line: printable(`Shard ${shard} ${where}.`) };
  }

  private renderStatus(assignments: Assignments, indent?: number): string {
    const view = viewOf(refKey(this.set.ref), assignments, TEXT_MAP_CELLS);
    const colour = process.stdout.isTTY && process.stdout.hasColors();
    return rendered(this.set.isJson, { ...view, map: undefined }, statusLines(view, colour), indent);
  }
}
