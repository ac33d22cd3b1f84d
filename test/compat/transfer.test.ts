import { beforeAll, beforeEach, describe, expect, onTestFailed, test } from 'vitest';
import { readMemberLease } from '../../core/member/record.js';
import { parseSpec } from '../../core/resource/spec.js';
import { LEASES, SHARD_SETS } from '../../kube/resources.js';
import { call, metric, until } from '../support/http.js';
import { keysOn, PATIENT } from '../support/many-sets.js';
import { StateApp } from '../support/state-app.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE, RELEASES_SINCE_0_2, TODAY } from './builds.js';
import { applyCrds, startOperator, startWithoutCrds } from './control-plane.js';
import { beside } from './live.js';

const context = useControlPlane(startWithoutCrds);
beforeAll(() => applyCrds(context.plane, TODAY));

/** A pod that waited for a handoff's deadline would outlast every wait of these tests. */
const SPEC = { ...PATIENT, handoff: { ...PATIENT.handoff, transfer: {} } };

const complaintsOf = ({ logs }) => logs.filter(({ level }) => level === 'warn' || level === 'error');
const leaseOf = async (pod) =>
  readMemberLease(await pod.set.client.get(LEASES, { ...pod.ref, name: `shardset-${pod.uid}` }));

async function hit(router, key) {
  const { status, body } = await call(`${router.url}/v1/route/${key}/hit`, '');
  expect(status, JSON.stringify(body)).toBe(200);
  return JSON.parse(body);
}

