// Routed calls to an app that costs next to nothing: nginx, answering by itself.
import { once } from 'node:events';
import { connect } from 'node:net';
import { setTimeout as pause } from 'node:timers/promises';
import { interleaved, limitRow, median, ratioRow, SERVER_WARM_UPS } from './measure.js';
import { startNginx, startProgram, startTwoPods, wrk } from './tools.js';

/** The median time of a POST of 1 KB, on one connection, with a call due each millisecond. */
async function latencyMs(url) {
  const { port, pathname } = new URL(url);
  const socket = connect({ host: '127.0.0.1', port, noDelay: true });
  const request = `POST ${pathname} HTTP/1.1\r\nHost: bench\r\nContent-Length: 1024\r\n\r\n${'x'.repeat(1024)}`;
  const [times, startedAtMs] = [[], performance.now()];
  while (times.length < 1500) {
    if (performance.now() < startedAtMs + times.length) await pause(1);
    const sentAtMs = performance.now();
    socket.write(request);
    let answer = '';
    while (!answer.endsWith('}')) answer += await once(socket, 'data');
    if (!answer.startsWith('HTTP/1.1 200')) throw new Error(answer);
    times.push(performance.now() - sentAtMs);
  }
  socket.destroy();
  return median(times);
}

export async function measure(scope) {
  const app = await startNginx(scope);
  const oneHop = await startNginx(scope, app);
  const [twoHops, replyFrom] = [
    await startNginx(scope, oneHop),
    await startProgram(scope, 'reply-from', { UPSTREAM: app.url }),
  ];
  const { set, a, b } = await startTwoPods(scope, app);
  const [local, peer] = [
    `${a.url}/v1/route/${await set.keyOn(a)}/`,
    `${a.url}/v1/route/${await set.keyOn(b)}/`,
  ];

  const urls = { local, nginx: oneHop.url, replyFrom: replyFrom.url, peer, twoHops: twoHops.url };
  const rates = await interleaved(
    Object.fromEntries(Object.entries(urls).map(([name, url]) => [name, () => wrk(scope, url)])),
    5,
    SERVER_WARM_UPS,
  );
  const times = await interleaved({ peer: () => latencyMs(peer), direct: () => latencyMs(app.url) }, 3);
  return [
    ratioRow('routed call, local key', rates.local, ['nginx', rates.nginx], '/s', { atLeast: 0.5 }),
    ratioRow('routed call, local key', rates.local, ['reply-from', rates.replyFrom], '/s', { atLeast: 2 }),
    ratioRow("routed call, a peer's key", rates.peer, ['2 nginx', rates.twoHops], '/s', { atLeast: 0.6 }),
    limitRow(
      "added p50 for a peer's key",
      times.peer.map((each, round) => each - times.direct[round]),
      ' ms',
      0.4,
    ),
  ];
}
