import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { beforeAll } from 'vitest';
import { call, until } from './http.js';
import { PATIENT, useManySets } from './many-sets.js';
import { startPostgres } from './postgres.js';

/** As the kubelet does, it never leaves a file half written. */
export function writeSecret(dir, files) {
  mkdirSync(dir, { recursive: true });
  for (const [name, content] of Object.entries(files)) {
    writeFileSync(join(dir, '.new'), content);
    renameSync(join(dir, '.new'), join(dir, name));
  }
  return dir;
}

export const databaseFlag = (set, url) =>
  `--database-dir=${writeSecret(join(set.scope.dir, randomUUID()), { url })}`;

/** Stands before PostgreSQL. It can refuse connections, fall silent, and hold a commit or lose its answer. */
export async function startDatabaseRelay(scope, url) {
  const sockets = new Set();
  const relay = { mode: 'open', onCommit: undefined };
  const server = createServer((near) => {
    if (relay.mode === 'refusing') return near.destroy();
    const far = connect(Number(new URL(url).port), new URL(url).hostname);
    let hasWritten = false;
    for (const socket of [near, far]) sockets.add(socket.setNoDelay().on('error', () => undefined));
    far.on('data', (chunk) => relay.mode === 'silent' || near.write(chunk)).on('close', () => near.destroy());
    const hangUp = () => far.end();
    near.on('close', hangUp).on('data', (chunk) => {
      if (relay.mode === 'silent') return;
      hasWritten ||= chunk.includes('shardset_write_states(');
      const { onCommit } = relay;
      if (!hasWritten || !chunk.includes('COMMIT\0')) return void far.write(chunk);
      hasWritten = false;
      if (!onCommit) return void far.write(chunk);
      relay.onCommit = undefined;
      near.off('close', hangUp);
      onCommit({
        send: () => far.write(chunk),
        dropSidecar: () => near.destroy(),
        dropServer: () => far.destroy(),
      });
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const cut = () => sockets.forEach((socket) => socket.destroy());
  scope.defer(() => {
    server.close();
    cut();
  });
  return Object.assign(relay, {
    url: Object.assign(new URL(url), { host: `127.0.0.1:${server.address().port}` }).href,
    set(mode) {
      if (mode !== 'silent') cut();
      relay.mode = mode;
    },
    /** Resolves when the next write is about to commit, to the ways in which the test can go on. */
    holdCommit: () => new Promise((resolve) => (relay.onCommit = resolve)),
  });
}

/** Requests about one key at one pod. Each resolves to `{status, headers, body}`. */
export function stateOf(pod, key, common = {}) {
  const send = (method, kind) => (name, body, headers) => {
    const rest = name === undefined ? '' : `/${encodeURIComponent(name)}`;
    return call(`${pod.url}/v1/${kind}/${encodeURIComponent(key)}${rest}`, body, {
      method,
      headers: { ...common, ...headers },
    });
  };
  return {
    get: (name, headers) => send('GET', 'state')(name, undefined, headers),
    put: send('PUT', 'state'),
    delete: (name, headers) => send('DELETE', 'state')(name, undefined, headers),
    list: (query = {}) =>
      call(`${pod.url}/v1/state/${encodeURIComponent(key)}?${new URLSearchParams(query)}`, undefined, {
        headers: common,
      }),
    getAlarm: send('GET', 'alarms'),
    putAlarm: send('PUT', 'alarms'),
    deleteAlarm: send('DELETE', 'alarms'),
  };
}

/** The same, with a token from a first read. */
export async function writerOf(pod, key) {
  const { headers, body } = await stateOf(pod, key).get('nothing');
  if (!headers['shardset-token']) throw new Error(JSON.stringify(body));
  const token = headers['shardset-token'];
  return { ...stateOf(pod, key, { 'shardset-token': token }), token };
}

/** One app for all the pods of a set. `/add` counts by itself, and the test answers every other call. */
export class StagingApp {
  calls = [];
  pods = new Map();

  handlerFor(name) {
    return async (request, response) => {
      const { url, headers } = request;
      const [pod, key, token] = [
        this.pods.get(name),
        decodeURIComponent(headers['shardset-key']),
        headers['shardset-token'],
      ];
      const made = {
        ...{ url, headers, pod, token, response, body: await text(request) },
        staged: stateOf(pod, key, { 'shardset-token': token, 'shardset-commit': 'response' }),
        atOnce: stateOf(pod, key, { 'shardset-token': token }),
        answer: (status = 200, body = 'done') =>
          response.writeHead(status, { 'content-length': Buffer.byteLength(body) }).end(body),
      };
      this.calls.push(made);
      if (url.startsWith('/add')) await this.add(made).catch(() => response.destroy());
      if (url === '/plain') made.answer();
    };
  }

  async add({ staged, answer }) {
    const found = await staged.get('count');
    if (![200, 404].includes(found.status)) return answer(500, found.body.code);
    const count = `${(found.status === 200 ? Number(found.body) : 0) + 1}`;
    const { status, body } = await staged.put('count', count);
    return status === 200 ? answer(200, count) : answer(500, body.code);
  }

  callsTo(url) {
    return this.calls.filter((made) => made.url === url);
  }

  async arrival(url, number = 1) {
    await until(`call ${number} to ${url}`, () => this.callsTo(url).length >= number);
    return this.callsTo(url)[number - 1];
  }
}

/** `start` gives a test a set with `spec.state` and one shard, which pod `a` has. Pod `b` has none. */
export function useStateSets() {
  const context = useManySets();
  beforeAll(async () => void (context.postgres = await startPostgres(context.scope)));
  context.start = async (task, { spec, flags = [], owner, isRelayed, sidecarEnv } = {}) => {
    const [set, app, url] = [await context.setFor(task), new StagingApp(), await context.postgres.newUrl()];
    const relay = isRelayed ? await startDatabaseRelay(set.scope, url) : undefined;
    const addPod = async (name, { flags: own = [], wrapper } = {}) => {
      const all = [databaseFlag(set, relay?.url ?? url), ...flags, ...own];
      app.pods.set(
        name,
        await set.addPod(name, { handler: app.handlerFor(name), flags: all, wrapper, sidecarEnv }),
      );
      return app.pods.get(name);
    };
    const [a, b] = await Promise.all([addPod('a', owner), addPod('b')]);
    const untilHeld = (pod) =>
      until(`the shard to be on ${pod.name}`, async () => (await pod.heldShards()).length === 1);
    const on = ({ name }) => ({ maintenance: { moves: [{ shard: 0, pod: name }] } });
    await set.create({ shards: 1, state: {}, ...PATIENT, ...on(a), ...spec });
    await untilHeld(a);
    const route = (key, path, headers, options) =>
      call(`${b.url}/v1/route/${encodeURIComponent(key)}${path}`, '', { headers, ...options });
    return {
      ...{ set, app, a, b, url, relay, route, untilHeld },
      /** Makes a call that the test answers. `answered` is what its caller gets. */
      async begin(key, headers, { path = `/call/${randomUUID()}`, ...options } = {}) {
        const number = app.callsTo(path).length + 1;
        const answered = route(key, path, headers, options).catch((error) => ({ error }));
        return { ...(await app.arrival(path, number)), answered };
      },
      async moveTo(pod) {
        await set.edit(on(pod));
        await untilHeld(pod);
      },
      /** The new sidecar has no memory of the old one's calls. */
      async restartSidecar(pod) {
        await pod.sidecar.end('SIGKILL');
        await pod.startSidecar();
        await untilHeld(pod);
      },
    };
  };
  return context;
}

export const problem = (code, detail = '') => ({
  body: { code, detail: { asymmetricMatch: (given) => given.includes(detail) } },
});