describe.each([FIRST_RELEASE])('one shard with transfer, beside $name', beside(FIRST_RELEASE), (release) => {
  const app = new StateApp();
  let set, operator, a, b, old;

  const order = ({ name }) => set.edit({ maintenance: { moves: [{ shard: 0, pod: name }] } });
  const holds = async (pod) => (await pod.heldShards()).length === 1;
  const historyOf = ({ name }) => app.historyOf(name, 0);
  /** Every call enters at the released sidecar. */
  const count = () => hit(old, 'key');

  async function moveTo(pod) {
    await order(pod);
    await until(`the shard to reach ${pod.name}`, () => holds(pod));
  }

  /** Resolves, once the app has such a request, to the function that lets it go on. */
  function holdUp(method) {
    let goOn;
    app.faults[method] = () =>
      new Promise((resolve) => {
        delete app.faults[method];
        goOn = resolve;
      });
    return async () => {
      await until(`a ${method}`, () => goOn);
      return goOn;
    };
  }

  /** For the rest of the tests. */
  async function downgradeOperator() {
    if (set.operators.length > 1) return;
    operator = await startOperator(set, release);
    await set.operators[0].end('SIGTERM');
    await until('the released operator to lead', async () => (await set.leader()) === operator);
  }

  async function expectStart(result) {
    await expect.poll(async () => (await set.status()).starts).toEqual([{ result, shards: '0' }]);
    expect((await set.status()).transfers).toBeUndefined();
  }

  async function expectColdStart(result) {
    await expectStart(result);
    const message = expect.stringMatching(new RegExp(`shard 0 was cold.*0\\.1\\.0.*\\(${result}\\)`));
    await expect
      .poll(() => set.events())
      .toContainEqual(expect.objectContaining({ type: 'Warning', reason: 'ColdStart', message }));
  }

  beforeAll(async () => {
    set = await context.sharedSet();
    const add = (name, { shardset }) => set.addPod(name, { shardset, handler: app.handlerFor(name) });
    [operator, a] = await Promise.all([startOperator(set, TODAY), add('a', TODAY)]);
    await set.create({ shards: 1, ...SPEC });
    await set.converged();
    [b, old] = await Promise.all([add('b', TODAY), add('old', release)]);
    await until('three members', async () => (await set.status())?.members?.length === 3);
  });

  // Each test begins with a count of 2 on `a`, and nothing on the others.
  beforeEach(async () => {
    onTestFailed(() => set.printLogs());
    app.faults = {};
    await moveTo(a);
    await until('b to forget', () => app.memory.get('b').size === 0);
    for (const shards of app.memory.values()) shards.clear();
    await count();
    expect(await count()).toEqual({ pod: 'a', count: 2 });
    app.log = [];
  });

  test("a move between today's sidecars is warm, and a released router's call waits for it", async () => {
    const complaints = complaintsOf(old.sidecar);
    const retries = () => metric(old.peerUrl, 'shardset_sidecar_route_retries_total');
    const put = holdUp('PUT');
    await order(b);
    const goOn = await put();
    expect((await set.status()).transfers).toEqual([{ from: (await leaseOf(a)).id, shards: '0' }]);
    const ownerBy = async ({ url }) => (await call(`${url}/v1/locate?key=key`)).body.owner;
    expect(await ownerBy(b)).toBeDefined();
    await expect.poll(() => ownerBy(old)).toEqual(await ownerBy(b));

    const before = (await retries()) ?? 0;
    const waiting = count();
    await until('the new owner to send the call back', async () => (await retries()) > before);
    goOn();
    expect(await waiting).toEqual({ pod: 'b', count: 3 });
    expect(historyOf(b)).toEqual(['PUT', 'call']);
    await expectStart('warm');
    expect(complaintsOf(old.sidecar)).toEqual(complaints);
  });

  test('a move to a released sidecar is cold, and the source forgets the shard at once', async () => {
    await moveTo(old);
    expect(await count()).toEqual({ pod: 'old', count: 1 });
    await expect.poll(() => historyOf(a)).toEqual(['DELETE']);
    expect(await metric(a.peerUrl, 'shardset_sidecar_offered_shards')).toBe(0);
    expect(historyOf(old)).toEqual(['call']);
    await expectColdStart('old_sidecar');
  });

  test('a move from a released sidecar is cold, even back to where the state was', async () => {
    await moveTo(old);
    await count();
    await expect.poll(() => historyOf(a)).toEqual(['DELETE']);
    app.memory.get('a').set(0, { key: 2 });
    await moveTo(a);
    expect(await count()).toEqual({ pod: 'a', count: 1 });
    expect(historyOf(old)).toEqual(['call']);
    expect(historyOf(a)).toEqual(['DELETE', 'DELETE', 'call']);
    await expectColdStart('not_offered');
  });

  test('state that is still on offer does not pass over a released owner', async () => {
    // The source is frozen between its offer and the grant, so it cannot withdraw the offer.
    const slowCall = holdUp('call');
    const slow = count();
    const finish = await slowCall();
    await order(old);
    await until('the move to wait for the call', async () => (await leaseOf(a)).postponed === '0');
    operator.signal('SIGSTOP');
    try {
      finish();
      await slow;
      await until('the offer', async () => (await leaseOf(a)).offered === '0');
      a.sidecar.signal('SIGSTOP');
      operator.signal('SIGCONT');
      await until('the grant', () => holds(old));
      expect(await count()).toEqual({ pod: 'old', count: 1 });
      await order(b);
      await until('the next grant', async () => (await set.loads()).b === 1);
      expect((await leaseOf(a)).offered).toBe('0');
    } finally {
      for (const proc of [operator, a.sidecar]) proc.signal('SIGCONT');
    }
    expect(await count()).toEqual({ pod: 'b', count: 1 });
    await expectStart('not_offered');
    await expect.poll(() => historyOf(a)).toEqual(['call', 'DELETE']);
    expect(historyOf(b)).toEqual(['DELETE', 'call']);
  });

  test('the released operator takes over in the middle of a transfer, which ends cold', async () => {
    const get = holdUp('GET');
    await order(b);
    await get();
    expect((await set.status()).transfers).toHaveLength(1);
    expect(await leaseOf(a)).toMatchObject({ takesState: true, offered: '0' });
    const waiting = count();
    await downgradeOperator();

    expect(await waiting).toEqual({ pod: 'b', count: 1 });
    await expect.poll(() => historyOf(a)).toEqual(['GET', 'DELETE']);
    expect(historyOf(b)).toEqual(['DELETE', 'call']);
    const { leader, transfers, starts } = await set.status();
    expect(leader.identity).toEqual(operator.identity);
    expect(transfers).toBeUndefined();
    expect(starts).toBeUndefined();
    expect(complaintsOf(operator)).toEqual([]);
  });

  test('the released operator frees a grant that was never used', async () => {
    await downgradeOperator();
    const starts = [];
    app.faults.DELETE = ({ pod }) => pod === 'b' && new Promise((resolve) => starts.push(resolve));
    await order(b);
    await until('the start', () => starts.length > 0);
    await moveTo(a);
    app.faults = {};
    starts[0]();
    expect(await count()).toEqual({ pod: 'a', count: 1 });
    expect(historyOf(b)).not.toContain('call');
    expect(complaintsOf(operator)).toEqual([]);
  });

  test('a released sidecar takes over a Lease that has the new fields', async () => {
    await expect.poll(() => leaseOf(a)).toMatchObject({ takesState: true, starts: [{ shards: '0' }] });
    const before = await leaseOf(a);
    await a.sidecar.end();
    a.shardset = release.shardset;
    await a.startSidecar();
    await moveTo(a);
    const after = await leaseOf(a);
    expect(after.ended).toContain(before.id);
    expect(after.takesState).toBeUndefined();
    expect(after.starts).toBeUndefined();
    expect((await count()).pod).toBe('a');
  });
});

