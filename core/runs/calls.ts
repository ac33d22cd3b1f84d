// What workers send and get. The sidecar's routes, its OpenAPI file and the SDK's types come from here.
import { Type, type Static } from '@sinclair/typebox';
import { MAX_NOTE_LENGTH } from '../limits.js';
import { Choice, OptionalFlag, OptionalText } from '../resource/schema-parts.js';
import { BOUNDS, Cursor, Key, Metadata, Parking, RANGE_STATES } from './range.js';
import { CURSOR_MEANINGS } from './spec.js';
import { RunSummary } from './status.js';

const strict = { additionalProperties: false };
const Epoch = Type.Integer({ minimum: 0, maximum: Number.MAX_SAFE_INTEGER });
const CALLER = {
  operation: Type.String({
    minLength: 1,
    maxLength: MAX_NOTE_LENGTH,
    description: 'A new id for each operation, and the same one for each repeat of it.',
  }),
  worker: OptionalText('Tells the workers of one pod apart.', MAX_NOTE_LENGTH),
};
const FENCED = { ...CALLER, epoch: Epoch };
const GivenCursor = Type.Object(Cursor.properties, strict);
const cursor = Type.Optional(GivenCursor);

export const ClaimCall = Type.Object(
  {
    ...CALLER,
    askToSplit: OptionalFlag('If no range is available, ask the holder of the oldest lease to split.'),
  },
  strict,
);
export type ClaimCall = Static<typeof ClaimCall>;

export const AddRangesCall = Type.Object(
  {
    ranges: Type.Array(
      Type.Object(
        { start: Type.Optional(BOUNDS.start), end: Type.Optional(BOUNDS.end), metadata: Metadata },
        strict,
      ),
    ),
  },
  strict,
);
export type AddRangesCall = Static<typeof AddRangesCall>;

export const CHANGE_CALLS = {
  renew: Type.Object(FENCED, strict),
  checkpoint: Type.Object({ ...FENCED, cursor: GivenCursor }, strict),
  complete: Type.Object({ ...FENCED, cursor }, strict),
  release: Type.Object({ ...FENCED, cursor }, strict),
  park: Type.Object({ ...FENCED, cursor, ...Parking.properties }, strict),
  'split-replace': Type.Object(
    { ...FENCED, cursor, children: Type.Array(Type.Object({ ...BOUNDS, metadata: Metadata }, strict)) },
    strict,
  ),
  'split-residual': Type.Object(
    { ...FENCED, cursor, at: Key('The first key of the new range.'), metadata: Metadata },
    strict,
  ),
};
export type ChangeKind = keyof typeof CHANGE_CALLS;
export type ChangeCall<Kind extends ChangeKind> = Static<(typeof CHANGE_CALLS)[Kind]>;
export type RangeChange = { [Kind in ChangeKind]: { kind: Kind } & ChangeCall<Kind> }[ChangeKind];
export type Split = Extract<RangeChange, { kind: 'split-replace' | 'split-residual' }>;

/** The lease at the time of the response, even when the operation is a repeat. */
const RangeLeaseState = Type.Object({
  validForMs: Type.Integer({
    description: 'How long the caller may act, counted from when it sent the request.',
  }),
  draining: Type.Boolean({ description: 'The pod is giving up its work: checkpoint and release.' }),
  splitWanted: Type.Boolean({ description: 'An idle worker has asked for a part of the range.' }),
});
export type RangeLeaseState = Static<typeof RangeLeaseState>;

export const ChangeResponse = Type.Object({
  id: Type.String(),
  epoch: Epoch,
  state: Choice(RANGE_STATES),
  children: Type.Optional(
    Type.Array(Type.String(), { description: 'The ids of the new ranges, in key order.' }),
  ),
  lease: RangeLeaseState,
});
export type ChangeResponse = Static<typeof ChangeResponse>;

const ClaimedRange = Type.Object({
  id: Type.String(),
  epoch: Epoch,
  ...BOUNDS,
  metadata: Metadata,
  runMetadata: Metadata,
  cursor: Type.Optional(Cursor),
  cursorMeans: Choice(CURSOR_MEANINGS),
  leaseSeconds: Type.Integer(),
});
export type ClaimedRange = Static<typeof ClaimedRange>;

export const ClaimResponse = Type.Object({
  range: Type.Union([ClaimedRange, Type.Null()], { description: 'Null if there is none to have right now.' }),
  lease: RangeLeaseState,
  nextLeaseEndsInMs: Type.Optional(
    Type.Integer({
      description:
        'With no range: a hint of when the first of the leases that are held ends, unless it is renewed.',
    }),
  ),
  run: Type.Object(RunSummary.properties, {
    description: 'A hint of what is left. It lags by a second or so.',
  }),
});
export type ClaimResponse = Static<typeof ClaimResponse>;
