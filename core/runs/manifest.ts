// The ranges that a run's spec asks for. This checks what is too costly for the API server's rules.
import { FormatError } from '../errors.js';
import { evenBounds, HEX_PATTERN, overlapping } from './bounds.js';
import type { Digest } from './range.js';
import { partOf, type ManifestPart, type RunSpec } from './spec.js';

const HEX = new RegExp(HEX_PATTERN);
const NOT_HEX = 'a key is not lower-case hex of whole bytes';

export interface Root extends ManifestPart {
  id: string;
}

export interface Manifest {
  roots: Root[];
  /** By id: why a root of an open run must not be given to workers, unless it was before the fault arose. */
  faults: Map<string, string>;
}

export function hasHexKeys({ start, end }: ManifestPart): boolean {
  return HEX.test(start) && HEX.test(end);
}

/** A fault here fails the run, before any range exists. */
function fixedRoots(spec: RunSpec): Root[] {
  const parts: ManifestPart[] =
    spec.ranges?.map((range) => partOf(spec, range)) ?? evenBounds(spec.evenRanges ?? 0);
  const malformed = parts.findIndex((part) => !hasHexKeys(part));
  if (malformed >= 0) throw new FormatError(`spec.ranges.${malformed}: ${NOT_HEX}`);
  const [pair] = overlapping(parts);
  if (pair)
    throw new FormatError(
      `spec.ranges.${parts.indexOf(pair.later)} overlaps spec.ranges.${parts.indexOf(pair.earlier)}`,
    );
  return parts.map((part, index) => ({ ...part, id: `${index}` }));
}

/**
 * An edit may reorder the list, so nothing here depends on order: an id comes from the range's start, and both
 * ranges of an overlap have the fault. The list only grows, so at most one of the two is ever created.
 */
function openManifest(spec: RunSpec, digest: Digest): Manifest {
  const roots = (spec.openRanges ?? []).map((range) => ({
    ...partOf(spec, range),
    id: digest(`root/${range.start}`).slice(0, 16),
  }));
  const names = new Map(roots.map((root, index) => [root, `spec.openRanges.${index}`]));
  const faults = new Map<string, string>();
  for (const root of roots) if (!hasHexKeys(root)) faults.set(root.id, `${names.get(root)}: ${NOT_HEX}`);
  for (const { earlier, later } of overlapping(roots.filter(hasHexKeys))) {
    faults.set(earlier.id, `${names.get(earlier)} overlaps ${names.get(later)}`);
    faults.set(later.id, `${names.get(later)} overlaps ${names.get(earlier)}`);
  }
  return { roots, faults };
}

/** The operator asks at each change to a range, which is far more often than a spec changes. */
const manifests = new WeakMap<RunSpec, Manifest>();

export function manifestOf(spec: RunSpec, digest: Digest): Manifest {
  const manifest =
    manifests.get(spec) ??
    (spec.openRanges ? openManifest(spec, digest) : { roots: fixedRoots(spec), faults: new Map() });
  manifests.set(spec, manifest);
  return manifest;
}