/** More than a pod releases at once, even by halves. */
const SHARDS = 12;

async function startLoaded(operatorBuild, routerBuild) {
  const set = await context.newSet();
  const app = new StateApp();
  const add = (name, { shardset }) => set.addPod(name, { shardset, handler: app.handlerFor(name) });
  const [first, router] = await Promise.all([
    add('first', TODAY),
    set.addProxy('router', { shardset: routerBuild.shardset }),
    startOperator(set, operatorBuild),
  ]);
  await set.create({ shards: SHARDS, ...SPEC });
  await set.converged();
  const answers = new Map((await keysOn(first, SHARDS)).map((key) => [key, []]));
  const onEach = (task) => Promise.all([...answers].map(([key, list]) => task(key, list)));
  const callOnce = async (key, list) => list.push(await hit(router, key));

  /** The next pod takes half of the shards, and the rest when the last one leaves. */
  async function replace(last, name, build) {
    await onEach(callOnce);
    const next = await add(name, build);
    let isOver = false;
    const change = async () => {
      await set.converged();
      // A sidecar of 0.1.0 does not count what leaves it cold.
      const isCold = last.shardset === TODAY.shardset && [build, operatorBuild].includes(FIRST_RELEASE);
      const withoutState = isCold ? SHARDS / 2 : undefined;
      expect(await last.terminate()).toEqual({ drained: true, withoutState, code: 0 });
      await set.converged();
    };
    await Promise.all([
      change().finally(() => (isOver = true)),
      onEach(async (key, list) => {
        while (!isOver) await callOnce(key, list);
      }),
    ]);
    await onEach(callOnce);
    return next;
  }

  /** Each key's count must go up by one with each call, and begin again exactly where it reaches one of these pods. */
  function expectColdOnlyAt(pods) {
    for (const list of answers.values()) {
      const expected = list.map(({ pod }, index) => {
        const last = list[index - 1];
        return { pod, count: !last || (last.pod !== pod && pods.includes(pod)) ? 1 : last.count + 1 };
      });
      expect(list).toEqual(expected);
    }
  }
  return { set, app, first, replace, expectColdOnlyAt };
}

describe.each([FIRST_RELEASE])(
  'many shards with transfer, under load from a router of $name',
  beside(FIRST_RELEASE),
  (release) => {
    test('no call fails, and counts are exact but for the moves to and from a released sidecar', async () => {
      const { set, first, replace, expectColdOnlyAt } = await startLoaded(TODAY, release);
      let pod = first;
      for (const [name, build, result] of [
        ['second', TODAY, 'warm'],
        ['old', release, 'old_sidecar'],
        ['last', TODAY, 'not_offered'],
      ]) {
        pod = await replace(pod, name, build);
        await expect
          .poll(async () => (await set.status()).starts)
          .toEqual([{ result, shards: `0-${SHARDS - 1}` }]);
      }
      expectColdOnlyAt(['old', 'last']);
    });

    test('under the released operator every grant begins with a DELETE, and nothing waits', async () => {
      const { set, app, first, replace, expectColdOnlyAt } = await startLoaded(release, release);
      await replace(first, 'second', TODAY);
      for (let shard = 0; shard < SHARDS; shard++) {
        expect(app.historyOf('first', shard)).toEqual(['DELETE', 'call', 'DELETE']);
        expect(app.historyOf('second', shard)).toEqual(['DELETE', 'call']);
      }
      expectColdOnlyAt(['second']);
      expect((await set.read()).spec.handoff.transfer).toBeDefined();
    });
  },
);

