import type { FastifyInstance } from 'fastify';
import { Problem } from '../../core/errors.js';
import { podUidOf } from '../../core/member/record.js';
import type { AssignedMember } from '../../core/resource/assignments.js';
import { HEADER, headerValue } from '../../core/http/headers.js';
import { monotonicMs } from '../../runtime/clock.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { PeerClient } from '../routing/peer-client.js';
import { admitIfRoom } from '../transport/port.js';
import type { MemberKey } from '../auth/member-key.js';

const VOUCH_PATH = '/v1/peer/vouch';

export interface WitnessingParts {
  podUid: string;
  set: AssignmentCache;
  key: MemberKey;
  peers: PeerClient;
  membership: Membership;
}

/** Asks peers for vouches, and gives them. Both ends prove that they are members, so a reused address counts for nothing. */
export class Witnessing {
  constructor(private readonly parts: WitnessingParts) {}

  async ask(witness: AssignedMember, silenceMs: number): Promise<boolean> {
    const { podUid, set, key, peers } = this.parts;
    const headers = [HEADER.memberProof, key.proofFor(podUidOf(witness.id))];
    const response = await peers.ping(set, witness, { method: 'POST', path: VOUCH_PATH, headers, silenceMs });
    if (response?.status !== 204 || headerValue(response.headers, HEADER.witness) !== witness.id)
      return false;
    const signer = key.signerOf(headerValue(response.headers, HEADER.memberProof), podUid, set.current);
    return signer !== undefined && signer === witness.keyHash;
  }

  serve(server: FastifyInstance): void {
    const { podUid, set, key, membership } = this.parts;
    server.post(VOUCH_PATH, ({ headers, socket }, reply) => {
      const signer = key.signerOf(headers[HEADER.memberProof], podUid, set.current);
      const asker = signer && set.current?.members.find(({ keyHash }) => keyHash === signer);
      if (!asker) throw new Problem('forbidden', 'only a member of the set may ask for a vouch');
      admitIfRoom(socket);
      const witnessId = membership.member.rideThrough.vouch(monotonicMs());
      if (witnessId === undefined)
        throw new Problem('unavailable', 'this member is in no outage, or has lapsed itself');
      const proof = key.proofFor(podUidOf(asker.id));
      return reply
        .code(204)
        .headers({ [HEADER.witness]: witnessId, [HEADER.memberProof]: proof })
        .send();
    });
  }
}
