import { Type, type Static, type TRecord, type TString } from '@sinclair/typebox';
import { MAX_SHARDS } from '../limits.js';
import { DNS_LABEL, DNS_SUBDOMAIN } from '../kube/names.js';
import { Choice, OffByDefault } from './schema-parts.js';

// A spec that cannot be read stops every owner. So what a schema cannot refuse, such as a pin of a shard
// that the set lacks, is accepted here and reported as a condition.

const STRATEGIES = ['LeastShards', 'LeastLoaded', 'RoundRobin', 'Random', 'Custom'] as const;
export type Strategy = (typeof STRATEGIES)[number];
export const MAX_MAINTENANCE_ENTRIES = 2000;

const Shard = Type.Integer({ minimum: 0, maximum: MAX_SHARDS - 1, description: "A shard's id." });
const PodName = Type.String({ pattern: DNS_SUBDOMAIN.source, description: "A pod's name." });
const podLabels = (description: string): TRecord<TString, TString> =>
  Type.Record(Type.String(), Type.String(), { minProperties: 1, maxProperties: 64, description });

const Pin = Type.Object({
  name: Type.String({ pattern: DNS_LABEL.source, description: 'What conditions call this pin.' }),
  keys: Type.Optional(
    Type.Array(Type.String(), { maxItems: 1024, description: 'Each pins the whole shard that it falls in.' }),
  ),
  shards: Type.Optional(Type.Array(Shard, { maxItems: 4096, description: 'The shards to pin.' })),
  podLabels: podLabels('The shards go to the pods that have all these labels.'),
  dedicated: OffByDefault('Those pods get no shards but pinned ones.'),
  strict: OffByDefault(
    'While none of those pods can take a shard, it has no owner. Otherwise another pod stands in.',
  ),
});
export type Pin = Static<typeof Pin>;

const Weight = Type.Object({
  podLabels: podLabels('The pods that have all these labels.'),
  weight: Type.Integer({ minimum: 1, maximum: 1000, description: 'A pod that no entry matches weighs 1.' }),
});

export const Placement = Type.Object(
  {
    strategy: Choice(STRATEGIES, {
      default: 'LeastShards',
      description:
        'LeastShards, RoundRobin and Random even out the number of shards, and deal them in runs, in turn ' +
        'or at random. LeastLoaded evens out the load. Custom asks the module.',
    }),
    module: Type.Optional(
      Type.String({
        pattern: DNS_LABEL.source,
        description: "For Custom: the name, without .mjs, of a file in the operator's --strategy-dir.",
      }),
    ),
    sticky: OffByDefault(
      'The strategy only places shards that have no owner. Constraints and maintenance still move them.',
    ),
    tolerancePercent: Type.Integer({
      minimum: 1,
      maximum: 100,
      default: 8,
      description:
        'For LeastLoaded: a pod this far above its fair load gives shards up, until it is half as far.',
    }),
    weights: Type.Optional(
      Type.Array(Weight, {
        maxItems: 64,
        description: 'For unequal pods. The first entry that matches counts.',
      }),
    ),
    spreadZones: OffByDefault('Gives each zone the same share, however many pods it has.'),
    maxShardsPerPod: Type.Optional(
      Type.Integer({
        minimum: 1,
        maximum: MAX_SHARDS,
        description: 'No pod is granted more, even if shards are left without an owner.',
      }),
    ),
    pins: Type.Optional(
      Type.Array(Pin, { maxItems: 64, description: 'Keys and shards that belong on certain pods.' }),
    ),
    avoidCordonedNodes: OffByDefault(
      'A pod on a cordoned node receives a shard only if it would otherwise have no owner.',
    ),
    restartGraceSeconds: Type.Integer({
      minimum: 0,
      maximum: 3600,
      default: 0,
      description: 'How long the shards of a restarting pod wait for it, with no owner.',
    }),
  },
  { default: {}, description: 'Which pod gets which shard.' },
);

const DEFAULT_SMOOTHING_SECONDS = 30;

export const Load = Type.Object(
  {
    source: Choice(['Calls', 'Reported'], {
      default: 'Calls',
      description: 'Calls: routed calls per second. Reported: the numbers that the app posts to /v1/load.',
    }),
    smoothingSeconds: Type.Integer({
      minimum: 1,
      maximum: 3600,
      default: DEFAULT_SMOOTHING_SECONDS,
      description: 'The time constant of the moving average.',
    }),
  },
  { description: "Lets the operator use each shard's load. LeastLoaded and shareable imply it." },
);
export type Load = Static<typeof Load>;
export const DEFAULT_LOAD: Load = { source: 'Calls', smoothingSeconds: DEFAULT_SMOOTHING_SECONDS };

export const Rollout = Type.Object(
  {
    maxOverloadPercent: Type.Integer({
      minimum: 0,
      maximum: 1000,
      default: 25,
      description: 'A new pod takes up to this much more than the old pods hold. They take the rest.',
    }),
    canary: Type.Optional(
      Type.Object(
        {
          percent: Type.Integer({ minimum: 0, maximum: 100, description: "The newest revision's share." }),
          maxPods: Type.Integer({
            minimum: 1,
            maximum: 2000,
            default: 1,
            description:
              'With more pods than this, the newest revision is being rolled out, and is no canary.',
          }),
        },
        { description: 'Gives a paused rollout a stated share of the shards, or of the load.' },
      ),
    ),
  },
  { description: 'What happens while revisions are mixed. Without it, only the newest receives shards.' },
);

export const Maintenance = Type.Object(
  {
    drain: Type.Optional(
      Type.Array(PodName, {
        maxItems: MAX_MAINTENANCE_ENTRIES,
        description: 'These pods give their shards to any that can take them, and receive none.',
      }),
    ),
    moves: Type.Optional(
      Type.Array(Type.Object({ shard: Shard, pod: PodName }), {
        maxItems: MAX_MAINTENANCE_ENTRIES,
        description: 'Each shard goes to that pod and stays there, whatever the pins and the strategy say.',
      }),
    ),
  },
  { description: 'Written by shardset drain, undrain, move and unmove.' },
);
export type Maintenance = Static<typeof Maintenance>;

export const FanOut = Type.Object(
  {
    maxPods: Type.Integer({
      minimum: 1,
      maximum: 64,
      default: 3,
      description: 'The most that serve one shard.',
    }),
    growSeconds: Type.Integer({
      minimum: 1,
      maximum: 3600,
      default: 10,
      description: 'How long an added pod has to take effect, before another is added.',
    }),
    shrinkSeconds: Type.Integer({
      minimum: 1,
      maximum: 86_400,
      default: 300,
      description: 'One pod is taken off a shard each time it has not been saturated for this long.',
    }),
  },
  {
    default: {},
    description: 'For a shareable set: adds pods to a shard that its app reports as saturated.',
  },
);