describe.each(RELEASES_SINCE_0_2)('with transfer, beside $name', (release) => {
  const operators = [TODAY, release];

  test.each(operators)(
    'under load and the operator of $name, each move to and from a released sidecar is warm',
    async (operatorBuild) => {
      const { set, first, replace, expectColdOnlyAt } = await startLoaded(operatorBuild, release);
      let pod = first;
      for (const [name, build] of [
        ['old', release],
        ['last', TODAY],
      ]) {
        const keys = (await keysOn(pod, 2 * SHARDS)).slice(SHARDS);
        const hitOnce = ({ url }) =>
          Promise.all(
            keys.map((key) =>
              call(`${url}/v1/route/${key}/hit`, '', { headers: { 'idempotency-key': name } }),
            ),
          );
        const answers = await hitOnce(pod);
        pod = await replace(pod, name, build);
        await expect
          .poll(async () => (await set.status()).starts)
          .toEqual([{ result: 'warm', shards: `0-${SHARDS - 1}` }]);
        expect(await hitOnce(pod), 'the idempotency records moved too').toMatchObject(
          answers.map(({ body }) => ({ status: 200, headers: { 'shardset-replayed': 'true' }, body })),
        );
      }
      expectColdOnlyAt([]);
    },
  );

  test.each(operators)(
    'the operator of $name takes over in the middle of a transfer, which ends warm',
    async (nextBuild) => {
      const firstBuild = operators.find((build) => build !== nextBuild);
      const set = await context.newSet();
      const app = new StateApp();
      const add = (name, { shardset }) => set.addPod(name, { shardset, handler: app.handlerFor(name) });
      const [first, source] = await Promise.all([startOperator(set, firstBuild), add('source', firstBuild)]);
      await set.create({ shards: 1, ...SPEC });
      await set.converged();
      const [next, target] = await Promise.all([startOperator(set, nextBuild), add('target', nextBuild)]);
      await until('two members', async () => (await set.status()).members.length === 2);
      await hit(target, 'key');

      let goOn;
      app.faults.GET = () => new Promise((resolve) => (goOn = resolve));
      await set.edit({ maintenance: { moves: [{ shard: 0, pod: target.name }] } });
      await until('the GET', () => goOn);
      await first.end('SIGTERM');
      await until('the next operator to lead', async () => (await set.leader()) === next);
      expect((await set.status()).transfers).toEqual([{ from: (await leaseOf(source)).id, shards: '0' }]);
      goOn();
      expect(await hit(source, 'key')).toEqual({ pod: 'target', count: 2 });
      await expect.poll(async () => (await set.status()).starts).toEqual([{ result: 'warm', shards: '0' }]);
      await expect.poll(() => app.historyOf('source', 0).slice(-2)).toEqual(['GET', 'DELETE']);
    },
  );
});

describe('spec.handoff.transfer on the API server, and in the parser', () => {
  let set;
  let count = 0;
  beforeAll(async () => void (set = await context.sharedSet()));

  const manifestOf = (transfer, more) => ({
    ...set.manifest({ handoff: { transfer }, ...more }),
    metadata: { namespace: set.namespace, name: `set-${count++}` },
  });

  async function expectRefusal(manifest, words) {
    await expect(set.client.save(SHARD_SETS, manifest)).rejects.toMatchObject({
      status: 422,
      message: expect.stringContaining(words),
    });
    expect(() => parseSpec(manifest.spec)).toThrow(words);
  }

  test.each([
    {},
    { path: '/.well-known/v1.2/state_~-' },
    { maxBytes: 1 },
    { maxBytes: 2 ** 40 },
    { maxBytes: '1.5Gi' },
    { maxBytes: '100k' },
    { maxBytes: '4096' },
  ])('%j is taken, and gets the other defaults', async (transfer) => {
    const manifest = manifestOf(transfer);
    const { spec } = await set.client.save(SHARD_SETS, manifest);
    expect(spec.handoff.transfer).toEqual({ path: '/shardset/state', maxBytes: '256Mi', ...transfer });
    expect(parseSpec(manifest.spec)).toEqual(spec);
  });

  test('a set that does not name it has none', async () => {
    expect((await set.client.save(SHARD_SETS, manifestOf())).spec.handoff).not.toHaveProperty('transfer');
  });

  test.each(['', '/', 'state', '/state/', '//state', '/a/../b', '/a?b', '/a b', '/a%2Fb', '/zoë', '/a\n', 7])(
    'the path %j is refused',
    (path) => expectRefusal(manifestOf({ path }), 'handoff.transfer.path'),
  );

  test('a long path is refused', () =>
    expectRefusal(manifestOf({ path: '/'.padEnd(257, 'a') }), 'handoff.transfer.path'));

  test.each([0, -1, 1.5, true, '', '0', '-1Mi', '256MB', '256mi', '100m', '1 Gi', '1Gi\n'])(
    'maxBytes %j is refused',
    (maxBytes) => expectRefusal(manifestOf({ maxBytes }), 'handoff.transfer.maxBytes'),
  );

  test.each([true, '/state', 256])('%j in its place is refused', (transfer) =>
    expectRefusal(manifestOf(transfer), 'handoff.transfer'),
  );

  test('it is refused in a shareable set, at creation and later', async () => {
    const words = 'handoff.transfer needs one owner for each shard';
    await expectRefusal(manifestOf({}, { shareable: true }), words);
    await set.create({ shareable: true });
    await expect(set.edit({ handoff: { transfer: {} } })).rejects.toThrow(words);
  });
});
