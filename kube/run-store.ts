import { Problem } from '../core/errors.js';
import type { CustomObject } from '../core/kube/objects.js';
import { reserve } from '../core/runs/caps.js';
import { noSuchRange } from '../core/runs/changes.js';
import { checkWrite } from '../core/runs/invariants.js';
import { withRenewalTime } from '../core/runs/lease-hint.js';
import type { Range } from '../core/runs/range.js';
import { rangeName, rangeObject, readRange, RUN_LABEL } from '../core/runs/range-object.js';
import type { RunSpec } from '../core/runs/spec.js';
import { readRun, type Reservation, type Run } from '../core/runs/status.js';
import { backOff } from '../runtime/retry.js';
import { CALL_TIMEOUT_MS, type KubeClient } from './client.js';
import { PAGE_SIZE, pagesOf } from './paging.js';
import { SHARD_RANGES, SHARD_RUNS } from './resources.js';
import { ApiError, hasStatus } from './transport.js';

const MAX_ATTEMPTS = 8;
const MAX_RETRY_DELAY_MS = 200;
const MS_PER_OPEN_RANGE = 5;

/** At each write of a run the API server matches up all of its open ranges, which for thousands takes it seconds. */
export function runWriteTimeoutMs({ openRanges = [] }: Pick<RunSpec, 'openRanges'>): number {
  return CALL_TIMEOUT_MS + openRanges.length * MS_PER_OPEN_RANGE;
}

/** Runs `attempt` again when it has lost a race, or when its write may or may not have been committed. */
async function untilSettled<T>(attempt: () => Promise<T>): Promise<T> {
  let doubts = 0;
  for (let attempts = 1; ; attempts++) {
    try {
      return await attempt();
    } catch (error) {
      const isLostRace = hasStatus(error, 409);
      const isRefusal = error instanceof Problem || (error instanceof ApiError && error.status < 500);
      if (attempts >= MAX_ATTEMPTS || (!isLostRace && (isRefusal || ++doubts > 1))) throw error;
      if (attempts > 1) await backOff(attempts - 1, MAX_RETRY_DELAY_MS);
    }
  }
}

/** The runs and ranges of one namespace. Every change is a conditional write of one object. */
export class RunStore {
  constructor(
    private readonly client: KubeClient,
    readonly namespace: string,
  ) {}

  getRun(name: string): Promise<CustomObject | null> {
    return this.client.get(SHARD_RUNS, { namespace: this.namespace, name });
  }

  async listRuns(): Promise<CustomObject[]> {
    return (await this.client.list(SHARD_RUNS, { namespace: this.namespace })).items;
  }

  async getRange(run: string, id: string): Promise<CustomObject | null> {
    return this.client.get(SHARD_RANGES, { namespace: this.namespace, name: rangeName(run, id) });
  }

  /** A snapshot of the ranges. It reads no further page once it has `enough`. */
  async listRanges(
    run: string,
    selectors: readonly string[] = [],
    enough = Infinity,
  ): Promise<CustomObject[]> {
    const scope = { namespace: this.namespace, labelSelector: [`${RUN_LABEL}=${run}`, ...selectors].join() };
    const found: CustomObject[] = [];
    const limit = Math.min(enough, PAGE_SIZE);
    const pages = pagesOf(SHARD_RANGES, (token) =>
      this.client.list(SHARD_RANGES, scope, { limit, continue: token }),
    );
    for await (const { items } of pages) {
      found.push(...items);
      if (found.length >= enough) break;
    }
    return found;
  }

  /**
   * Reads the range, and writes the `next` that `rule` returns, if any. A rule may run more than once, also
   * after its write was committed. Resolves to its last result, with the range as it then stands.
   */
  update<T extends { next?: Range } | undefined>(
    run: string,
    id: string,
    rule: (range: Range) => T | Promise<T>,
  ): Promise<{ range: Range; result: T }> {
    return untilSettled(async () => {
      const stored = await this.getRange(run, id);
      if (!stored) throw noSuchRange();
      const range = readRange(stored);
      const result = await rule(range);
      if (!result?.next) return { range, result };
      checkWrite(range, result.next);
      const object = rangeObject(this.namespace, result.next, stored);
      const isRenewal = result.next.renewals > range.renewals;
      await this.save(isRenewal ? withRenewalTime(object, result.next, Date.now()) : object);
      return { range: result.next, result };
    });
  }

  /** Safe to repeat. It throws while a range of an earlier run has the name. */
  async create(range: Range): Promise<void> {
    try {
      await this.save(rangeObject(this.namespace, range));
    } catch (error) {
      if (!hasStatus(error, 409)) throw error;
      const stored = await this.getRange(range.run, range.id);
      if (!stored || readRange(stored).runUid !== range.runUid) throw error;
    }
  }

  /** Writes the spec that `rule` returns, if any. As for `update`, the rule may run more than once. */
  updateRun(name: string, rule: (stored: CustomObject) => RunSpec | undefined): Promise<Run> {
    return untilSettled(async () => {
      const stored = await this.getRun(name);
      if (!stored) throw noSuchRange();
      const spec = rule(stored);
      if (!spec) return readRun(stored);
      const timeoutMs = runWriteTimeoutMs(spec);
      return readRun(await this.client.save(SHARD_RUNS, { ...stored, spec }, { timeoutMs }));
    });
  }

  reserve({ run, runUid }: Range, wanted: Reservation): Promise<void> {
    return untilSettled(async () => {
      const stored = await this.getRun(run);
      if (stored?.metadata.uid !== runUid) throw noSuchRange();
      const { spec, status: before } = readRun(stored);
      if (!before) throw noSuchRange();
      const status = reserve(spec, before, wanted);
      const timeoutMs = runWriteTimeoutMs(spec);
      if (status) await this.client.saveStatus(SHARD_RUNS, { ...stored, status }, { timeoutMs });
    });
  }

  private async save(object: CustomObject): Promise<void> {
    try {
      await this.client.save(SHARD_RANGES, object);
    } catch (error) {
      if (error instanceof ApiError && error.objectMissing) throw noSuchRange();
      // The API server's explanation quotes the values that it refuses, which here are keys.
      if (hasStatus(error, 400, 422))
        throw new Problem(
          'range_corrupt',
          `the API server refused ShardRange ${object.metadata.name} as invalid`,
        );
      throw error;
    }
  }
}
