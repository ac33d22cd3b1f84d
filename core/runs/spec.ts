import { Type, type Static } from '@sinclair/typebox';
import { Value } from '@sinclair/typebox/value';
import { FormatError } from '../errors.js';
import { isSameJson } from '../json.js';
import {
  DEFAULT_RANGES_PER_RUN,
  MAX_MANIFEST_KEY_LENGTH,
  MAX_MANIFEST_RANGES,
  MAX_OPAQUE_LENGTH,
  MAX_RANGES_PER_RUN,
} from '../limits.js';
import { SET_NAME } from '../names.js';
import { Choice, rules } from '../resource/schema-parts.js';
import { MAX_LEASE_SECONDS } from '../resource/spec.js';
import { isValid, validated } from '../validate.js';
import { byStart, evenBounds, HEX_PATTERN, isBelowEnd, isEmpty, type Bounds } from './bounds.js';

export const CURSOR_MEANINGS = ['Completed', 'Dispatched'] as const;
export const STOPS = ['Cancelled', 'Failed'] as const;

const FAULTS = {
  oneManifest: 'give either ranges or evenRanges',
  empty: 'a range is empty: its end must be above its start, or absent',
  tooMany: 'there are more ranges than maxRanges',
  immutable: 'only stop can be added to a ShardRun, and only once. Create a new one instead',
};

const ManifestRange = Type.Object(
  {
    start: Type.String({ default: '', maxLength: MAX_MANIFEST_KEY_LENGTH, description: 'Its first key.' }),
    end: Type.String({
      default: '',
      maxLength: MAX_MANIFEST_KEY_LENGTH,
      description: 'The first key past it. Empty is unbounded.',
    }),
    metadata: Type.Optional(
      Type.String({ maxLength: MAX_OPAQUE_LENGTH, description: 'Any text, for the worker that claims it.' }),
    ),
  },
  rules({ rule: "self.end == '' || self.start < self.end", message: FAULTS.empty }),
);

const FIXED_FIELDS = {
  set: Type.String({
    pattern: SET_NAME.source,
    maxLength: 63,
    description: 'The ShardSet in this namespace whose pods do the work.',
  }),
  ranges: Type.Optional(
    Type.Array(ManifestRange, {
      minItems: 1,
      maxItems: MAX_MANIFEST_RANGES,
      description: 'Half-open ranges of keys, in any order. They may leave gaps, and must not overlap.',
      'x-kubernetes-list-type': 'map',
      'x-kubernetes-list-map-keys': ['start'],
    }),
  ),
  evenRanges: Type.Optional(
    Type.Integer({
      minimum: 1,
      maximum: MAX_MANIFEST_RANGES,
      description: 'In place of ranges: cut all keys into this many equal parts. It suits hashed keys.',
    }),
  ),
  keyEncoding: Choice(['Text', 'Hex'], {
    default: 'Text',
    description: 'How the keys in ranges are written: as UTF-8 text, or as lower-case hex.',
  }),
  metadata: Type.Optional(
    Type.String({ maxLength: MAX_OPAQUE_LENGTH, description: 'Any text, for every worker of the run.' }),
  ),
  cursor: Choice(CURSOR_MEANINGS, {
    default: 'Completed',
    description:
      'What a cursor says of the items up to it. Completed: their results are stored. ' +
      'Dispatched: they are stored in a queue or log that something else works off.',
  }),
  leaseSeconds: Type.Integer({
    minimum: 2,
    maximum: MAX_LEASE_SECONDS,
    default: 15,
    description: 'How long the operator waits for a silent worker before others may claim its range.',
  }),
  maxRetries: Type.Integer({
    minimum: 0,
    maximum: 1000,
    default: 5,
    description:
      'How often in a row a range is offered again after a lease ran out. Progress resets the count.',
  }),
  maxRanges: Type.Integer({
    minimum: 1,
    maximum: MAX_RANGES_PER_RUN,
    default: DEFAULT_RANGES_PER_RUN,
    description: "The most ranges that splits may lead to. It counts against the namespace's cap.",
  }),
};

// A rule on the field itself would be skipped while the field is absent.
const unchanged = (field: string): string =>
  `(has(self.${field}) ? has(oldSelf.${field}) && self.${field} == oldSelf.${field} : !has(oldSelf.${field}))`;

export const RunSpec = Type.Object(
  {
    ...FIXED_FIELDS,
    stop: Type.Optional(Choice(STOPS, { description: 'Ends the run in this phase. It cannot be undone.' })),
  },
  {
    description: 'The work, and who does it.',
    ...rules(
      { rule: 'has(self.ranges) != has(self.evenRanges)', message: FAULTS.oneManifest },
      {
        rule: '(has(self.ranges) ? size(self.ranges) : has(self.evenRanges) ? self.evenRanges : 0) <= self.maxRanges',
        message: FAULTS.tooMany,
      },
      {
        rule: [
          ...Object.keys(FIXED_FIELDS).map(unchanged),
          `(!has(oldSelf.stop) || ${unchanged('stop')})`,
        ].join(' && '),
        message: FAULTS.immutable,
      },
    ),
  },
);
export type RunSpec = Static<typeof RunSpec>;

export interface Part extends Bounds {
  metadata?: string;
}

function keyOf({ keyEncoding }: RunSpec, text: string): string {
  return keyEncoding === 'Hex' ? text : Buffer.from(text).toString('hex');
}

function listedParts(spec: RunSpec): Part[] {
  return (spec.ranges ?? []).map((part) => ({
    ...part,
    start: keyOf(spec, part.start),
    end: keyOf(spec, part.end),
  }));
}

/** Checks what the API server does. */
export function parseRunSpec(raw: unknown): RunSpec {
  const spec = isValid(RunSpec, raw)
    ? raw
    : validated(RunSpec, Value.Default(RunSpec, structuredClone(raw)), 'spec');
  if (!spec.ranges === !spec.evenRanges) throw new FormatError(`spec: ${FAULTS.oneManifest}`);
  if ((spec.ranges?.length ?? spec.evenRanges ?? 0) > spec.maxRanges)
    throw new FormatError(`spec: ${FAULTS.tooMany}`);
  const starts = new Set<string>();
  for (const [index, part] of listedParts(spec).entries()) {
    if (isEmpty(part)) throw new FormatError(`spec.ranges.${index}: ${FAULTS.empty}`);
    if (starts.has(part.start)) throw new FormatError(`spec.ranges.${index}: Duplicate value of start`);
    starts.add(part.start);
  }
  return spec;
}

/** The CEL rule on `oldSelf`, for a change that does not go through a real API server. */
export function checkRunChange(before: RunSpec, after: RunSpec): void {
  if (!isSameJson({ stop: after.stop, ...before }, after)) throw new FormatError(FAULTS.immutable);
}

/** The first ranges, whose ids are their indexes. It checks what is too costly for the API server's rules. */
export function manifestOf(spec: RunSpec): Part[] {
  if (spec.evenRanges) return evenBounds(spec.evenRanges);
  const parts = listedParts(spec);
  const hex = new RegExp(HEX_PATTERN);
  const malformed = parts.findIndex(({ start, end }) => !hex.test(start) || !hex.test(end));
  if (malformed >= 0)
    throw new FormatError(`spec.ranges.${malformed}: a key is not lower-case hex of whole bytes`);
  parts.toSorted(byStart).reduce((previous, part) => {
    if (!isBelowEnd(part.start, previous.end)) return part;
    throw new FormatError(
      `spec.ranges.${parts.indexOf(part)} overlaps spec.ranges.${parts.indexOf(previous)}`,
    );
  });
  return parts;
}
