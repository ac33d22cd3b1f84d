// How the SDK turns bytes into text, against a stand-in for its sidecar.
import { describe, expect, onTestFinished, test } from 'vitest';
import { Entities, ShardSetClient } from '../../client/index.js';
import { STATE_TYPE } from '../../client/transfer/format.js';
import { HEADER } from '../../core/http/headers.js';
import { serveHttp } from '../support/fault-proxy.js';
import { Scope } from '../support/processes.js';

const BOM = '\ufeff';
/** In Latin-1, é is one byte, which is not UTF-8. */
const latin1 = (text) => Buffer.from(text, 'latin1');

/** The sidecar answers each path that begins with `prefix` with `body`, and no other. */
async function start(prefix = '/v1/route', body = '') {
  const [scope, errors] = [new Scope(), []];
  onTestFinished(() => scope.close());
  const { url } = await serveHttp(scope, (request, response) =>
    request.url.startsWith(prefix) ? response.end(body) : response.destroy(),
  );
  const client = new ShardSetClient({ url, onError: (error) => errors.push(error.message) });
  scope.defer(() => client.close());
  const entities = new Entities(client, { type: 't', initial: () => ({}), receive: () => null });
  const serve = async (method, headers, bytes) => {
    const request = new Request(`${url}${entities.path}`, { method, headers, body: bytes });
    const response = await entities.fetch(request);
    return { status: response.status, text: await response.text() };
  };
  return { client, entities, errors, serve };
}

const NOT_UTF8 = { status: 400, text: expect.stringContaining('not UTF-8') };
const BATCH = { [HEADER.member]: 'a' };
const TRANSFER = {
  [HEADER.transfer]: 'put',
  [HEADER.shard]: '0',
  [HEADER.epoch]: '1',
  'content-type': STATE_TYPE,
};
const movedState = (key) => `{"type":"t"}\n{"key":"${key}","state":"1","ageMs":0}\n{"end":2}\n`;

describe('bytes that are not UTF-8 are an error', () => {
  test('in a message', async () => {
    const { serve } = await start();
    const routed = { [HEADER.key]: 'k', [HEADER.token]: 'v1:ns/s:0:1:1' };
    expect(await serve('POST', routed, latin1('"é"'))).toEqual(NOT_UTF8);
  });

  test('in a batch', async () => {
    const { serve } = await start();
    expect(await serve('POST', BATCH, latin1('{"id":"b","messages":[["é","1",null,""]]}'))).toEqual(NOT_UTF8);
  });

  test('in moved state', async () => {
    const { serve } = await start();
    expect(await serve('PUT', TRANSFER, latin1(movedState('é')))).toEqual(NOT_UTF8);
  });

  test('in a reply', async () => {
    const { entities } = await start('/v1/route', latin1('"é"'));
    await expect(entities.ask('k', 1)).rejects.toThrow('not UTF-8');
  });

  test("in an app's answer, whose bytes can still be had", async () => {
    const { client } = await start('/v1/route', latin1('é'));
    const answer = await client.send('k', '/');
    expect(() => answer.text()).toThrow('not UTF-8');
    expect(answer.body).toEqual(latin1('é'));
  });

  test('in an event', async () => {
    const { errors } = await start('/v1/events', latin1('event: é\n'));
    await expect.poll(() => errors).toContainEqual(expect.stringContaining('not UTF-8'));
  });
});

test('a body that was read as an ArrayBuffer is taken as bytes', async () => {
  const { entities } = await start();
  const request = new Request(`http://app${entities.path}`, {
    method: 'POST',
    headers: { ...BATCH, 'content-type': 'application/json' },
    body: '{"id":"b","messages":[["k","1",null,""]]}',
  });
  const response = await entities.fetch(request, await request.arrayBuffer());
  expect(await response.text()).toBe('{"index":0}\n');
});

describe('a leading byte-order mark still reads', () => {
  test('in a batch', async () => {
    const { serve } = await start();
    const response = await serve('POST', BATCH, `${BOM}{"id":"b","messages":[["k","1",null,""]]}`);
    expect(response).toEqual({ status: 200, text: '{"index":0}\n' });
  });

  test('in moved state', async () => {
    const { serve } = await start();
    expect(await serve('PUT', TRANSFER, BOM + movedState('k'))).toEqual({ status: 200, text: '' });
  });

  test('in a reply, and one within its text is kept', async () => {
    const { entities } = await start('/v1/route', `${BOM}"${BOM}é"`);
    expect(await entities.ask('k', 1)).toBe(`${BOM}é`);
  });
});
