import type { FastifyInstance } from 'fastify';
import { Problem } from '../../core/errors.js';
import { monotonicMs } from '../../runtime/clock.js';
import { OPERATIONS } from './schema.js';
import type { Drainer } from '../member/drain.js';
import type { EventStreams } from '../member/event-streams.js';
import type { Membership } from '../member/membership.js';
import { serve } from './serve.js';

/** The calls about this pod's own shards. */
export function serveOwnershipApi(
  server: FastifyInstance,
  membership: Membership,
  streams: EventStreams,
  drainer: Drainer,
  onAppStarted: (processId: string) => boolean,
): void {
  const { member } = membership;

  serve(server, OPERATIONS.shards, () => {
    const nowMs = monotonicMs();
    return { ...member.list(nowMs), validForMs: member.promise('polledUntilMs', nowMs) };
  });

  serve(server, OPERATIONS.events, ({ query }, reply) => {
    streams.checkRoom(query.client);
    void reply.hijack();
    streams.open(reply.raw, query.observe === 'true', query.client, query.alive === 'true');
    return reply;
  });

  serve(server, OPERATIONS.alive, ({ body: { client } }) => {
    if (streams.noteAlive(client)) return {};
    const which = client === undefined ? 'no unnamed stream' : 'no stream of that name';
    throw new Problem('not_found', `${which} is open on /v1/events with alive=true`);
  });

  serve(server, OPERATIONS.started, ({ body }) => ({ isNew: onAppStarted(body.process) }));

  serve(server, OPERATIONS.idle, ({ body: { client, shards } }) => {
    membership.change((_, nowMs) => shards.forEach((grant) => member.confirmIdle(grant, client, nowMs)));
    return {};
  });

  serve(server, OPERATIONS.released, ({ params, query, body }) => {
    const shard = Number(params.id);
    if (membership.change((_, nowMs) => member.confirmReleased(shard, body.epoch, query.client, nowMs)))
      return { shard };
    throw new Problem('not_releasing', `this pod keeps shard ${shard}`);
  });

  serve(server, OPERATIONS.releasedList, ({ body: { client, shards } }) => {
    membership.change((_, nowMs) =>
      shards.forEach(({ shard, epoch }) => member.confirmReleased(shard, epoch, client, nowMs)),
    );
    return {};
  });

  serve(server, OPERATIONS.drain, () => drainer.drain('requested'));

  serve(server, OPERATIONS.undrain, () => {
    membership.change(() => member.withdrawDrainRequest());
    return { draining: member.isDraining };
  });
}
