import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { FormatError } from '../../../core/errors.js';
import { plainAccess } from '../../../kube/access.js';
import { KubeClient } from '../../../kube/client.js';
import { Informer } from '../../../kube/informer.js';
import { LEASES } from '../../../kube/resources.js';
import { ApiError } from '../../../kube/transport.js';
import { createLogger } from '../../../runtime/log.js';
import { serveHttp } from '../../support/fault-proxy.js';
import { Scope } from '../../support/processes.js';

const scope = new Scope();
let client, answer;

beforeAll(async () => {
  const { url } = await serveHttp(scope, (request, response) => answer(response, request.url));
  client = new KubeClient(plainAccess(url));
  scope.defer(() => client.close());
});
afterAll(() => scope.close());

const object = fc.record(
  {
    metadata: fc.record({
      namespace: fc.constant('ns'),
      name: fc.constantFrom('a', 'b', 'c'),
      uid: fc.constantFrom('u', 'v'),
      resourceVersion: fc.constant('1'),
    }),
    spec: fc.record({ holderIdentity: fc.string({ unit: 'grapheme' }) }),
  },
  { noNullPrototype: true },
);
const notText = fc.constantFrom(undefined, null, '', 7, {}, ['a']);
const badObject = fc.oneof(
  fc.constantFrom(null, 'text', 7, [], {}, { metadata: null }),
  fc
    .tuple(object, fc.constantFrom('name', 'namespace', 'uid', 'resourceVersion'), notText)
    .map(([{ metadata }, field, value]) => ({ metadata: { ...metadata, [field]: value } })),
);
const change = fc.constantFrom('ADDED', 'MODIFIED', 'DELETED');
const bookmark = fc.constant({ type: 'BOOKMARK', object: { metadata: { resourceVersion: '1' } } });
const events = fc.array(fc.oneof(fc.record({ type: change, object }), bookmark), { maxLength: 6 });
const badLine = fc.oneof(
  fc.string().map((text) => `<${text}`),
  fc
    .oneof(
      fc.jsonValue({ maxDepth: 1 }),
      fc.constant(null),
      fc.record({ type: change, object: badObject }),
      fc.record({ type: fc.oneof(notText, fc.constantFrom('added', 'SYNC')), object }),
      fc.record({ type: fc.constantFrom('ERROR', 'BOOKMARK'), object: notText }),
    )
    .map((value) => JSON.stringify(value)),
);
const page = (items, metadata = {}) => ({ metadata: { resourceVersion: '1', ...metadata }, items });
const badPage = fc.oneof(
  fc.constantFrom(null, [], { items: [] }, page([], { continue: 7 })),
  fc.constantFrom(undefined, null, 'text', {}).map((items) => page(items)),
  fc.tuple(object, badObject).map((items) => page(items)),
);
const sizes = fc.array(fc.integer({ min: 1, max: 200 }));
const linesOf = (values) => values.map((value) => `${JSON.stringify(value)}\n`).join('');

/** Each chunk is flushed before the next is written, so that they arrive apart. */
async function stream(response, text, chunkSizes) {
  let bytes = Buffer.from(text);
  for (const size of chunkSizes) {
    await new Promise((resolve) => response.write(bytes.subarray(0, size), () => setImmediate(resolve)));
    bytes = bytes.subarray(size);
  }
  response.end(bytes);
}

test('a watch yields exactly the events before the first bad line, and then fails', async () => {
  await fc.assert(
    fc.asyncProperty(events, fc.option(badLine), events, sizes, async (before, bad, after, chunkSizes) => {
      const text = linesOf(before) + (bad === null ? '' : `${bad}\n${linesOf(after)}`);
      answer = (response) => stream(response, text, chunkSizes);
      const seen = [];
      const error = await client
        .watch(LEASES, {}, { resourceVersion: '1', timeoutSeconds: 60 }, (event) => seen.push(event))
        .catch((thrown) => thrown);
      expect(seen).toEqual(before);
      expect(error).toEqual(bad === null ? undefined : expect.any(FormatError));
    }),
  );
});

test('a list is returned whole, or fails', async () => {
  const goodPage = fc.array(object).map((items) => page(items));
  await fc.assert(
    fc.asyncProperty(goodPage, badPage, async (good, bad) => {
      answer = (response) => response.end(JSON.stringify(good));
      expect(await client.list(LEASES, {})).toEqual(good);
      answer = (response) => response.end(JSON.stringify(bad));
      await expect(client.list(LEASES, {})).rejects.toThrow(FormatError);
    }),
  );
});

test('an answer that is no object, review or status fails with its cause', async () => {
  const texts = fc.oneof(
    badLine,
    fc.constant(''),
    notText.map((message) => JSON.stringify({ message })),
  );
  await fc.assert(
    fc.asyncProperty(texts, async (text) => {
      answer = (response) => response.end(text);
      await expect(client.get(LEASES, { namespace: 'ns', name: 'a' })).rejects.toThrow(FormatError);
      await expect(client.ask('/review', {})).rejects.toThrow(FormatError);
      answer = (response) => response.writeHead(500).end(text);
      await expect(client.list(LEASES, {})).rejects.toThrow(ApiError);
    }),
    { numRuns: 50 },
  );
});

test("after a bad line and a bad list, an informer's cache holds exactly what came before them", async () => {
  await fc.assert(
    fc.asyncProperty(events, badLine, events, badPage, async (unnumbered, bad, after, brokenPage) => {
      const expected = new Map();
      const before = unnumbered.map(({ type, object: { metadata, spec } }, index) => {
        const numbered = { metadata: { ...metadata, resourceVersion: `${index + 2}` }, spec };
        if (type === 'DELETED') expected.delete(metadata.name);
        else if (type !== 'BOOKMARK') expected.set(metadata.name, numbered);
        return { type, object: numbered };
      });
      const pages = [page([]), brokenPage];
      answer = (response, url) =>
        response.end(
          url.includes('watch=true')
            ? `${linesOf(before)}${bad}\n${linesOf(after)}`
            : JSON.stringify(pages.shift()),
        );

      const [stop, faults] = [new AbortController(), []];
      const informer = new Informer({
        client,
        log: createLogger('test', 'silent'),
        resource: LEASES,
        scope: {},
        keep: (kept) => kept,
        onChange: () => undefined,
        onBroken: () => faults.push(informer.lastError) === 2 && stop.abort(),
      });
      await informer.run(stop.signal);
      expect(new Map(informer.all().map((kept) => [kept.metadata.name, kept]))).toEqual(expected);
      expect(faults).toEqual(Array(2).fill(expect.stringContaining('the answer from the API server')));
      expect(informer.synced).toBe(false);
    }),
    { numRuns: 20 },
  );
});
