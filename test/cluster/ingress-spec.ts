import fc from 'fast-check';
import { beforeAll, describe, expect, test } from 'vitest';
import { FormatError } from '../../core/errors.js';
import { MAX_INGRESS_RULES, MAX_INGRESS_RULE_LENGTH } from '../../core/limits.js';
import { KEY_SOURCES } from '../../core/resource/ingress-spec.js';
import { parseSpec } from '../../core/resource/spec.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { hasStatus } from '../../kube/transport.js';

const ROOM = { query: 'room' };
const ISSUED = { cookie: 'session', issuedByApp: true };
const LONGEST = {
  path: '/{key}'.padEnd(MAX_INGRESS_RULE_LENGTH, '/a'),
  query: 'a'.repeat(MAX_INGRESS_RULE_LENGTH),
  header: 'a'.repeat(MAX_INGRESS_RULE_LENGTH),
  cookie: 'a'.repeat(MAX_INGRESS_RULE_LENGTH),
  host: '{key}.'.padEnd(MAX_INGRESS_RULE_LENGTH, 'a'),
};

const GOOD_TEXTS = {
  path: ['/{key}', '/rooms/{key}', '/*/{key}/ws', '/.well-known/v1.2/@me/{key}'],
  query: ['room', 'filter[room]', 'a.b'],
  header: ['X-Tenant', 'x_tenant', 'Authorization', 'shardsets', 'x-binary', 'tenant'],
  cookie: ['session', '__Host-id', 'connect.sid'],
  host: ['{key}.example.com', 'api.{key}.*.Example.com', '{key}.localhost'],
};

/** The source, the words of the refusal, and texts that get it. */
const BAD_TEXTS = [
  ['path', 'path must be whole segments', ['', '/', '/rooms', 'rooms/{key}', '/{key}/{key}', '/room-{key}']],
  ['path', 'path must be whole segments', ['/{key}/', '//{key}', '/../{key}', '/a%2Fb/{key}', '/a*/{key}']],
  ['path', 'path must be whole segments', ['/{id}', '/{key}?a', '/a;b/{key}', '/zoë/{key}', '/{key}\n']],
  ['query', 'query must be the name of a parameter', ['', 'a b', 'a=b', 'a&b', 'a%20', 'zoë']],
  ['header', 'header must be the name of a header', ['', 'X Tenant', 'X-Tenant:', ':authority']],
  ['header', 'header cannot be', ['Shardset-Key', 'shardset_key', 'SHARDSET.KEY', 'Connection', 'id-bin']],
  ['cookie', 'cookie must be the name of a cookie', ['', 'a=b', 'a;b', 'a b']],
  ['host', 'host must be whole labels', ['', '{key}', 'example.com', 'example.{key}', 'a-{key}.com']],
  ['host', 'host must be whole labels', ['{key}.com:80', '{key}.com.', '{key}.{key}.com', '{key}..com']],
].flatMap(([source, words, texts]) => texts.map((text) => [source, text, words]));

/** With the pieces on which regular expression engines differ: line ends, and letters that fold to ASCII. */
const ODD_PIECES = [
  '\n',
  '\r',
  '\0',
  '\u2028',
  '\u017f',
  '\u212a',
  'é',
  '😀',
  ' ',
  '%2F',
  '\\',
  "'",
  '{',
  '}',
];
const WORDS = ['a', 'Rooms', '*', '.', '..', '.a', '-', '_', '{key}', 'shardset', 'TE', 'keep-alive', '-BIN'];

function textsOf(source) {
  const piece = fc.oneof(
    { weight: 8, arbitrary: fc.constantFrom(...WORDS) },
    fc.constantFrom(...ODD_PIECES),
    fc.string({ maxLength: 1 }),
  );
  const part = fc.array(piece, { minLength: 1, maxLength: 2 }).map((pieces) => pieces.join(''));
  const parts = fc.array(part, { maxLength: 2 });
  const around = fc.tuple(parts, parts).map(([before, after]) => [...before, '{key}', ...after]);
  if (source === 'path') return around.map((segments) => `/${segments.join('/')}`);
  return source === 'host' ? around.map((labels) => labels.join('.')) : part;
}

