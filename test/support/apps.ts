import { sleep } from '../../runtime/waiting.js';
import { call, serverSentEvents } from './http.js';

// Both apps act for as long as the sidecar's word allows, and not a moment less: the worst honest case.

export async function runAttachedApp(pod, history, signal) {
  while (!signal.aborted) {
    const openedAtMs = performance.now();
    const held = new Map();
    const acquire = ({ shard, epoch }) =>
      held.set(
        shard,
        history.record({ owner: pod.name, shard, epoch, startMs: performance.now(), endMs: validUntilMs }),
      );
    const drop = (shard, atMs = performance.now()) => {
      const interval = held.get(shard);
      if (interval) interval.endMs = Math.min(interval.endMs, atMs);
      held.delete(shard);
    };
    let validUntilMs = 0;
    try {
      for await (const event of serverSentEvents(`${pod.url}/v1/events`, signal)) {
        const { type, shard, epoch } = event;
        pod.events.push(event);
        if (event.validForMs !== undefined) {
          const lapsed = performance.now() > validUntilMs;
          validUntilMs = openedAtMs + event.elapsedMs + event.validForMs;
          for (const interval of [...held.values()]) {
            if (lapsed) acquire(interval);
            else interval.endMs = Math.max(interval.endMs, validUntilMs);
          }
        }
        if (type === 'snapshot') [...event.shards, ...event.releasing].forEach(acquire);
        if (type === 'acquired') acquire(event);
        // The pod's real app has let go, or has reached the deadline that it was given.
        const endedAtMs =
          pod.command && /released|timeout/.test(event.reason) ? openedAtMs + event.elapsedMs : undefined;
        if (type === 'lost') drop(shard, endedAtMs);
        for (const grant of type === 'releasing' ? [{ shard, epoch }] : (event.releasing ?? [])) {
          if (pod.ignoresReleases || pod.command) continue;
          drop(grant.shard);
          call(`${pod.url}/v1/shards/${grant.shard}/released`, { epoch: grant.epoch }).catch(() => undefined);
        }
      }
    } catch {
      // The sidecar is down. What it promised stands, and the app tries again.
    }
    await sleep(50, signal);
  }
}

export async function runPollingApp(pod, history, signal) {
  while (!signal.aborted) {
    const sentAtMs = performance.now();
    const answer = await call(`${pod.url}/v1/shards`, undefined, { signal }).catch(() => undefined);
    const span = { owner: pod.name, startMs: performance.now(), endMs: sentAtMs + answer?.body.validForMs };
    for (const grant of answer?.body.shards ?? []) history.record({ ...span, ...grant });
    await sleep(200, signal);
  }
}
