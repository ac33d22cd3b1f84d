import { Type, type Static } from '@sinclair/typebox';
import { FormatError } from '../errors.js';
import { isSameJson } from '../data/json.js';
import {
  DEFAULT_RANGES_PER_RUN,
  MAX_MANIFEST_KEY_LENGTH,
  MAX_MANIFEST_RANGES,
  MAX_OPAQUE_LENGTH,
  MAX_RANGES_PER_RUN,
} from '../limits.js';
import { SET_NAME } from '../kube/names.js';
import { Choice, OptionalFlag, OptionalText, rules } from '../resource/schema-parts.js';
import { defaultedSpec, MAX_LEASE_SECONDS } from '../resource/spec.js';
import { isEmpty, type Bounds } from './bounds.js';

export const CURSOR_MEANINGS = ['Completed', 'Dispatched'] as const;
export const STOPS = ['Cancelled', 'Failed'] as const;

const FAULTS = {
  oneManifest: 'give either ranges or evenRanges, or openRanges for a run that takes more as it goes',
  empty: 'a range is empty: its end must be above its start, or absent',
  tooMany: 'there are more ranges than maxRanges',
  immutable: 'only stop can be added to a ShardRun, and only once. Create a new one instead',
  onlyAdded: 'openRanges can only be added to, until the run is sealed or stopped',
  sealed: 'sealed is for a run with openRanges, and cannot be undone',
};

const ManifestRange = Type.Object(
  {
    start: Type.String({ default: '', maxLength: MAX_MANIFEST_KEY_LENGTH, description: 'Its first key.' }),
    end: Type.String({
      default: '',
      maxLength: MAX_MANIFEST_KEY_LENGTH,
      description: 'The first key past it. Empty is unbounded.',
    }),
    metadata: OptionalText('Any text, for the worker that claims it.', MAX_OPAQUE_LENGTH),
  },
  rules({ rule: "self.end == '' || self.start < self.end", message: FAULTS.empty }),
);
export type ManifestRange = Static<typeof ManifestRange>;

const BY_START = { 'x-kubernetes-list-type': 'map', 'x-kubernetes-list-map-keys': ['start'] };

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
      ...BY_START,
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
  metadata: OptionalText('Any text, for every worker of the run.', MAX_OPAQUE_LENGTH),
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

const isSealed = (spec: string): string => `has(${spec}.sealed) && ${spec}.sealed`;

export const RunSpec = Type.Object(
  {
    ...FIXED_FIELDS,
    // A field of its own, so that an operator of 0.1.0 refuses the run. Otherwise it would mark it Done as soon as the
    // ranges added so far were.
    openRanges: Type.Optional(
      Type.Array(ManifestRange, {
        maxItems: MAX_MANIFEST_RANGES,
        description: 'In place of ranges: a list that may start empty, and grow until the run is sealed.',
        ...BY_START,
      }),
    ),
    sealed: OptionalFlag('Says that openRanges is complete, so that the run can be Done.'),
    stop: Type.Optional(Choice(STOPS, { description: 'Ends the run in this phase. It cannot be undone.' })),
  },
  {
    description: 'The work, and who does it.',
    ...rules(
      {
        rule: '[has(self.ranges), has(self.evenRanges), has(self.openRanges)].exists_one(given, given)',
        message: FAULTS.oneManifest,
      },
      {
        rule: '(has(self.ranges) ? size(self.ranges) : has(self.evenRanges) ? self.evenRanges : has(self.openRanges) ? size(self.openRanges) : 0) <= self.maxRanges',
        message: FAULTS.tooMany,
      },
      {
        rule: [
          ...Object.keys(FIXED_FIELDS).map(unchanged),
          `(!has(oldSelf.stop) || ${unchanged('stop')})`,
        ].join(' && '),
        message: FAULTS.immutable,
      },
      {
        // On lists with keys, + is a merge in which the right side wins, and == ignores order.
        rule:
          '!has(oldSelf.openRanges) || has(self.openRanges) && ' +
          `(${isSealed('oldSelf')} || has(oldSelf.stop) ? self.openRanges == oldSelf.openRanges : ` +
          'self.openRanges + oldSelf.openRanges == self.openRanges)',
        message: FAULTS.onlyAdded,
      },
      { rule: '!has(self.sealed) || has(self.openRanges)', message: FAULTS.sealed },
      { rule: `!(${isSealed('oldSelf')}) || ${isSealed('self')}`, message: FAULTS.sealed },
    ),
  },
);
export type RunSpec = Static<typeof RunSpec>;

export interface ManifestPart extends Bounds {
  metadata?: string;
}

/** With its keys in hex. */
export function partOf({ keyEncoding }: RunSpec, range: ManifestRange): ManifestPart {
  const keyOf = (text: string): string => (keyEncoding === 'Hex' ? text : Buffer.from(text).toString('hex'));
  return { ...range, start: keyOf(range.start), end: keyOf(range.end) };
}

/** Checks what the API server does. */
export function parseRunSpec(raw: unknown): RunSpec {
  const spec = defaultedSpec(RunSpec, raw);
  if ([spec.ranges, spec.evenRanges, spec.openRanges].filter(Boolean).length !== 1)
    throw new FormatError(`spec: ${FAULTS.oneManifest}`);
  if (spec.sealed !== undefined && !spec.openRanges) throw new FormatError(`spec: ${FAULTS.sealed}`);
  const field = spec.openRanges ? 'openRanges' : 'ranges';
  if ((spec[field]?.length ?? spec.evenRanges ?? 0) > spec.maxRanges)
    throw new FormatError(`spec: ${FAULTS.tooMany}`);
  const starts = new Set<string>();
  for (const [index, range] of (spec[field] ?? []).entries()) {
    if (isEmpty(partOf(spec, range))) throw new FormatError(`spec.${field}.${index}: ${FAULTS.empty}`);
    if (starts.has(range.start)) throw new FormatError(`spec.${field}.${index}: Duplicate value of start`);
    starts.add(range.start);
  }
  return spec;
}

/** The CEL rules on `oldSelf`, for a change that does not go through a real API server. */
export function checkRunChange(before: RunSpec, after: RunSpec): void {
  const { openRanges, sealed, stop } = after;
  if (!isSameJson({ stop, ...before, openRanges, sealed }, after)) throw new FormatError(FAULTS.immutable);
  if (before.sealed && !sealed) throw new FormatError(FAULTS.sealed);
  if (!before.openRanges) return;
  const byStart = new Map(openRanges?.map((range) => [range.start, range]));
  const keepsAll = before.openRanges.every((range) => isSameJson(range, byStart.get(range.start)));
  const isClosed = before.sealed === true || before.stop !== undefined;
  if (!keepsAll || (isClosed && byStart.size > before.openRanges.length))
    throw new FormatError(FAULTS.onlyAdded);
}
