// A shard's entities on their way to another pod, as lines of JSON. Each type's name comes before its entities and
// outcomes, and the last line counts all the others. Times go as ages, since monotonic clocks differ between pods.
import { formatAlarms, parseAlarms } from '../../core/alarms/alarms.js';
import { FormatError, messageOf } from '../../core/errors.js';
import { MAX_MOVED_ENTITY_BYTES } from '../../core/limits.js';
import { ShardMemory, type Kept } from '../entities/shard-memory.js';
import { fromStored, isEncoded, toStored, type StateCodec } from '../host/state-format.js';
import { errorOf, failureOf, type FailureBody } from '../host/wire.js';
import { paced } from '../pace.js';
import type { GrantMemory } from './moving-states.js';

/** A format that changes needs a new label. */
export const STATE_TYPE = 'application/vnd.shardset.entities.v1';

interface Line {
  type?: string;
  key?: string;
  /** As `toStored` gives it. */
  state?: string;
  alarms?: string;
  id?: string;
  fingerprint?: string;
  reply?: string;
  failure?: FailureBody;
  ageMs?: number;
  end?: number;
  /** With `end`: how many entities could not be written. An SDK of 0.2.0 neither says nor reads it. */
  lost?: number;
}

type OnError = (error: unknown) => void;

export function startsCold(type: string, key: string, cause: unknown): Error {
  return new Error(`${type} ${JSON.stringify(key)} starts cold: ${messageOf(cause)}`, { cause });
}

const ageOf = (sinceMs: number): number => Math.round(performance.now() - sinceMs);

function jsonOf(state: NonNullable<Kept['state']>, codec: StateCodec | undefined): string {
  const json = 'json' in state ? state.json : toStored(state.value, 'state', codec);
  if (Buffer.byteLength(json) <= MAX_MOVED_ENTITY_BYTES) return json;
  throw new RangeError(`its state is over ${MAX_MOVED_ENTITY_BYTES} bytes`);
}

/** It yields an empty text for an entity that is left out, so that its reader can pace itself. */
export function* linesOf(types: GrantMemory, shard: number, onError: OnError): Generator<string> {
  let [count, lost] = [0, 0];
  const textOf = (line: Line): string => {
    count++;
    return `${JSON.stringify(line)}\n`;
  };
  for (const [type, memory] of [...types]) {
    lost += memory.lostCount;
    yield textOf({ type });
    for (const [key, { state, alarms, idleSinceMs = 0 }] of memory.entities) {
      if (!state) continue;
      try {
        const stored = alarms.length > 0 ? formatAlarms(alarms) : undefined;
        const json = jsonOf(state, memory.type?.definition.codec);
        yield textOf({ key, state: json, alarms: stored, ageMs: ageOf(idleSinceMs) });
      } catch (error) {
        lost++;
        onError(startsCold(type, key, error));
        yield '';
      }
    }
    for (const { id, fingerprint, outcome, atMs } of memory.type?.replays.of(shard) ?? memory.outcomes) {
      const result = typeof outcome === 'string' ? { reply: outcome } : { failure: failureOf(outcome) };
      yield textOf({ id, fingerprint, ...result, ageMs: ageOf(atMs) });
    }
  }
  yield textOf({ end: count, lost: lost || undefined });
}

/** Reads the lines of one shard. */
export class ShardReader {
  readonly types: GrantMemory = new Map();
  lostCount = 0;
  private hasEnded = false;
  private current: { type: string; memory: ShardMemory } | undefined;
  private count = 0;

  constructor(
    private readonly codecs: ReadonlyMap<string, StateCodec | undefined>,
    private readonly onError: OnError,
  ) {}

  /** Throws unless the lines have come whole. */
  async readAll(lines: AsyncIterable<string>): Promise<void> {
    for await (const text of lines) await paced(() => this.read((JSON.parse(text) ?? {}) as Line));
    if (!this.hasEnded) throw new FormatError('there is no end marker');
  }

  private read(line: Line): void {
    const { type, end, lost } = line;
    if (this.hasEnded || (end !== undefined && end !== this.count))
      throw new FormatError('the end marker is out of place');
    this.count++;
    if (end !== undefined) {
      this.hasEnded = true;
      if (typeof lost === 'number') this.lostCount += lost;
    } else if (typeof type === 'string') {
      this.current = { type, memory: this.types.get(type) ?? new ShardMemory() };
      this.types.set(type, this.current.memory);
    } else this.add(line);
  }

  private add({ key, state, alarms, id, fingerprint, reply, failure, ageMs }: Line): void {
    if (!this.current || typeof ageMs !== 'number')
      throw new FormatError('a line has no type before it, or no age');
    const { type, memory } = this.current;
    const atMs = performance.now() - ageMs;
    const outcome = typeof reply === 'string' ? reply : failure && errorOf(failure);
    if (typeof key === 'string' && typeof state === 'string') {
      const kept = { state: { json: state }, alarms: parseAlarms(alarms), idleSinceMs: atMs };
      if (this.opens(type, key, state)) memory.put(key, kept);
    } else if (typeof id === 'string' && typeof fingerprint === 'string' && outcome !== undefined)
      memory.outcomes.push({ id, fingerprint, outcome, atMs });
    else throw new FormatError('a line is neither an entity nor an outcome');
  }

  /**
   * What another release of the app has encoded may not open here. It is tried on arrival, so that the
   * sidecar hears of the loss.
   */
  private opens(type: string, key: string, json: string): boolean {
    try {
      if (isEncoded(json) && this.codecs.has(type)) fromStored(JSON.parse(json), this.codecs.get(type));
      return true;
    } catch (error) {
      this.lostCount++;
      this.onError(startsCold(type, key, error));
      return false;
    }
  }
}
