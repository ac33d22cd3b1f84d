// A shard's entities on their way to another pod, as lines of JSON. Each type's name comes before its entities and
// outcomes, and the last line counts all the others. Times go as ages, since monotonic clocks differ between pods.
import { formatAlarms, parseAlarms } from '../../core/alarms/alarms.js';
import { FormatError } from '../../core/errors.js';
import type { KeptOutcome } from '../entities/replays.js';
import type { MovedEntity } from '../entities/shard-memory.js';
import { errorOf, failureOf, type FailureBody } from '../host/wire.js';

/** A format that changes needs a new label. */
export const STATE_TYPE = 'application/vnd.shardset.entities.v1';

/** What one entity type has in one shard. */
export interface TypeState {
  type: string;
  entities: Map<string, MovedEntity>;
  outcomes: KeptOutcome[];
}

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
}

const ageOf = (sinceMs: number): number => Math.round(performance.now() - sinceMs);

function* contentOf(states: readonly TypeState[]): Generator<Line> {
  for (const { type, entities, outcomes } of states) {
    yield { type };
    for (const [key, { state, alarms, idleSinceMs }] of entities) {
      const stored = alarms.length > 0 ? formatAlarms(alarms) : undefined;
      yield { key, state: state.json, alarms: stored, ageMs: ageOf(idleSinceMs) };
    }
    for (const { id, fingerprint, outcome, atMs } of outcomes) {
      const result = typeof outcome === 'string' ? { reply: outcome } : { failure: failureOf(outcome) };
      yield { id, fingerprint, ...result, ageMs: ageOf(atMs) };
    }
  }
}

export function* linesOf(states: readonly TypeState[]): Generator<string> {
  let count = 0;
  for (const line of contentOf(states)) {
    count++;
    yield `${JSON.stringify(line)}\n`;
  }
  yield `${JSON.stringify({ end: count })}\n`;
}

function add(
  to: TypeState | undefined,
  { key, state, alarms, id, fingerprint, reply, failure, ageMs }: Line,
): void {
  if (!to || typeof ageMs !== 'number') throw new FormatError('a line has no type before it, or no age');
  const atMs = performance.now() - ageMs;
  const outcome = typeof reply === 'string' ? reply : failure && errorOf(failure);
  if (typeof key === 'string' && typeof state === 'string')
    to.entities.set(key, { state: { json: state }, alarms: parseAlarms(alarms), idleSinceMs: atMs });
  else if (typeof id === 'string' && typeof fingerprint === 'string' && outcome !== undefined)
    to.outcomes.push({ id, fingerprint, outcome, atMs });
  else throw new FormatError('a line is neither an entity nor an outcome');
}

/** Resolves to the states by type, and throws unless they have come whole. */
export async function readStates(lines: AsyncIterable<string>): Promise<Map<string, TypeState>> {
  const states = new Map<string, TypeState>();
  let current: TypeState | undefined;
  let count = 0;
  let hasEnded = false;
  for await (const text of lines) {
    const line = (JSON.parse(text) ?? {}) as Line;
    const { type, end } = line;
    if (hasEnded || (end !== undefined && end !== count))
      throw new FormatError('the end marker is out of place');
    count++;
    if (end !== undefined) hasEnded = true;
    else if (typeof type !== 'string') add(current, line);
    else states.set(type, (current = states.get(type) ?? { type, entities: new Map(), outcomes: [] }));
  }
  if (!hasEnded) throw new FormatError('there is no end marker');
  return states;
}
