import { Value } from '@sinclair/typebox/value';
import type { ShardSetObject } from '../kube/objects.js';
import { Status, STATUS_FORMAT_VERSION } from '../resource/status.js';
import { stampConditions } from './conditions.js';
import type { Notice } from './pass.js';

export function unreadableNotice(fault: string): Notice {
  return {
    type: 'Warning',
    reason: 'Unreadable',
    message: `Nobody owns a shard until this ShardSet is repaired or created again: ${fault}.`,
  };
}

/** The stored status with a condition that says what is wrong. A status in an unknown format is not touched. */
export function unreadableStatus(
  set: ShardSetObject,
  { reason, message }: Notice,
  leader: Status['leader'],
  wallMs: number,
): Status | undefined {
  const observedGeneration = set.metadata.generation ?? 0;
  const stored = set.status ?? {
    formatVersion: STATUS_FORMAT_VERSION,
    observedGeneration,
    leader,
    lastEpoch: 0,
    counts: { assigned: 0, unassigned: 0, moving: 0, members: 0 },
    conditions: [],
    members: [],
  };
  if (!Value.Check(Status, stored) || stored.formatVersion !== STATUS_FORMAT_VERSION) return undefined;
  const verdict = { type: 'Ready', status: 'False', reason, message } as const;
  return { ...stored, conditions: stampConditions([verdict], stored.conditions, observedGeneration, wallMs) };
}
