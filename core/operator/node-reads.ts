import type { Pass } from './pass.js';
import type { PodFacts } from './pods.js';
import type { RollCall } from './roll-call.js';
import type { LiveMember } from './member-list.js';
import { MAX_MEMBERS_WITH_NODES, nodeOf } from './stop-signs.js';

const READ_EVERY_MS = 2000;
/** The most nodes that one set reads in each such period. Beyond that they take turns, except for witnesses' nodes. */
const MAX_READS = 16;
const RETRY_FORBIDDEN_MS = { whileSilent: 4000, otherwise: 60_000 };

/**
 * The nodes that no operator has read yet. A pod's node is read before its sidecar joins, so that the member's first
 * row already has `nodeSeen`, which saves a status write.
 */
function unseenNodes(live: readonly LiveMember[], pods: readonly PodFacts[]): string[] {
  const joined = new Set(live.map(({ podUid }) => podUid));
  const coming = pods.length > MAX_MEMBERS_WITH_NODES ? [] : pods.filter(({ uid }) => !joined.has(uid));
  return [...live.map(({ row }) => row).filter(({ nodeSeen }) => !nodeSeen), ...coming].flatMap(
    ({ node }) => node || [],
  );
}

/** Reads each node once, to know that it exists, and then again and again while a member on it is silent. */
export function askAboutNodes(
  live: readonly LiveMember[],
  pods: readonly PodFacts[],
  rollCall: RollCall,
  pass: Pass,
): void {
  const { deadlines, checks, nowMs } = pass;
  const { evidence } = pass.memory;
  const silent = live
    .filter(({ row, liveness }) => liveness === 'silent' && !row.stopSign)
    .map(({ row }) => ({ node: nodeOf(row, pass), isWitness: rollCall.isWitness(row.id) }))
    .filter(({ node }) => node !== '');
  const mayAsk =
    silent.length > 0
      ? deadlines.passedOrSchedule(evidence.nodesForbiddenAtMs + RETRY_FORBIDDEN_MS.whileSilent)
      : nowMs >= evidence.nodesForbiddenAtMs + RETRY_FORBIDDEN_MS.otherwise;
  if (!mayAsk) return;

  const turns = Math.ceil(new Set(silent.map(({ node }) => node)).size / MAX_READS);
  const due = silent
    .filter(({ node, isWitness }) =>
      deadlines.passedOrSchedule(
        (evidence.nodes.get(node)?.atMs ?? -Infinity) + READ_EVERY_MS * (isWitness ? 1 : turns),
      ),
    )
    .sort((a, b) => Number(b.isWitness) - Number(a.isWitness))
    .map(({ node }) => node);
  const unread = unseenNodes(live, pods).filter((node) => !evidence.nodes.has(node));
  const most = evidence.nodesForbiddenAtMs === -Infinity ? MAX_READS : 1;
  for (const node of [...new Set([...due, ...unread])].slice(0, most))
    checks.push({ kind: 'readNode', node });
}
