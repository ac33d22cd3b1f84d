// What a lister may do to an open run: add ranges, and seal it.
import { Problem } from '../errors.js';
import { isSameJson } from '../data/json.js';
import { MAX_MANIFEST_KEY_LENGTH, MAX_MANIFEST_RANGES, MAX_OPEN_RANGES_BYTES } from '../limits.js';
import { isEmpty, overlapping } from './bounds.js';
import { checkRoom } from './caps.js';
import { hasHexKeys } from './manifest.js';
import { partOf, type ManifestRange, type ManifestPart, type RunSpec } from './spec.js';
import type { Run } from './status.js';

function openRangesOf({ name, spec }: Run): ManifestRange[] {
  if (spec.openRanges) return spec.openRanges;
  throw new Problem('run_sealed', `run ${name} was created with all its ranges, and not with openRanges`);
}

function checkNotStopped({ name, spec }: Run): void {
  if (spec.stop) throw new Problem('run_ended', `run ${name} was stopped`);
}

/** The range as the spec lists it, with its keys in the spec's `keyEncoding`. */
function listed({ keyEncoding }: RunSpec, part: ManifestPart, name: string): ManifestRange {
  const spell = (hex: string): string => {
    const text = keyEncoding === 'Text' ? Buffer.from(hex, 'hex').toString() : hex;
    if (keyEncoding === 'Text' && Buffer.from(text).toString('hex') !== hex)
      throw new Problem('bad_request', `${name}: a key is not UTF-8, and the run's keyEncoding is Text`);
    if (text.length > MAX_MANIFEST_KEY_LENGTH)
      throw new Problem('too_large', `${name}: a key takes over ${MAX_MANIFEST_KEY_LENGTH} characters`);
    return text;
  };
  return { ...part, start: spell(part.start), end: spell(part.end) };
}

/** Adds all the ranges or none. One that the run has already is skipped, so a repeated call returns no new spec. */
export function addRanges(run: Run, parts: readonly ManifestPart[]): RunSpec | undefined {
  const { name, spec, status } = run;
  const before = openRangesOf(run);
  const known = before.map((range) => partOf(spec, range));
  const byStart = new Map(known.map((part) => [part.start, part]));
  const added = new Map<ManifestPart, string>();
  for (const [index, part] of parts.entries()) {
    if (isEmpty(part)) throw new Problem('bad_request', `ranges.${index}: its end is not above its start`);
    if (isSameJson(part, byStart.get(part.start))) continue;
    added.set(part, `ranges.${index}`);
    byStart.set(part.start, part);
  }
  if (added.size === 0) return undefined;
  checkNotStopped(run);
  if (spec.sealed) throw new Problem('run_sealed', `run ${name} is sealed`);

  const nameOf = (part: ManifestPart): string => added.get(part) ?? `spec.openRanges.${known.indexOf(part)}`;
  for (const { earlier, later } of overlapping([...known.filter(hasHexKeys), ...added.keys()])) {
    const [mine, other] = added.has(later) ? [later, earlier] : [earlier, later];
    if (added.has(mine)) throw new Problem('ranges_overlap', `${nameOf(mine)} overlaps ${nameOf(other)}`);
  }
  const openRanges = [...before, ...Array.from(added, ([part, each]) => listed(spec, part, each))];
  if (openRanges.length > MAX_MANIFEST_RANGES)
    throw new Problem('too_many_ranges', `spec.openRanges holds up to ${MAX_MANIFEST_RANGES} ranges`);
  if (Buffer.byteLength(JSON.stringify(openRanges)) > MAX_OPEN_RANGES_BYTES)
    throw new Problem('too_large', `spec.openRanges holds up to ${MAX_OPEN_RANGES_BYTES} bytes of JSON`);
  checkRoom({ ...spec, openRanges }, status);
  return { ...spec, openRanges };
}

export function seal(run: Run): RunSpec | undefined {
  if (!run.spec.openRanges || run.spec.sealed) return undefined;
  checkNotStopped(run);
  return { ...run.spec, sealed: true };
}
