import { isUtf8 } from 'node:buffer';
import { Problem, type ProblemBody } from '../../core/errors.js';
import { BodyStream, readWhole } from '../../core/http/body-stream.js';
import { MAX_BROADCAST_BYTES, MAX_HELD_BODY_BYTES } from '../../core/limits.js';
import { podUidOf } from '../../core/member/record.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import type { Share } from '../../core/routing/allowance.js';
import { headerValue } from '../../core/http/headers.js';
import { NotDelivered, ownResponse, type HttpResponse } from '../transport/messages.js';
import type { Call } from './call.js';

const AT_ONCE = 64;

type Outcome =
  | { status: number; contentType: string | undefined; body: string; encoding: 'utf8' | 'base64' }
  | { error: ProblemBody };

function problemOf(error: unknown): Problem {
  if (error instanceof Problem) return error;
  if (error instanceof NotDelivered) return new Problem('unavailable', error.message);
  return new Problem('outcome_unknown', 'the answer broke off or took too long');
}

/** Calls every member once, and gives each one's response, or its error, in a single JSON answer. */
export async function broadcast(
  members: readonly AssignedMember[],
  call: Call,
  timeoutMs: number,
  share: Share,
  send: (member: AssignedMember) => Promise<HttpResponse>,
): Promise<HttpResponse> {
  if (call.guarded || call.request.isUpgrade)
    throw new Problem('bad_request', 'a broadcast cannot be guarded or upgraded');
  await call.holdBody(true);
  let roomBytes = MAX_BROADCAST_BYTES;

  const collect = async ({ status, headers, body: given }: HttpResponse): Promise<Outcome> => {
    const body = given instanceof BodyStream ? given : BodyStream.of(given);
    const timer = setTimeout(() => body.abort('it took too long'), timeoutMs);
    const reading = readWhole(body, Math.min(roomBytes, MAX_HELD_BODY_BYTES), share.take);
    const bytes = (await reading.finally(() => clearTimeout(timer)))?.body;
    if (!bytes || bytes.length > roomBytes) {
      throw new Problem('answer_not_kept', `the app answered ${status}, with a body too long to collect`);
    }
    roomBytes -= bytes.length;
    const encoding = isUtf8(bytes) ? 'utf8' : 'base64';
    return {
      status,
      contentType: headerValue(headers, 'content-type'),
      body: bytes.toString(encoding),
      encoding,
    };
  };

  // A pod whose sidecar has just restarted is listed twice. Its live member is the one to call.
  const silentFirst = members.toSorted((a, b) => Number(b.state === 'Silent') - Number(a.state === 'Silent'));
  const remaining = new Map(silentFirst.map((member) => [podUidOf(member.id), member])).values();
  const answers: (Outcome & { pod: string })[] = [];
  const work = async (): Promise<void> => {
    for (const member of remaining) {
      const outcome = await send(member)
        .then(collect)
        .catch((error: unknown) => ({ error: problemOf(error).body }));
      answers.push({ pod: member.pod, ...outcome });
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));

  const json = Buffer.from(JSON.stringify({ answers: answers.sort((a, b) => (a.pod < b.pod ? -1 : 1)) }));
  return ownResponse(200, ['Content-Type', 'application/json'], json);
}
