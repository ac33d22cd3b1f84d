import { Type, type Static, type TString } from '@sinclair/typebox';
import { MAX_KEY_BYTES, MAX_NOTE_LENGTH, MAX_OPAQUE_LENGTH, REMEMBERED_OPERATIONS } from '../limits.js';
import { AtomicList, Choice, Count, OptionalFlag, OptionalText, rules } from '../resource/schema-parts.js';
import { HEX_PATTERN } from './bounds.js';

export const RANGE_FORMAT_VERSION = 1;
export const RANGE_STATES = ['Active', 'Done', 'Split', 'Parked'] as const;
export const PARK_REASONS = ['PermissionDenied', 'NotFound', 'Poisoned', 'TooManyErrors', 'Other'] as const;
export type ParkReason = (typeof PARK_REASONS)[number];
export const RANGE_ID = /^(0|[1-9][0-9]{0,3}|[0-9a-f]{16})$/;

/** 128 bits of a cryptographic hash, in hex. */
export type Digest = (text: string) => string;

export function Key(description: string): TString {
  const errorMessage = `expected up to ${MAX_KEY_BYTES} bytes in lower-case hex`;
  return Type.String({ pattern: HEX_PATTERN, maxLength: 2 * MAX_KEY_BYTES, description, errorMessage });
}

export const Metadata = OptionalText('Any text, for the worker.', MAX_OPAQUE_LENGTH);
export const BOUNDS = {
  start: Key('Its first key.'),
  end: Key('The first key past it. Empty is unbounded.'),
};

export const Cursor = Type.Object(
  {
    key: Key('The last key that was dealt with.'),
    token: OptionalText('Any text that helps to resume.', MAX_OPAQUE_LENGTH),
  },
  { description: 'How far the work has come.' },
);
export type Cursor = Static<typeof Cursor>;

export const Parking = Type.Object(
  {
    reason: Choice(PARK_REASONS, { description: 'Why, in one word.' }),
    detail: OptionalText("The worker's own words.", MAX_NOTE_LENGTH),
  },
  { description: 'Present while the range is Parked.' },
);

const RangeHolder = Type.Object(
  {
    pod: Type.String({ description: "The pod's name." }),
    podUid: Type.String({ description: "The pod's UID." }),
    worker: Type.String({ description: 'The name that the worker gave itself.' }),
  },
  { description: 'Who has the lease.' },
);
export type RangeHolder = Static<typeof RangeHolder>;

const State = Choice(RANGE_STATES, { description: 'All but Active are final, though Parked can be undone.' });
const Id = Type.String({
  pattern: RANGE_ID.source,
  description: "An index in the spec's ranges, or a hash.",
});

const Child = Type.Object({
  id: Id,
  ...BOUNDS,
  metadata: Metadata,
  cursor: Type.Optional(Cursor),
  state: State,
});
export type Child = Static<typeof Child>;

/** Holds what is needed to give the operation's first result again. */
const RecordedOperation = Type.Object({
  id: Type.String({ description: "A hash of the caller's operation id." }),
  fingerprint: Type.String({ description: 'A hash of the caller and of all that it sent.' }),
  epoch: Count('The epoch that it left.'),
  state: State,
  claimed: Type.Optional(
    Type.Object({ end: BOUNDS.end, cursor: Type.Optional(Cursor) }, { description: 'What a claim found.' }),
  ),
  children: Type.Optional(Count('How many children a split made.')),
});
export type RecordedOperation = Static<typeof RecordedOperation>;

export const Range = Type.Object(
  {
    formatVersion: Count('The version of this layout.'),
    run: Type.String({ description: "The ShardRun's name." }),
    runUid: Type.String({ description: "The ShardRun's UID." }),
    set: Type.String({ description: 'The ShardSet whose pods may work on it.' }),
    leaseSeconds: Count("The run's lease."),
    parent: OptionalText('The id of the range that it was split from.'),
    ...Child.properties,
    epoch: Count('Rises with each claim and unpark. A child starts from that of its parent.'),
    renewals: Count('Rises with each write that extends a lease.'),
    retries: Count('Leases that have run out since the cursor last moved.'),
    holder: Type.Optional(RangeHolder),
    parked: Type.Optional(Parking),
    halted: OptionalFlag('The run was stopped, so nothing may change.'),
    splitWanted: OptionalFlag('An idle worker has asked for a part.'),
    unpublished: Type.Optional(
      AtomicList(Child, { description: 'Children that have no object of their own yet.' }),
    ),
    operations: AtomicList(RecordedOperation, {
      maxItems: REMEMBERED_OPERATIONS,
      description: 'The latest operations but splits, oldest first.',
    }),
    splits: AtomicList(RecordedOperation, { description: 'Every split, oldest first.' }),
  },
  {
    description: 'All that is known of the range. One conditional write changes it.',
    ...rules(
      { rule: 'self.epoch >= oldSelf.epoch', message: 'the epoch cannot fall' },
      {
        rule: "oldSelf.state in ['Active', 'Parked'] || self.state == oldSelf.state",
        message: 'the state is final',
      },
    ),
  },
);
export type Range = Static<typeof Range>;

type Origin = Pick<Range, 'run' | 'runUid' | 'set' | 'leaseSeconds' | 'epoch' | 'parent'>;

export function newRange({ run, runUid, set, leaseSeconds, epoch, parent }: Origin, own: Child): Range {
  const history = { epoch, renewals: 0, retries: 0, operations: [], splits: [] };
  return { formatVersion: RANGE_FORMAT_VERSION, run, runUid, set, leaseSeconds, parent, ...own, ...history };
}

export function unpublishedRanges(parent: Range): Range[] {
  return (parent.unpublished ?? []).map((child) => newRange({ ...parent, parent: parent.id }, child));
}

export function childCount(splits: readonly RecordedOperation[]): number {
  return splits.reduce((sum, { children = 0 }) => sum + children, 0);
}

/** The ids of a range's next children depend on nothing but its own, and on how many it has had. */
export function childIds(parentId: string, after: number, count: number, digest: Digest): string[] {
  return Array.from({ length: count }, (_, index) => digest(`${parentId}/${after + index}`).slice(0, 16));
}

export type DetailedState = 'Available' | 'Working' | 'Done' | 'Split' | 'Parked';

/** The state, with Active told apart by whether somebody holds the range. */
export function detailedStateOf({ state, holder }: Range): DetailedState {
  if (state !== 'Active') return state;
  return holder ? 'Working' : 'Available';
}
