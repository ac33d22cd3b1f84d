import { randomUUID } from 'node:crypto';
import { progressLine, rangeLines, rangeRows, troubleLines } from './rules/explain-run.js';
import { printable } from '../../ui/rules/text.js';
import { refKey } from '../../core/kube/names.js';
import type { CustomObject } from '../../core/kube/objects.js';
import { addRanges, seal } from '../../core/runs/additions.js';
import { hasHexKeys } from '../../core/runs/manifest.js';
import type { Range } from '../../core/runs/range.js';
import { readRangeIfSound } from '../../core/runs/range-object.js';
import { partOf, type ManifestRange, type RunSpec } from '../../core/runs/spec.js';
import { isFinal, readRun, summaryOf, type Run, type RunSummary } from '../../core/runs/status.js';
import { unpark } from '../../core/runs/admin-changes.js';
import type { KubeClient } from '../../kube/client.js';
import { Informer } from '../../kube/informer.js';
import { SHARD_RUNS } from '../../kube/resources.js';
import { RunStore, runWriteTimeoutMs } from '../../kube/run-store.js';
import { ConditionVariable } from '../../runtime/waiting.js';
import { digest } from '../../runtime/digest.js';
import { createLogger } from '../../runtime/log.js';
import { rendered, withChosen, type ClusterFlags } from '../common/chosen.js';

const STOP_TIMEOUT_MS = 60_000;

/** What `shardset run` does to one ShardRun. */
export class RunAdmin {
  private readonly store: RunStore;

  private constructor(
    private readonly client: KubeClient,
    private readonly run: Run,
    private readonly isJson: boolean,
  ) {
    this.store = new RunStore(client, run.namespace);
  }

  static use(
    name: string | undefined,
    flags: ClusterFlags,
    use: (admin: RunAdmin) => Promise<void>,
  ): Promise<void> {
    return withChosen({ resource: SHARD_RUNS, name, how: 'by name' }, flags, (client, object) =>
      use(new RunAdmin(client, readRun(object), flags.output === 'json')),
    );
  }

  status(): Promise<void> {
    const summary = summaryOf(this.run);
    process.stdout.write(rendered(this.isJson, summary, [progressLine(summary), ...troubleLines(summary)]));
    return Promise.resolve();
  }

  /** A terminal gets one line that is redrawn. Anything else gets a line for each change. */
  async watch(stop: AbortSignal): Promise<void> {
    const redraws = process.stdout.isTTY && !this.isJson;
    let [shown, told] = ['', ''];
    const last = await this.follow(stop, (summary) => {
      const line = this.isJson ? JSON.stringify(summary) : progressLine(summary);
      const [trouble = ''] = this.isJson ? [] : troubleLines(summary);
      const isOver = isFinal(summary.phase) || summary.stalled;
      if (line !== shown)
        process.stdout.write(
          redraws ? `\r${line.slice(0, (process.stdout.columns || Infinity) - 1)}\x1b[K` : `${line}\n`,
        );
      const newTrouble = trouble === told ? '' : trouble;
      if (redraws && (newTrouble || isOver)) process.stdout.write('\n');
      if (newTrouble) process.stdout.write(`${newTrouble}\n`);
      [shown, told] = [line, trouble];
      return isOver;
    });
    if (last?.phase !== 'Done') process.exitCode = 1;
  }

  async ranges(state: string | undefined): Promise<void> {
    const rows = rangeRows(await this.readRanges()).filter(
      (row) => state === undefined || state === row.state || state === row.standing,
    );
    process.stdout.write(rendered(this.isJson, { ranges: rows }, rangeLines(rows)));
  }

  async add(range: ManifestRange): Promise<void> {
    const part = partOf(this.run.spec, range);
    if (!hasHexKeys(part))
      throw new Error("the run's keyEncoding is Hex: give keys as lower-case hex of whole bytes");
    const { spec } = await this.updateRun((run) => addRanges(run, [part]));
    process.stdout.write(`Run ${this.run.name} has the range, and ${spec.openRanges?.length} in all.\n`);
  }

  async seal(): Promise<void> {
    await this.updateRun(seal);
    process.stdout.write(`Run ${this.run.name} is sealed.\n`);
  }

