import { FormatError, Problem } from '../errors.js';
import { API_GROUP, GROUP_VERSION } from '../kube/names.js';
import type { CustomObject } from '../kube/objects.js';
import { validated } from '../data/validate.js';
import { checkRange } from './invariants.js';
import { Range, RANGE_FORMAT_VERSION, detailedStateOf } from './range.js';

/** Labels let a sidecar find ranges without watching them. They change in the same write as the range. */
export const RUN_LABEL = `${API_GROUP}/run`;
export const STATE_LABEL = `${API_GROUP}/state`;
export const SPLIT_WANTED_LABEL = `${API_GROUP}/split-wanted`;
const CLAIM_PREFIX = `claim.${API_GROUP}/`;

/** A repeated claim names no range, so it finds the one that it got by this label. */
export function claimLabel(fingerprint: string): string {
  return CLAIM_PREFIX + fingerprint;
}

export function rangeName(run: string, id: string): string {
  return `${run}.${id}`;
}

export function parseRangeName(name: string): { run: string; id: string } {
  const dot = name.lastIndexOf('.');
  return { run: name.slice(0, Math.max(0, dot)), id: name.slice(dot + 1) };
}

/** Throws `range_corrupt`, whose message quotes nothing from the range. */
export function readRange({ metadata: { name }, spec }: CustomObject): Range {
  try {
    const version = (spec as Partial<Range> | undefined)?.formatVersion;
    if (version !== RANGE_FORMAT_VERSION) throw new FormatError('this release does not know its format');
    const range = validated(Range, spec, 'spec');
    if (rangeName(range.run, range.id) !== name) throw new FormatError('its name is that of another range');
    checkRange(range);
    return range;
  } catch (error) {
    if (!(error instanceof FormatError)) throw error;
    throw new Problem('range_corrupt', `ShardRange ${name} is unreadable: ${error.message}`);
  }
}

export function readRangeIfSound(object: CustomObject): Range | undefined {
  try {
    return readRange(object);
  } catch (error) {
    if (error instanceof Problem) return undefined;
    throw error;
  }
}

/** With `stored`, a write of the result is conditional on that version. */
export function rangeObject(namespace: string, range: Range, stored?: CustomObject): CustomObject {
  const { uid, resourceVersion, annotations, labels: before = {} } = stored?.metadata ?? {};
  const labels = Object.fromEntries([
    ...Object.entries(before).filter(([key]) => key !== SPLIT_WANTED_LABEL && !key.startsWith(CLAIM_PREFIX)),
    [RUN_LABEL, range.run],
    [STATE_LABEL, detailedStateOf(range)],
    ...(range.splitWanted ? [[SPLIT_WANTED_LABEL, 'true']] : []),
    ...range.operations
      .filter(({ claimed }) => claimed)
      .map(({ fingerprint }) => [claimLabel(fingerprint), 'true']),
  ] as [string, string][]);
  const owner = {
    apiVersion: GROUP_VERSION,
    kind: 'ShardRun',
    name: range.run,
    uid: range.runUid,
    controller: true,
  };
  const name = rangeName(range.run, range.id);
  return {
    metadata: { namespace, name, uid, resourceVersion, labels, annotations, ownerReferences: [owner] },
    spec: range,
  };
}
