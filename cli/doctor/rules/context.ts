import type { ShardSetObject } from '../../../core/kube/objects.js';
import type { Ingress } from '../../../core/resource/ingress-spec.js';
import type { ClusterSnapshot } from './cluster.js';
import type { ObservedTemplate } from './objects.js';
import type { Workload } from './workloads.js';

/** The pod that a workload would create now, with its sidecar and its defaults. It is worked out, never created. */
export interface NextPod {
  pod: ObservedTemplate;
  /** The policy could not be read, so the chart's defaults stand in for its values. */
  isAssumed: boolean;
}

/** What a rule about one workload may look at. */
export interface Context {
  cluster: ClusterSnapshot;
  workload: Workload;
  /** The set that it names, if that exists. */
  set: ShardSetObject | undefined;
  /** That set's front door. */
  ingress: Ingress | undefined;
  next: NextPod | undefined;
  /** Why injection would refuse its next pod. */
  refusal: string | undefined;
  /** The namespace's workloads, this one included. */
  all: readonly Workload[];
  /** A pod of each workload that runs the sidecar on its node's network. */
  onHostNetwork: readonly { workload: Workload; pod: ObservedTemplate; hasDoor: boolean }[];
}