  /** Returns once no range can change any more. */
  async stop(phase: NonNullable<RunSpec['stop']>): Promise<void> {
    const { name, uid, spec, status } = this.run;
    const finalPhase = isFinal(status?.phase) ? status?.phase : spec.stop;
    if (finalPhase !== undefined && finalPhase !== phase)
      throw new Error(`run ${name} is ${finalPhase} already`);
    // The UID makes the patch miss a run that has since been created again.
    if (finalPhase === undefined)
      await this.client.patch(SHARD_RUNS, this.run, { metadata: { uid }, spec: { stop: phase } }, '', {
        timeoutMs: runWriteTimeoutMs(spec),
      });
    const last = await this.follow(AbortSignal.timeout(STOP_TIMEOUT_MS), (summary) => isFinal(summary.phase));
    if (!last)
      throw new Error(
        `the order is stored, and the operator has not carried it out within ${STOP_TIMEOUT_MS / 1000} s`,
      );
    process.stdout.write(`Run ${name} is ${last.phase}.\n`);
  }

  /** Without ids, it takes every parked range. It checks them all before it changes one. */
  async unpark(ids: readonly string[] | undefined): Promise<void> {
    const { name, spec, status } = this.run;
    const finalPhase = isFinal(status?.phase) ? status?.phase : spec.stop;
    if (finalPhase) throw new Error(`run ${name} is ${finalPhase}, so its ranges stay as they are`);
    const ranges = await this.readRanges();
    const chosen = [...new Set(ids)].map((id) => {
      const range = ranges.find((each) => each.id === id);
      if (!range) throw new Error(printable(`run ${name} has no range ${id}`));
      if (range.state !== 'Parked') throw new Error(`range ${id} is ${range.state}, not Parked`);
      return range;
    });
    const parked = ids ? chosen : ranges.filter(({ state }) => state === 'Parked');
    if (parked.length === 0) return void process.stdout.write('No range is parked.\n');
    for (const { id, epoch } of parked) {
      const call = { epoch, operation: randomUUID() };
      await this.store.update(name, id, (range) => unpark(range, call, Date.now(), digest));
      process.stdout.write(`Range ${id} is Active again.\n`);
    }
    // So that a `status --watch` right after this does not take the run for stalled.
    await this.follow(AbortSignal.timeout(3000), ({ stalled }) => !stalled);
  }

  private updateRun(rule: (run: Run) => RunSpec | undefined): Promise<Run> {
    return this.store.updateRun(this.run.name, (stored) => {
      if (stored.metadata.uid !== this.run.uid) throw new Error(`ShardRun ${refKey(this.run)} was deleted`);
      return rule(readRun(stored));
    });
  }

  private async readRanges(): Promise<Range[]> {
    return (await this.store.listRanges(this.run.name)).flatMap((object) => {
      const range = readRangeIfSound(object);
      if (!range) process.stderr.write(`warning: ShardRange ${object.metadata.name} is unreadable\n`);
      return range?.runUid === this.run.uid ? [range] : [];
    });
  }

  /** Resolves to the summary that `isEnough` accepts, or to nothing if the signal fires first. */
  private async follow(
    stop: AbortSignal,
    isEnough: (summary: RunSummary) => boolean,
  ): Promise<RunSummary | undefined> {
    const { client, run } = this;
    const [changed, closed] = [new ConditionVariable(), new AbortController()];
    const notifyAll = (): void => changed.notifyAll();
    const informer = new Informer({
      client,
      log: createLogger('cli', 'silent'),
      resource: SHARD_RUNS,
      scope: { namespace: run.namespace, fieldSelector: `metadata.name=${run.name}` },
      keep: (object: CustomObject) => object,
      onChange: notifyAll,
      onSynced: notifyAll,
      onBroken: notifyAll,
    });
    void informer.run(closed.signal);
    try {
      for (let warned: string | undefined; ; warned = informer.lastError) {
        await changed.sleepUntil(Infinity, stop);
        if (stop.aborted) return undefined;
        const { lastError, synced } = informer;
        if (lastError && lastError !== warned) process.stderr.write(`warning: ${printable(lastError)}\n`);
        if (!synced) continue;
        const object = informer.get(run);
        if (object?.metadata.uid !== run.uid) throw new Error(`ShardRun ${refKey(run)} was deleted`);
        const summary = summaryOf(readRun(object));
        if (isEnough(summary)) return summary;
      }
    } finally {
      closed.abort();
    }
  }
}
