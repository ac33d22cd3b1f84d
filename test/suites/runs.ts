import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { PermanentFailure, RunWorker, ShardSetClient, ShardSetError } from '../../client/index.js';
import { SHARD_RANGES, SHARD_RUNS } from '../../kube/resources.js';
import { commandFor } from '../support/command.js';
import { call, metric, until } from '../support/http.js';
import { hex, TestRun } from '../support/test-run.js';

const at = (text, token) => ({ cursor: { key: hex(text), token } });
const span = (start, end, metadata) => ({ start: hex(start), end: hex(end), metadata });
const whenAborted = (signal) => until('the signal', () => signal.aborted);

/** ShardRuns through real sidecars and a real operator, on whichever API server the context has. */
export function runsSuite(context) {
  let set, a, b, shardset;
  let runs = 0;
  const create = async (spec) => {
    const run = await TestRun.create(set, { maxRanges: 400, ...spec }, `run${++runs}`);
    onTestFinished(() => run.delete());
    return run;
  };
  const oneRange = (spec) => create({ ranges: [{ start: 'b', end: 'y', metadata: 'mine' }], ...spec });
  const reasonsOf = async ({ name }) =>
    (await set.events())
      .filter(({ involvedObject }) => involvedObject.name === name)
      .map(({ reason }) => reason);
  const startOperator = () =>
    set.startOperator([
      `--namespace=${set.namespace}`,
      '--leader-lease-seconds=4',
      '--max-ranges-per-namespace=1000',
    ]);

  beforeAll(async () => {
    set = await context.sharedSet();
    await set.create({ shards: 2 });
    [a, b] = await Promise.all([set.addPod('pod-a'), set.addPod('pod-b'), startOperator()]);
    await set.converged();
    shardset = commandFor(set);
  });

  describe('a manifest', () => {
    test.each([
      [{ ranges: [{ start: 'b', end: 'b' }] }, 'a range is empty'],
      [{ ranges: [{ start: 'c', end: 'b' }] }, 'a range is empty'],
      [{ ranges: [{ end: 'b' }, { end: 'b' }] }, 'Duplicate value'],
      [{ ranges: [] }, 'ranges'],
      [{}, 'either ranges or evenRanges'],
      [{ ranges: [{}], evenRanges: 1 }, 'either ranges or evenRanges'],
      [{ evenRanges: 401 }, 'more ranges than maxRanges'],
    ])('%j is refused', (spec, message) => expect(create(spec)).rejects.toThrow(message));

    test.each([
      [{ ranges: [{ start: 'm' }, { start: 'a', end: 'n' }] }, 'spec.ranges.0 overlaps spec.ranges.1.'],
      [{ ranges: [{ start: 'abc' }], keyEncoding: 'Hex' }, expect.stringContaining('not lower-case hex')],
    ])('%j fails its run before a range exists', async (spec, message) => {
      const run = await create(spec);
      expect(await run.reaches('InvalidManifest')).toMatchObject({ phase: 'Failed', message });
      expect(await run.ranges()).toEqual([]);
    });

    test('cannot change, and neither can a stop', async () => {
      const run = await oneRange();
      const patch = (spec) => set.client.patch(SHARD_RUNS, run.ref, { spec });
      for (const spec of [{ metadata: 'new' }, { leaseSeconds: 5 }, { ranges: [{}] }])
        await expect(patch(spec)).rejects.toThrow('only stop can be added');
      await patch({ stop: 'Failed' });
      for (const stop of ['Cancelled', null]) await expect(patch({ stop })).rejects.toThrow('only once');
    });
  });

  describe('an open run', () => {
    const [AB, CD] = [
      { start: 'a', end: 'b' },
      { start: 'c', end: 'd' },
    ];
    const post = async (run, action, body = '') => {
      const { body: answer } = await call(`${a.url}/v1/runs/${run.name}/${action}`, body);
      return answer.code ?? answer;
    };
    const add = (run, ...ranges) => post(run, 'ranges', { ranges });

    test('takes ranges while it is Active, and is Done only once it is sealed', async () => {
      const run = await create({ openRanges: [] });
      expect(await run.reaches('AwaitingRanges')).toMatchObject({ phase: 'Active' });
      expect(await add(run, span('a', 'b', 'first'))).toMatchObject({ sealed: false });
      const first = await run.claim(b);
      expect(first).toMatchObject(span('a', 'b', 'first'));
      await first.send('complete');
      await expect.poll(() => run.status()).toMatchObject({ reason: 'AwaitingRanges', progress: '1/1' });

      expect(await add(run, span('x', 'y'), span('aa', 'c'))).toBe('ranges_overlap');
      expect(await add(run, span('a', 'b', 'other'))).toBe('ranges_overlap');
      expect(await shardset(`run add ${run.name} --start m`)).toContain('and 2 in all');
      expect(await shardset(`run seal ${run.name}`)).toContain('is sealed');
      expect(await add(run, span('c', 'd'))).toBe('run_sealed');
      expect(await add(run, span('a', 'b', 'first'))).toMatchObject({ sealed: true });
      await (await run.claim(a)).send('complete');
      expect(await run.reaches('AllRangesDone')).toMatchObject({ phase: 'Done', progress: '2/2' });
      expect(await post(run, 'seal')).toMatchObject({ phase: 'Done' });
    });

    test('can be added to by an edit, in any order, and changed in no other way', async () => {
      const run = await create({ openRanges: [AB] });
      const patch = (spec) => set.client.patch(SHARD_RUNS, run.ref, { spec });
      const edits = [[], [CD], [{ ...AB, end: 'c' }], [{ ...AB, metadata: 'new' }, CD]];
      for (const openRanges of edits) await expect(patch({ openRanges })).rejects.toThrow('only be added to');
      await expect(patch({ openRanges: null, ranges: [AB] })).rejects.toThrow('only stop can be added');
      await patch({ openRanges: [CD, AB], sealed: true });
      await expect(patch({ openRanges: [CD, AB, { start: 'x' }] })).rejects.toThrow('only be added to');
      for (const sealed of [false, null]) await expect(patch({ sealed })).rejects.toThrow('cannot be undone');
      await expect.poll(async () => (await run.ranges()).length).toBe(2);
      await expect(create({ evenRanges: 1, sealed: true })).rejects.toThrow('sealed is for a run with');
      expect(await add(await oneRange(), span('y', 'z'))).toBe('run_sealed');
    });

    test('with an overlap from an edit goes on with its other ranges, and says what is wrong', async () => {
      const run = await create({ openRanges: [AB] });
      const held = await run.claim(a);
      const openRanges = [AB, { start: 'aa', end: 'bb' }, CD];
      await set.client.patch(SHARD_RUNS, run.ref, { spec: { openRanges } });
      expect((await run.reaches('RangesRefused')).message).toContain(
        'spec.openRanges.1 overlaps spec.openRanges.0',
      );
      expect(await held.send('complete')).toMatchObject({ state: 'Done' });
      expect(await run.claim(b)).toMatchObject({ start: hex('c') });
      expect(await shardset(`run fail ${run.name}`)).toContain('is Failed');
      expect(await add(run, span('x', 'y'))).toBe('run_ended');
    });

    test('counts its splits and its additions against one cap', async () => {
      const run = await create({ openRanges: [AB], maxRanges: 2 });
      await (await run.claim(a)).send('split-residual', { at: hex('am') });
      expect(await add(run, span('c', 'd'))).toBe('too_many_ranges');
      const edit = set.client.patch(SHARD_RUNS, run.ref, { spec: { openRanges: [AB, CD] } });
      await expect(edit).rejects.toThrow('maxRanges');
    });

    test(
      'of the greatest length is still within the cost of the rules that check an edit',
      { tags: 'long' },
      async () => {
        const all = Array.from({ length: 4096 }, (_, index) => ({
          start: `${10_000 + index}/`,
          end: `${10_000 + index}0`,
        }));
        // Too large for this namespace, so that no range is created.
        const run = await create({ openRanges: all.slice(1), maxRanges: 4096 });
        expect(await add(run, span(all[0].start, all[0].end))).toMatchObject({ sealed: false });
        expect(await add(run, span('x', 'y'))).toBe('too_many_ranges');
        expect(await post(run, 'seal')).toMatchObject({ sealed: true });
      },
    );

    test('is listed by one of its own workers, who fails halfway and repeats a page', async () => {
      const run = await create({ openRanges: [{ start: '!list', end: '!list0' }] });
      const client = new ShardSetClient({ url: a.url, onError: () => undefined });
      onTestFinished(() => client.close());
      const pages = [['a', 'b'], ['zoë'], ['c', 'd']];
      const [scanned, listed] = [[], []];
      async function work(range) {
        if (!range.contains('!list')) return void scanned.push(range.start.toString());
        for (let page = Number(range.cursor?.token ?? 0); page < pages.length; page++) {
          const ranges = pages[page].map((name) => ({ start: `${name}/`, end: `${name}0` }));
          await client.runs.add(run.name, ranges);
          if (listed.push(page) === 2) throw new Error('the source failed');
          range.advance('!list', `${page + 1}`);
        }
        await client.runs.seal(run.name);
      }
      const worker = new RunWorker(client, { run: run.name, concurrency: 2, work });
      expect(await worker.finished).toMatchObject({ phase: 'Done', ranges: { done: 6 } });
      expect(listed).toEqual([0, 1, 1, 2]);
      expect(scanned.sort()).toEqual(['a/', 'b/', 'c/', 'd/', 'zoë/']);
    });
  });

  test('an empty-handed claim says when the next lease ends, counted from its last renewal', async () => {
    const run = await oneRange();
    const hint = async () => (await run.tryClaim(b)).body.nextLeaseEndsInMs;
    const held = await run.claim(a);
    expect(held.answer).not.toHaveProperty('nextLeaseEndsInMs');
    // The API server has the time of the renewal, so it can be put back without waiting.
    const { renewals } = await run.range('0');
    const annotations = { 'shardset.dev/renewed': `${renewals}/${Date.now() - 400_000}` };
    const ref = { namespace: set.namespace, name: `${run.name}.0` };
    expect((await run.store.getRange(run.name, '0')).metadata.annotations).toEqual({
      'shardset.dev/renewed': expect.stringMatching(`^${renewals}/\\d{13}$`),
    });
    await set.client.patch(SHARD_RANGES, ref, { metadata: { annotations } });
    expect(await hint()).toSatisfy((leftMs) => leftMs > 100_000 && leftMs <= 200_000);
    await held.send('renew');
    await expect.poll(hint).toSatisfy((leftMs) => leftMs > 500_000 && leftMs <= 600_000);
    await held.send('park', { reason: 'Other' });
    await expect.poll(hint).toBeUndefined();
  });

  test('a run is Done when its ranges are, and checkpoints rewrite neither it nor the set', async () => {
    const run = await create({ evenRanges: 2, metadata: 'job', cursor: 'Dispatched' });
    const [first, second] = [await run.claim(a), await run.claim(b)].sort((x, y) => x.id - y.id);
    expect(first).toMatchObject({
      id: '0',
      start: '',
      end: '80',
      runMetadata: 'job',
      cursorMeans: 'Dispatched',
    });
    expect(second).toMatchObject({ id: '1', start: '80', end: '' });
    await expect
      .poll(async () => (await run.tryClaim(a)).body)
      .toMatchObject({ range: null, run: { ranges: { working: 2 } } });
    const versions = async () =>
      [await set.read(), await run.store.getRun(run.name)].map(({ metadata }) => metadata.resourceVersion);
    const before = await versions();
    for (const key of ['01', '02', '03'])
      expect(await first.send('checkpoint', { cursor: { key } })).toMatchObject({ state: 'Active' });
    await expect
      .poll(() =>
        metric(set.operators[0].url, `shardset_run_range_events_total{run="${run.name}",event="renewed"}`),
      )
      .toBe(3);
    expect(await versions()).toEqual(before);
    for (const range of [first, second]) await range.send('complete');
    expect(await run.reaches('AllRangesDone')).toMatchObject({ phase: 'Done', progress: '2/2' });
    expect(await shardset(`run status ${run.name} --watch`)).toBe(
      `${run.name} [${'#'.repeat(24)}] Done: 2/2 ranges done\n`,
    );
  });

  test('of many claims at once, each range goes to one', async () => {
    const run = await create({ evenRanges: 4 });
    await run.reaches('Working');
    const answers = await Promise.all(
      Array.from({ length: 12 }, (_, index) => run.tryClaim([a, b][index % 2])),
    );
    expect(answers.flatMap(({ body }) => body.range?.id ?? []).sort()).toEqual(['0', '1', '2', '3']);
  });

  test("a zombie's checkpoint is refused, and its repeats get their first results", async () => {
    const run = await oneRange({ leaseSeconds: 3 });
    const claim = { worker: 'zombie', operation: 'claim' };
    const zombie = await run.claim(a, claim);
    const held = zombie.answer.range;
    const mine = { operation: 'first', ...at('secret-key', 'page 2') };
    const { lease, ...first } = await zombie.send('checkpoint', mine);
    expect(lease.validForMs).toBeGreaterThan(0);
    await until('the expiry', async () => !(await run.range('0')).holder);
    expect(await zombie.send('checkpoint', at('t'))).toBe('lease_expired');

    const heir = await run.claim(b, { worker: 'heir' });
    expect(heir).toMatchObject(at('secret-key', 'page 2'));
    expect(heir.epoch).toBeGreaterThan(held.epoch);
    const refusal = await zombie.post('checkpoint', at('t'));
    expect(refusal).toMatchObject({ status: 412, body: { code: 'stale_epoch', class: 'stale_owner' } });
    await heir.send('complete');
    expect(await zombie.send('checkpoint', mine)).toEqual({
      ...first,
      lease: expect.objectContaining({ validForMs: 0 }),
    });
    expect((await run.tryClaim(a, claim)).body).toMatchObject({ range: held, lease: { validForMs: 0 } });
    expect(await zombie.send('checkpoint', { ...mine, ...at('t') })).toBe('operation_conflict');
    expect(await run.range('0')).toMatchObject({ state: 'Done', ...at('secret-key', 'page 2') });

    await expect.poll(() => reasonsOf(run)).toContain('LeaseExpired');
    const said = JSON.stringify([
      refusal.body,
      await set.events(),
      a.sidecar.stdout,
      set.operators[0].stdout,
    ]);
    expect(said).not.toMatch(new RegExp(`secret-key|${hex('secret-key')}|heir|zombie`));
  });

  test('another worker, another set and another namespace get nothing, and learn nothing', async () => {
    const run = await oneRange();
    const range = await run.claim(a, { worker: 'first' });
    for (const { body } of [
      await range.post('renew', { worker: 'other' }),
      await range.post('renew', {}, b),
    ]) {
      expect(body.code).toBe('not_owner');
      expect(body.detail).not.toMatch(/first|pod-a/);
    }
    const absent = (await call(`${a.url}/v1/runs/absent`)).body;
    const elsewhere = await context.newSet();
    const stranger = await elsewhere.addPod('pod-a');
    const foreign = await create({ set: 'other', evenRanges: 1 });
    await foreign.reaches('NoShardSet');
    const answers = [
      await range.post('renew', {}, stranger),
      await run.tryClaim(stranger),
      await foreign.tryClaim(a),
      await call(`${a.url}/v1/runs/${foreign.name}/ranges/0/renew`, { epoch: 0, operation: 'x' }),
    ];
    expect(answers.map(({ body }) => body)).toEqual(Array(4).fill(absent));
    expect((await call(`${a.url}/v1/runs`)).body.runs.map((each) => each.run)).toEqual([run.name]);
  });

  test('bad input changes nothing', async () => {
    const run = await oneRange();
    const range = await run.claim(a);
    await range.send('checkpoint', at('m'));
    const before = await run.range('0');
    const refusals = [
      ['checkpoint', at('l'), 'bad_cursor'],
      ['complete', at('y'), 'bad_cursor'],
      ['checkpoint', { cursor: { token: 'only' } }, 'bad_request'],
      ['checkpoint', { cursor: { key: '6D' } }, 'bad_request'],
      ['checkpoint', at('n', '\ud800'), 'bad_request'],
      ['checkpoint', at('n'.repeat(4097)), 'bad_request'],
      ['renew', { operation: '' }, 'bad_request'],
      ['park', { reason: 'Bored' }, 'bad_request'],
      ['split-residual', { at: hex('m') }, 'bad_split'],
      ['split-replace', { children: [span('b', 'm'), span('n', 'y')] }, 'bad_split'],
    ];
    for (const [kind, fields, code] of refusals) {
      expect(kind).toEqual(kind);
      expect(fields).toEqual(fields);
      expect(await range.send(kind, fields)).toEqual(code);
    }
    expect(await run.range('0')).toEqual(before);
  });

  test('a split into 256 shows whole while nobody can publish it, and through a crash of the publisher', async () => {
    const run = await create({ evenRanges: 1 });
    const range = await run.claim(a);
    await set.operators.pop().end('SIGTERM');
    const cut = (index) => (index % 256 === 0 ? '' : index.toString(16).padStart(2, '0'));
    const children = Array.from({ length: 256 }, (_, index) => ({ start: cut(index), end: cut(index + 1) }));
    const split = { operation: 'split', children, cursor: { key: '0180' } };
    const { children: ids } = await range.send('split-replace', split);
    const shown = async () =>
      (await shardset(`run ranges ${run.name} -o json`)).ranges.map(({ id, state }) => [id, state]);
    const whole = [['0', 'Split'], ...ids.map((id, index) => [id, index === 0 ? 'Done' : 'Active'])];
    expect(await shown()).toEqual(whole);
    expect((await run.ranges()).length).toBe(1);

    await startOperator();
    await until('a first child', async () => (await run.store.listRanges(run.name, [], 2)).length > 1);
    await set.operators.pop().end();
    expect(await shown()).toEqual(whole);
    await startOperator();
    await expect.poll(async () => (await run.range('0')).unpublished).toBeUndefined();
    expect((await run.ranges()).map(({ id }) => id).sort()).toEqual(['0', ...ids].sort());
    expect(await run.range(ids[1])).toMatchObject({ parent: '0', cursor: { key: '0180' } });
    expect((await range.send('split-replace', split)).children).toEqual(ids);
  });

  test('an idle worker gets the rest of a straggler, which keeps its lease', async () => {
    const run = await oneRange();
    const slow = await run.claim(a);
    await run.tryClaim(b, { askToSplit: true });
    expect((await slow.send('checkpoint', at('c'))).lease.splitWanted).toBe(true);
    const { children, lease } = await slow.send('split-residual', { at: hex('m') });
    expect(lease.splitWanted).toBe(false);
    expect(await run.claim(b)).toMatchObject({ id: children[0], ...span('m', 'y', 'mine') });
    expect(await slow.send('checkpoint', at('m'))).toBe('bad_cursor');
    expect((await slow.send('checkpoint', at('l'))).state).toBe('Active');
  });

  test('splits at the same time cannot pass maxRanges together', async () => {
    const run = await create({
      ranges: [...'aeim'].map((start) => ({ start, end: `${start}z` })),
      maxRanges: 6,
    });
    const ranges = [await run.claim(a), await run.claim(b), await run.claim(a), await run.claim(b)];
    const answers = await Promise.all(
      ranges.map((range) => range.send('split-residual', { at: `${range.start}61` })),
    );
    expect(answers.map((answer) => answer.state ?? answer).sort()).toEqual([
      'Active',
      'Active',
      'too_many_ranges',
      'too_many_ranges',
    ]);
    await expect
      .poll(() => run.status())
      .toSatisfy(({ ranges, reservations }) => ranges.total === 6 && !reservations);
  });

  test("a run waits for room under the namespace's cap", async () => {
    const big = await create({ evenRanges: 1, maxRanges: 700 });
    const range = await big.claim(a);
    const next = await create({ evenRanges: 1 });
    expect((await next.reaches('NamespaceFull')).message).toContain('leaves room for 300');
    await range.send('complete');
    await next.reaches('Working');
  });

  test('a range that keeps losing its workers is parked, and an unpark revives it', async () => {
    const run = await oneRange({ leaseSeconds: 2, maxRetries: 1 });
    const [, last] = [await run.claim(a), await run.claim(b)];
    expect(await run.reaches('RangesParked')).toMatchObject({
      phase: 'Active',
      message: expect.stringContaining('1 Poisoned'),
    });
    await expect(shardset(`run status ${run.name} --watch`)).rejects.toThrow();
    expect(await shardset(`run ranges ${run.name} --state parked`)).toMatch(/0 +Parked +b +y +2 +Poisoned/);
    await expect(shardset(`run unpark ${run.name} 0 7`)).rejects.toThrow('has no range 7');
    expect(await shardset(`run unpark ${run.name} --all`)).toBe('Range 0 is Active again.\n');
    expect((await run.range('0')).epoch).toBeGreaterThan(last.epoch);
    await (await run.claim(a)).send('complete');
    await run.reaches('AllRangesDone');
    await expect
      .poll(() => reasonsOf(run))
      .toEqual(expect.arrayContaining(['RangeParked', 'RangesParked', 'RangeUnparked']));
  });

  test('after a cancel nothing changes', async () => {
    const run = await create({ evenRanges: 3 });
    const [held, parked] = [await run.claim(a), await run.claim(a)];
    await parked.send('park', { reason: 'NotFound' });
    expect(await shardset(`run cancel ${run.name}`)).toBe(`Run ${run.name} is Cancelled.\n`);
    expect(await held.send('complete')).toBe('run_ended');
    expect((await run.tryClaim(b)).body.range).toBe(null);
    await expect(shardset(`run fail ${run.name}`)).rejects.toThrow('is Cancelled already');
    await expect(shardset(`run unpark ${run.name} ${parked.id}`)).rejects.toThrow('is Cancelled');
  });

  test('a run that is created again starts clean, and the old holder cannot touch it', async () => {
    const run = await oneRange();
    const old = await run.claim(a);
    await old.send('checkpoint', at('m'));
    await run.delete();
    await TestRun.create(set, { evenRanges: 1, maxRanges: 9 }, run.name);
    const fresh = await run.claim(a);
    expect(fresh.cursor).toBeUndefined();
    expect(fresh.end).toBe('');
    expect(await old.send('complete')).toBe('stale_epoch');
    await run.delete();
    await expect.poll(() => run.ranges()).toEqual([]);
  });

  test.each([
    ['deleted', (object) => set.client.delete(SHARD_RANGES, object)],
    [
      'of a later format',
      (object) => set.client.patch(SHARD_RANGES, object.metadata, { spec: { formatVersion: 2 } }),
    ],
  ])('a run with a range that is %s is never Done', async (_, damage) => {
    const run = await create({ evenRanges: 2 });
    await run.reaches('Working');
    await damage(await run.store.getRange(run.name, '0'));
    await (await run.claim(a)).send('complete');
    await expect
      .poll(() => run.status())
      .toMatchObject({ phase: 'Active', reason: 'RangesDamaged', ranges: { done: 1 } });
    expect(await shardset(`run fail ${run.name}`)).toContain('is Failed');
  });

  describe('the SDK', () => {
    function startWorker(pod, run, options) {
      const errors = [];
      const client = new ShardSetClient({ url: pod.url, onError: (error) => errors.push(error) });
      const worker = new RunWorker(client, { run: run.name, ...options });
      onTestFinished(() => worker.stop().then(() => client.close()));
      return { worker, errors, client };
    }

    test('retries inside the lease, from the last item before which all had finished', async () => {
      const run = await oneRange();
      const attempts = [];
      const work = async (range) => {
        attempts.push([range.epoch, range.cursor?.key.toString(), range.cursor?.token]);
        if (attempts.length > 2) return;
        const [first, , third] = ['d', 'e', 'f'].map((key) =>
          range.begin(key + 'x'.repeat(attempts.length), 'token'),
        );
        third();
        first();
        if (attempts.length === 1) throw new Error('try again');
      };
      const { worker, errors } = startWorker(a, run, { work });
      expect(await worker.finished).toMatchObject({ phase: 'Done' });
      const [[epoch]] = attempts;
      expect(attempts).toEqual([
        [epoch, undefined, undefined],
        [epoch, 'dx', 'token'],
        [epoch, 'dxx', 'token'],
      ]);
      expect(errors.map(({ message }) => message)).toEqual([
        'try again',
        expect.stringContaining('returned before 2 of its items'),
      ]);
    });

    test.each([
      [
        new PermanentFailure('PermissionDenied', 'no access'),
        { reason: 'PermissionDenied', detail: 'no access' },
        1,
      ],
      [new Error('again and again'), { reason: 'TooManyErrors' }, 3],
    ])('parks a range that throws %s', async (error, parked, times) => {
      const run = await oneRange();
      const { errors } = startWorker(a, run, {
        maxAttempts: 3,
        work: (range) => {
          range.advance('c');
          return Promise.reject(error);
        },
      });
      await run.reaches('RangesParked');
      expect(await run.range('0')).toEqual(expect.objectContaining({ parked, ...at('c') }));
      expect(errors.length).toEqual(times);
    });

    test('as a stale owner it writes nothing, and leaves the range Active', async () => {
      const run = await oneRange();
      let lost;
      const work = (range) => {
        ({ lost } = range);
        range.advance('c');
        throw new ShardSetError('stale_token', 'from the guard');
      };
      const { worker } = startWorker(a, run, { work });
      await until('the loss', () => lost?.aborted);
      await worker.stop();
      const { state, cursor, operations } = await run.range('0');
      expect(state).toBe('Active');
      expect(cursor).toBeUndefined();
      expect(operations.length).toBe(1);
    });

    test('a drain waits until the range is checkpointed and given back, and returning then does not complete it', async () => {
      const run = await oneRange({ leaseSeconds: 4 });
      const drained = await set.addPod('pod-c');
      const work = async (range) => {
        await whenAborted(range.signal);
        range.advance('k');
      };
      const { client } = startWorker(drained, run, { work });
      await until('the claim', async () => (await run.ranges())[0]?.holder);
      await client.drain();
      const { state, holder, cursor, retries } = await run.range('0');
      expect(state).toBe('Active');
      expect(holder).toBeUndefined();
      expect(cursor).toEqual({ key: hex('k') });
      expect(retries).toBe(0);
      expect((await run.tryClaim(drained)).body).toMatchObject({ range: null, lease: { draining: true } });
      await drained.terminate();
    });
  });
}