/** The CRD's CEL rules and `parseSpec` check spec.ingress apart, and each must take exactly what the other does. */
export function ingressSpecSuite(context) {
  describe('spec.ingress', () => {
    let set;
    let count = 0;
    beforeAll(async () => void (set = await context.sharedSet()));

    /** Gives each one's refusal, or nothing for one that takes it. */
    async function refusalsOf(ingress, spec = {}) {
      const manifest = {
        ...set.manifest({ ingress, ...spec }),
        metadata: { namespace: set.namespace, name: `set-${count++}` },
      };
      const refusals = {};
      const stored = await set.client.save(SHARD_SETS, manifest).catch((error) => {
        if (!hasStatus(error, 422)) throw error;
        refusals.server = error.message;
      });
      let parsed;
      try {
        parsed = parseSpec(manifest.spec);
      } catch (error) {
        if (!(error instanceof FormatError)) throw error;
        refusals.parser = error.message;
      }
      if (stored && parsed) expect(stored.spec).toEqual(parsed);
      return refusals;
    }

    /** Gives whether they took the rule. */
    async function expectAgreement(rule) {
      const { server, parser } = await refusalsOf({ keyFrom: [rule] });
      expect(server === undefined, `${JSON.stringify(rule)}: ${server ?? parser}`).toBe(parser === undefined);
      return server === undefined;
    }

    test.each([
      ...KEY_SOURCES.map((source) => ({ keyFrom: GOOD_TEXTS[source].map((text) => ({ [source]: text })) })),
      { keyFrom: [ROOM], withoutKey: 'Refuse', drainSeconds: 0, allowSdkPaths: true },
      { keyFrom: [ROOM], withoutKey: 'Local', drainSeconds: 3600, allowSdkPaths: false },
      { keyFrom: [ROOM, ISSUED, { header: 'Mcp-Session-Id', issuedByApp: true }] },
      { keyFrom: [{ ...ROOM, issuedByApp: false }], withoutKey: 'Refuse' },
    ])('%j is taken', async (ingress) => {
      expect(await refusalsOf(ingress)).toEqual({});
    });

    test.each(KEY_SOURCES)('the most and longest %s rules fit the cost limit of CEL', async (source) => {
      const keyFrom = Array(MAX_INGRESS_RULES).fill({ [source]: LONGEST[source] });
      expect(await refusalsOf({ keyFrom })).toEqual({});
    });

    test.each(BAD_TEXTS)('the %s %j is refused', async (source, text, words) => {
      const { server, parser } = await refusalsOf({ keyFrom: [ROOM, { [source]: text }] });
      expect(server).toContain(`spec.ingress.keyFrom[1].${source}`);
      expect(server).toContain(words);
      expect(parser).toContain(`spec.ingress.keyFrom.1: ${words}`);
    });

    test.each([
      ['no keyFrom', { keyFrom: undefined }, 'keyFrom: Required value'],
      ['no rule', { keyFrom: [] }, 'keyFrom in body should have at least 1 items'],
      ['too many rules', { keyFrom: Array(MAX_INGRESS_RULES + 1).fill(ROOM) }, 'keyFrom: Too many'],
      ['an empty rule', { keyFrom: [{}] }, 'a rule has exactly one of path, query'],
      ['two sources in a rule', { keyFrom: [{ ...ROOM, cookie: 'a' }] }, 'a rule has exactly one of'],
      ['an unknown source', { keyFrom: [{ body: 'room' }] }, 'a rule has exactly one of'],
      ['a rule that is a string', { keyFrom: ['/{key}'] }, 'keyFrom[0] in body must be of type object'],
      ['a name that is a number', { keyFrom: [{ query: 1 }] }, 'query in body must be of type string'],
      ['a long rule', { keyFrom: [{ query: `${LONGEST.query}a` }] }, 'keyFrom[0].query: Too long'],
      ['an unknown withoutKey', { withoutKey: 'local' }, 'supported values: "Local", "Refuse"'],
      ['a negative drain', { drainSeconds: -1 }, 'drainSeconds in body should be greater than or equal to 0'],
      ['a long drain', { drainSeconds: 3601 }, 'drainSeconds in body should be less than or equal to 3600'],
      ['part of a second', { drainSeconds: 0.5 }, 'drainSeconds in body must be of type integer'],
      ['an issued query', { keyFrom: [{ ...ROOM, issuedByApp: true }] }, 'only for a header or a cookie'],
      ['issued ids and Refuse', { keyFrom: [ISSUED], withoutKey: 'Refuse' }, 'needs withoutKey: Local'],
      ['a word for a boolean', { allowSdkPaths: 'yes' }, 'allowSdkPaths in body must be of type boolean'],
    ])('%s is refused', async (_, fields, words) => {
      expect(await refusalsOf({ keyFrom: [ROOM], ...fields })).toEqual({
        server: expect.stringContaining(words),
        parser: expect.stringContaining('ingress'),
      });
    });

    test('a shareable set may have a door, but no issued ids', async () => {
      const refusal = expect.stringContaining('issuedByApp needs one owner for each key');
      expect(await refusalsOf({ keyFrom: [ROOM] }, { shareable: true })).toEqual({});
      expect(await refusalsOf({ keyFrom: [ISSUED] }, { shareable: true })).toEqual({
        server: refusal,
        parser: refusal,
      });
    });

    test.each(KEY_SOURCES)('both read each ASCII character in a %s alike', async (source) => {
      const pattern = { path: '/_/{key}', host: '{key}._' }[source] ?? '_';
      const outcomes = new Set();
      for (let code = 0; code < 128; code++) {
        const text = pattern.replace('_', () => String.fromCharCode(code));
        outcomes.add(await expectAgreement({ [source]: text }));
      }
      expect(outcomes).toEqual(new Set([true, false]));
    });

    test.each(KEY_SOURCES)('both take the same generated %s rules', async (source) => {
      const outcomes = new Set();
      await fc.assert(
        fc.asyncProperty(textsOf(source), async (text) => {
          outcomes.add(await expectAgreement({ [source]: text }));
        }),
        { numRuns: Number(process.env.FUZZ_RUNS ?? 200) },
      );
      expect(outcomes).toEqual(new Set([true, false]));
    });
  });
}
