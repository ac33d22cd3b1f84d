import { afterEach, beforeAll, describe, expect, test } from 'vitest';
import { expectedAndGot, isTooLarge } from '../support/differential/allowed.js';
import { FILE_NAMES, SIZE_BORDERS, times } from '../support/differential/contents.js';
import { without } from '../support/differential/fields.js';
import { conversation } from '../support/differential/generator.js';
import { differences, summaryOf, traitsOf } from '../support/differential/report.js';
import { startWays } from '../support/differential/ways.js';
import { startEmbedded } from '../support/embedded.js';
import { useControlPlane } from '../support/test-set.js';

// Generated calls go to one app directly, and through sidecars in every way. support/differential/allowed.ts
// lists how the outcomes may differ. DIFFERENTIAL_SEEDS=2000 runs more seeds, and DIFFERENTIAL_SEED=7 only one.

const DEFAULT_SEEDS = 80;
const QUICK_SEEDS = 30;
const { DIFFERENTIAL_SEED, DIFFERENTIAL_SEEDS = DEFAULT_SEEDS } = process.env;
const seedsUpTo = (count) => times(count, (index) => index + 1);
const isChosen = DIFFERENTIAL_SEED !== undefined || DIFFERENTIAL_SEEDS !== DEFAULT_SEEDS;
const seeds = DIFFERENTIAL_SEED ? [Number(DIFFERENTIAL_SEED)] : seedsUpTo(Number(DIFFERENTIAL_SEEDS));

const context = useControlPlane(startEmbedded);
let ways;
beforeAll(async () => void (ways = await startWays(context)));
afterEach(() => [ways.direct, ...ways.routed].forEach(({ caller }) => caller.close()));

/** Guards the comparison against a harness that loses on both sides what it should compare. */
function expectAsScripted({ request, answer }, direct) {
  expect(direct.hung).toBeUndefined();
  if (request.cut || request.flaw) return;
  expect(direct.saw).toMatchObject([{ method: request.method, target: request.target }]);
  if (answer.early !== 'and closes') expect(direct.saw[0].body.equals(request.body)).toBe(true);
  if (answer.flaw) return;
  expect(direct.answer?.isComplete).toBe(answer.cut?.part === 'head' ? undefined : !answer.cut);
}

async function differencesOf(exchange, way, direct) {
  const first = await way.call(exchange);
  const found = differences(...expectedAndGot(exchange, way, direct, first));
  const { request, answer } = exchange;
  const hasResponse = [request, answer].every(({ cut, flaw }) => !cut && !flaw) && !isTooLarge(exchange, way);
  if (way.kind !== 'idempotent' || !hasResponse || first.hung) return found;
  const repeat = await way.call(exchange, first.idempotencyKey);
  return [...found, ...differences(...expectedAndGot(exchange, way, direct, repeat, true), ['repeat'])];
}

/** The ways go at the same time, so that their calls share the sidecars' connections. */
async function disagreementsIn(exchanges) {
  const report = [];
  for (const [index, exchange] of exchanges.entries()) {
    const direct = await ways.direct.call(exchange);
    expectAsScripted(exchange, direct);
    const found = await Promise.all(ways.routed.map((way) => differencesOf(exchange, way, direct)));
    if (found.flat().length > 0) report.push(`exchange ${index}: ${summaryOf(exchange)}`);
    for (const line of new Set(found.flat())) {
      const names = ways.routed.filter((_, at) => found[at].includes(line)).map(({ name }) => name);
      report.push(`  ${line} [${names.length === found.length ? 'every way' : names.join(' ')}]`);
    }
  }
  return report.join('\n');
}

function plainExchange(request, answer) {
  const message = { version: '1.1', body: Buffer.from('body'), trailers: [], split: 'whole', seed: 1 };
  return {
    key: 'k',
    request: { ...message, method: 'POST', target: '/a?b', ...request },
    answer: { ...message, status: 200, reason: 'Fine', interims: [], ...answer },
  };
}

for (const seed of seeds) {
  const tags = isChosen || seed <= QUICK_SEEDS ? [] : ['long'];
  test(`a routed call gets what a direct one does: seed ${seed}`, { tags }, async () => {
    expect(await disagreementsIn(conversation(seed))).toBe('');
  });
}

