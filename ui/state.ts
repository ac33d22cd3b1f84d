import type { SetView } from './rules/set-view.js';

export const ACTIONS = ['add', 'roll', 'delete', 'kill', 'freeze', 'scale'] as const;
export type Action = (typeof ACTIONS)[number];

export interface PageEvent {
  at: string;
  isWarning: boolean;
  message: string;
}

export interface PagePod {
  name: string;
  frozen: boolean;
  /** Only while the set has spec.ingress. */
  ingressUrl: string | undefined;
  appLog: string;
}

/** All that the page shows. The server sends it whole at each change. */
export interface PageState {
  view: SetView | undefined;
  trouble: string | undefined;
  events: PageEvent[];
  /** Only under `shardset dev`: the pods that the buttons act on. */
  pods: PagePod[] | undefined;
}
