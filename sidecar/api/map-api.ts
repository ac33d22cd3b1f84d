import { createHash } from 'node:crypto';
import type { Static } from '@sinclair/typebox';
import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { Problem } from '../../core/errors.js';
import type { HashName } from '../../core/keys/hash.js';
import {
  epochOf,
  holdersOf,
  servingAmong,
  shardOfKey,
  type Assignments,
} from '../../core/resource/assignments.js';
import { HEADER } from '../../core/http/headers.js';
import { monotonicMs } from '../../runtime/clock.js';
import { OPERATIONS } from './schema.js';
import type { AssignmentCache } from '../assignments/assignment-cache.js';
import type { Membership } from '../member/membership.js';
import type { PeerClient } from '../routing/peer-client.js';
import { serve } from './serve.js';
import type { Sets } from '../assignments/sets.js';

function render(set: string, { spec, members, owners }: Assignments): { json: Buffer; etag: string } {
  const map: Static<typeof OPERATIONS.assignments.response> = {
    set,
    shards: spec.shards,
    hash: spec.hash,
    ordered: spec.routing.ordered,
    members: members.map(({ pod, address, revision, state = 'Active', grants, releasing }) => ({
      pod,
      address,
      revision,
      state,
      shards: [...grants.keys()],
      releasing: [...releasing],
    })),
    unassigned: [...owners.keys()].filter((shard) => !owners[shard]),
  };
  // As bytes, so that slow readers share one copy.
  const json = Buffer.from(JSON.stringify(map));
  return { json, etag: `"${createHash('sha256').update(json).digest('base64url').slice(0, 22)}"` };
}

/** The SDK of 0.1.0 takes any hash that it does not know for Shardcake's. It sends only what Node adds by itself. */
function checkReaderKnows(hash: HashName, { raw }: FastifyRequest): void {
  if (hash !== 'explicit') return;
  const names = raw.rawHeaders.filter((_, index) => index % 2 === 0);
  if (names.every((name) => name === 'Host' || name === 'Connection'))
    throw new Problem(
      'bad_request',
      'the SDK of 0.1.0 would misread hash: explicit. Upgrade it, or from another client send a User-Agent',
    );
}

/** The calls about who owns what, across the set. */
export function serveMapApi(
  server: FastifyInstance,
  sets: Sets,
  { member }: Membership,
  peers: PeerClient,
): void {
  const setOf = ({ request }: FastifyReply): AssignmentCache =>
    sets.named(request.headers[HEADER.set] as string | undefined);

  serve(server, OPERATIONS.locate, ({ query }, reply) => {
    const cache = setOf(reply);
    const assignments = cache.require();
    const shard = shardOfKey(assignments, query.key);
    const owner = assignments.owners[shard];
    return {
      shard,
      servedBy: assignments.spec.shareable
        ? servingAmong(holdersOf(assignments, shard), shard).map(({ pod, address }) => ({ pod, address }))
        : undefined,
      owner: owner ? { pod: owner.pod, address: owner.address } : null,
      epoch: epochOf(assignments, shard) ?? null,
      local: cache === sets.own && member.keeps(shard, monotonicMs()),
    };
  });

  const rendered = new WeakMap<Assignments, ReturnType<typeof render>>();
  serve(server, OPERATIONS.assignments, (_input, reply) => {
    const cache = setOf(reply);
    const assignments = cache.require();
    checkReaderKnows(assignments.spec.hash, reply.request);
    const { json, etag } = rendered.get(assignments) ?? render(cache.name, assignments);
    rendered.set(assignments, { json, etag });
    void reply.header('etag', etag);
    const unchanged = reply.request.headers['if-none-match']?.includes(etag);
    return unchanged ? reply.code(304).send() : reply.type('application/json; charset=utf-8').send(json);
  });

  serve(server, OPERATIONS.unreachable, async ({ body }) => {
    const members = sets.own.require().members.filter(({ pod }) => pod === body.pod);
    if (members.length === 0)
      throw new Problem('not_found', `no member of ${sets.own.name} has that pod name`);
    const reachable = await Promise.all(members.map((peer) => peers.probe(sets.own, peer)));
    return { reported: reachable.includes(false) };
  });
}