test.each(FILE_NAMES)('a file name behind Content-Length keeps its bytes (%#)', async (name) => {
  const headers = [
    ['Content-Length', '4'],
    ['Content-Disposition', `attachment; filename="${name}"`],
  ];
  const download = { framing: 'length', headers };
  expect(await disagreementsIn([plainExchange(download, download)])).toBe('');
});

describe('the comparison', () => {
  const headers = [
    ['Host', 'app.test'],
    ['X-A', 'caf\xe9'],
    ['X-B', '2'],
    ['Transfer-Encoding', 'chunked'],
  ];
  const message = { framing: 'chunked', headers, trailers: [['X-Sum', '7']] };
  const interims = [{ status: 103, reason: 'Early Hints', headers: [['Link', '</a>']] }];
  const exchange = plainExchange(message, { ...message, interims });

  /** The lines that a change to a real routed call adds to the report. */
  async function noticed(change) {
    const [way] = ways.routed;
    const [direct, routed] = [await ways.direct.call(exchange), await way.call(exchange)];
    const compare = () => differences(...expectedAndGot(exchange, way, direct, routed));
    expect(compare()).toEqual([]);
    change(routed);
    return compare().map((line) => line.split(':')[0]);
  }

  const edit = (change) => (each) => (each.headers = change(each.headers));
  describe.each([
    ['request', ({ saw }) => saw[0]],
    ['answer', ({ answer }) => answer],
  ])('notices in the %s', (side, messageOf) => {
    test.each([
      [
        'names in lower case',
        'headers',
        edit((all) => all.map(([name, value]) => [name.toLowerCase(), value])),
      ],
      ['another order', 'headers', edit((all) => all.toReversed())],
      ['a lost header', 'headers', edit((all) => without(all, 'x-b'))],
      [
        'a value in UTF-8',
        'headers',
        ({ headers }) => (headers.find(([name]) => name === 'X-A')[1] = 'caf\xc3\xa9'),
      ],
      ['an added Date', 'headers', ({ headers }) => headers.push(['Date', 'today'])],
      ["a hop's header", 'headers', ({ headers }) => headers.push(['Proxy-Authorization', 'x'])],
      ['a forged header', 'headers', ({ headers }) => headers.push(['Shardset-Shard', 'forged'])],
      ['a changed byte', 'body', ({ body }) => body[0]++],
      ['a short body', 'body', (each) => (each.body = each.body.subarray(0, -1))],
      ['lost trailers', 'trailers', (each) => (each.trailers = [])],
      ['a missing end', 'isComplete', (each) => (each.isComplete = false)],
      ['another first line', 'start', (each) => Object.assign(each, { target: '/a', reason: 'OK' })],
    ])('%s', async (_, part, change) => {
      expect(await noticed((routed) => change(messageOf(routed)))).toEqual([`${side}.${part}`]);
    });
  });

  test.each([
    ['a lost interim answer', 'interims', ({ interims }) => interims.pop()],
    ['a call that ran twice', 'calls', ({ saw }) => saw.push(saw[0])],
    ['a lost answer', 'answer', (routed) => delete routed.answer],
  ])('notices %s', async (_, part, change) => expect(await noticed(change)).toEqual([part]));
});

test('the default seeds hold every kind of message', () => {
  const exchanges = seedsUpTo(DEFAULT_SEEDS).flatMap(conversation);
  const common = [
    'HTTP/1.0',
    'framing length',
    'framing chunked',
    'trailers',
    'read slowly',
    'cut in the head',
    'cut in the body',
  ];
  for (const [side, own] of Object.entries({
    request: ['framing none', 'waits for 100', 'does not wait for 100'],
    answer: ['framing close', 'interim 102', 'interim 103', 'early and closes', 'early and reads on'],
  })) {
    const messages = exchanges.map((exchange) => exchange[side]);
    expect(messages.flatMap(traitsOf)).toEqual(expect.arrayContaining([...common, ...own]));
    expect(messages.map(({ body }) => body.length)).toEqual(expect.arrayContaining([0, ...SIZE_BORDERS]));
    expect(messages.some(({ flaw }) => flaw)).toBe(true);
  }
});

test('no request reaches the app after its call has ended, and no sidecar fails', () => {
  expect(ways.app.strays).toEqual([]);
  for (const { sidecar } of ways.pods) {
    expect(sidecar.alive).toBe(true);
    expect(sidecar.stderr).toBe('');
  }
});
