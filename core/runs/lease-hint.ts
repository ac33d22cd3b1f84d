// When a lease on a range will end, as a hint for idle workers. It compares wall clocks, so no rule may rest on it.
import { API_GROUP } from '../kube/names.js';
import type { CustomObject } from '../kube/objects.js';
import type { Range } from './range.js';

/**
 * `RENEWALS/UNIX_MS`. A sidecar of 0.1.0 renews without updating it, so the time holds only while the count matches.
 */
const RENEWED_ANNOTATION = `${API_GROUP}/renewed`;

export function withRenewalTime(object: CustomObject, { renewals }: Range, wallMs: number): CustomObject {
  const annotations = { ...object.metadata.annotations, [RENEWED_ANNOTATION]: `${renewals}/${wallMs}` };
  return { ...object, metadata: { ...object.metadata, annotations } };
}

/** A lease of unknown age counts as whole. */
export function leaseLeftMs({ metadata }: CustomObject, range: Range, wallMs: number): number {
  const [, renewals, renewedAtMs] =
    /^(\d+)\/(\d+)$/.exec(metadata.annotations?.[RENEWED_ANNOTATION] ?? '') ?? [];
  const ageMs = renewals === `${range.renewals}` ? Math.max(0, wallMs - Number(renewedAtMs)) : 0;
  return Math.max(0, Math.round(range.leaseSeconds * 1000 - ageMs));
}
