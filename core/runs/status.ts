import { Type, type Static } from '@sinclair/typebox';
import { FormatError } from '../errors.js';
import type { CustomObject } from '../kube/objects.js';
import { AtomicList, Choice, Count, OptionalFlag } from '../resource/schema-parts.js';
import { Condition } from '../resource/status.js';
import { validated } from '../data/validate.js';
import { parseRunSpec, STOPS, type RunSpec } from './spec.js';

export const RUN_FORMAT_VERSION = 1;
const PHASES = ['Initializing', 'Active', 'Done', ...STOPS] as const;
export type Phase = (typeof PHASES)[number];

export const RangeCounts = Type.Object(
  {
    total: Count('All of the below.'),
    available: Count('Active, and waiting for a worker.'),
    working: Count('Active, and held by a worker.'),
    done: Count('Finished.'),
    split: Count('Replaced by their children.'),
    parked: Count('Set aside after a failure.'),
  },
  { description: 'How many ranges are in each state.' },
);
export type RangeCounts = Static<typeof RangeCounts>;
export const NO_RANGES: RangeCounts = { total: 0, available: 0, working: 0, done: 0, split: 0, parked: 0 };

export const Reservation = Type.Object({
  range: Type.String({ description: 'The id of the range that is about to split.' }),
  epoch: Count('Its epoch.'),
  after: Count('How many children it had.'),
  count: Count('How many it is to gain.'),
});
export type Reservation = Static<typeof Reservation>;

export const RunStatus = Type.Object(
  {
    formatVersion: Count('The version of this layout.'),
    phase: Choice(PHASES, { description: 'Done, Failed and Cancelled are final.' }),
    reason: Type.String({ description: 'Why, in one word.' }),
    message: Type.String({ description: 'Why, and what to do about it.' }),
    progress: Type.String({ description: 'Ranges that are done, out of those that have not been replaced.' }),
    ranges: RangeCounts,
    admitted: Type.Boolean({
      description: "Whether the run has its share of the namespace's cap on ranges.",
    }),
    openRanges: Type.Optional(
      Type.Object(
        {
          created: Count(
            'How many of them have been given an object. It tells a deleted one from a new one.',
          ),
          children: Count('How many ranges their splits have made.'),
        },
        { description: 'What has become of spec.openRanges. Neither count ever falls.' },
      ),
    ),
    reservations: Type.Optional(
      AtomicList(Reservation, {
        description: 'Room under maxRanges that sidecars have taken for splits which are not counted yet.',
      }),
    ),
    conditions: Type.Array(
      Type.Object({ ...Condition.properties, type: Type.String({ description: 'What it is about.' }) }),
      {
        description: 'Complete, Failed and Stalled, for kubectl wait.',
        'x-kubernetes-list-type': 'map',
        'x-kubernetes-list-map-keys': ['type'],
      },
    ),
  },
  { description: 'How far the run has come.' },
);
export type RunStatus = Static<typeof RunStatus>;

export interface Run {
  name: string;
  namespace: string;
  uid: string;
  generation: number;
  spec: RunSpec;
  status: RunStatus | undefined;
}

export function readRun({ metadata, spec, status }: CustomObject): Run {
  const { name, namespace, uid = '', generation = 1 } = metadata;
  const version = (status as Partial<RunStatus> | undefined)?.formatVersion;
  if (status && version !== RUN_FORMAT_VERSION)
    throw new FormatError(`its status has format ${version}, which this release does not know`);
  return {
    name,
    namespace,
    uid,
    generation,
    spec: parseRunSpec(spec),
    status: status ? validated(RunStatus, status, 'status') : undefined,
  };
}

export function isFinal(phase: Phase | undefined): boolean {
  return phase !== undefined && phase !== 'Initializing' && phase !== 'Active';
}

/** What workers and the command line are told of a run. */
export const RunSummary = Type.Object({
  run: Type.String(),
  phase: Choice(PHASES),
  reason: Type.String(),
  message: Type.String(),
  stalled: Type.Boolean({ description: 'It is Active, and cannot go on without an administrator.' }),
  ranges: RangeCounts,
  sealed: OptionalFlag('Only for a run with `openRanges`: whether its list is complete.'),
});
export type RunSummary = Static<typeof RunSummary>;

export function summaryOf({ name, spec, status }: Run): RunSummary {
  const { phase = 'Initializing', reason = 'Unseen', ranges = NO_RANGES, conditions = [] } = status ?? {};
  const message = status?.message ?? 'The operator has not seen this run yet.';
  const stalled = conditions.some((each) => each.type === 'Stalled' && each.status === 'True');
  return {
    run: name,
    phase,
    reason,
    message,
    stalled,
    ranges,
    sealed: spec.openRanges && spec.sealed === true,
  };
}
