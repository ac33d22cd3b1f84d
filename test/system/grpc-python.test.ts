// Python's gRPC at both ends. It is built on gRPC's C core, which shares no code with Node's HTTP/2.
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { ROOT, run } from '../support/processes.js';
import { useControlPlane } from '../support/test-set.js';

// Debian's python3-grpcio is for Debian's own Python, which need not be first on the PATH.
const python = (name) => ['/usr/bin/python3', join(ROOT, 'test/system/grpc-python', name)];
const client = (url, scenario) => [...python('client.py'), new URL(url).host, scenario];
const context = useControlPlane(startEmbedded);

const addPod = (set, name) => set.addPod(name, { command: python('server.py') });

async function startPods(set, names) {
  const [sender, pods] = await Promise.all([
    set.addProxy('sender'),
    Promise.all(names.map((name) => addPod(set, name))),
    set.startOperator(),
  ]);
  await set.create({ shards: 12, failover: { leaseSeconds: 300 } });
  await set.converged();
  return { sender, pods };
}

async function seenIn(scenario, url) {
  const { code, stdout, stderr } = await run(client(url, scenario));
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

describe('with one pod', () => {
  const urls = {};
  beforeAll(async () => {
    const { sender, pods } = await startPods(await context.sharedSet(), ['owner']);
    urls.directly = `http://127.0.0.1:${pods[0].appPort}`;
    urls['through one sidecar'] = pods[0].url;
    urls['through two sidecars'] = sender.url;
  });

  const fields = [
    ['x-text', 'one'],
    ['x-text', 'two, three'],
    ['x-data-bin', '00ff'],
    ['x-data-bin', '2c'],
  ];

  describe.each(['directly', 'through one sidecar', 'through two sidecars'])('called %s', (way) => {
    test.each([
      ['a unary call carries 4 MB each way', 'unary', { length: 4_000_000, isSame: true }],
      ["a client's stream arrives whole", 'client_stream', 'a++c'],
      ["a server's stream arrives whole", 'server_stream', ['a', 'b', 'c']],
      ['a two-way stream takes turns, the server first', 'two_way', ['welcome', 'ONE', 'TWO']],
      [
        'repeated metadata stays apart and in order',
        'metadata',
        { headers: fields, trailers: fields.toReversed() },
      ],
      [
        'an error keeps its message',
        'failure',
        { status: 'NOT_FOUND', details: 'naïve 🙂 100%', code: null },
      ],
    ])('%s', async (_rule, scenario, expected) => {
      expect(await seenIn(scenario, urls[way])).toEqual(expected);
    });
  });

  test("the sidecar's own error is a status", async () => {
    expect(await seenIn('keyless', urls['through one sidecar'])).toMatchObject({
      status: 'INVALID_ARGUMENT',
      code: 'bad_request',
    });
  });
});

test('a rollout of every pod under load fails no unary call', async () => {
  const set = await context.newSet();
  const { sender, pods } = await startPods(set, ['old-0', 'old-1']);
  const load = set.scope.spawn(client(sender.url, 'load'));
  const answeredBy = () => [...new Set(load.logs.map(({ pod }) => pod))].sort();
  await expect.poll(answeredBy).toEqual(['old-0', 'old-1']);
  for (const [index, old] of pods.entries()) {
    await addPod(set, `new-${index}`);
    expect(await old.terminate()).toMatchObject({ drained: true, code: 0 });
  }
  await set.converged();
  await expect.poll(answeredBy).toEqual(['new-0', 'new-1', 'old-0', 'old-1']);
  load.child.stdin.end();
  expect(await load.exited, load.stderr).toBe(0);
  expect(load.logs.at(-1)).toEqual({ failures: [] });
});
