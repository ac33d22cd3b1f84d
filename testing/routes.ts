// The part of the sidecar's API that the test pod has.
import { randomUUID } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { messageOf, Problem } from '../core/errors.js';
import { formatToken } from '../core/fence/token.js';
import { BodyStream } from '../core/http/body-stream.js';
import { HEADER } from '../core/http/headers.js';
import { MAX_VALUE_BYTES } from '../core/limits.js';
import type { Grant } from '../core/member/grant.js';
import { shardOfKey } from '../core/resource/assignments.js';
import { percentDecoded, splitTarget } from '../core/routing/paths.js';
import { ownResponse, problemResponse, type HttpResponse } from '../sidecar/transport/messages.js';
import { WholeRequest } from '../sidecar/transport/whole-request.js';
import type { TestDelivery } from './delivery.js';
import type { TestGrants } from './grants.js';
import { callFor, TEST_SET, type TestStateParts } from './state.js';

const OWNER = { pod: 'test-0', address: '127.0.0.1:0' };

export interface RouteParts {
  spec: TestStateParts['spec'];
  grants: TestGrants;
  delivery: TestDelivery;
}

interface Fields {
  key: string;
  shard?: number;
  client: string;
  shards: Grant[];
}

function newKey(parts: RouteParts): { key: string; shard: number } {
  const key = randomUUID();
  return { key, shard: shardOfKey(parts, key) };
}

/** Returns nothing for a route that the kit lacks. */
function answer(
  parts: RouteParts,
  route: string,
  query: URLSearchParams,
  fields: Fields,
): object | undefined {
  const { spec, grants } = parts;
  const [, holdId = '', renews] = /^\w+ \/v1\/holds\/([\w-]+)(\/renew)?$/.exec(route) ?? [];
  if (holdId) return renews ? grants.renewHold(holdId) : { lasted: grants.endHold(holdId) };
  switch (route) {
    case 'GET /v1/assignments': {
      const member = {
        ...OWNER,
        state: 'Active',
        shards: grants.open.map(({ shard }) => shard),
        releasing: [],
      };
      return { set: TEST_SET, ...spec, ordered: false, members: [member], unassigned: [] };
    }
    case 'GET /v1/locate': {
      const shard = shardOfKey(parts, query.get('key') ?? '');
      const epoch = grants.has(shard) ? grants.stamp(shard).epoch : null;
      return { shard, owner: OWNER, epoch, local: grants.isOpen(shard) };
    }
    case 'POST /v1/fence/token': {
      const shard = fields.shard ?? shardOfKey(parts, fields.key);
      const stamp = grants.stamp(shard);
      return { token: formatToken({ set: TEST_SET, shard, ...stamp }), shard, ...stamp };
    }
    case 'POST /v1/keys':
      return newKey(parts);
    case 'POST /v1/holds':
      return grants.takeHold(shardOfKey(parts, fields.key));
    case 'POST /v1/idle':
    case 'POST /v1/released':
      grants.noteAnswer(fields.client, fields.shards);
      return {};
    case 'POST /v1/load':
      return { ignored: 0 };
    default:
      return undefined;
  }
}

async function respondTo(
  parts: RouteParts,
  incoming: IncomingMessage,
  { pathname, searchParams }: URL,
): Promise<HttpResponse> {
  const { delivery } = parts;
  const { method = '', url = '', rawHeaders } = incoming;
  const body = await buffer(incoming);
  const request = new WholeRequest(method, url, rawHeaders, body);
  if (request.header(HEADER.set) !== undefined)
    throw new Problem('unknown_set', 'a test pod has only one set');
  request.isFromIngress = request.header(HEADER.ingress) !== undefined;
  const [, kind, target = ''] = /^\/v1\/(route|member|state|alarms)\/(.*)/.exec(url) ?? [];
  const { segment, path } = splitTarget(target);
  if (kind === 'route')
    return delivery.routed({ text: percentDecoded('key', segment) }, callFor(request, 'route', path));
  if (kind === 'member') return delivery.toMember(callFor(request, 'member', path));
  if (kind && body.length > MAX_VALUE_BYTES)
    throw new Problem('too_large', `a value takes at most ${MAX_VALUE_BYTES} bytes`);
  if (kind) return delivery.state.serve(callFor(request, 'state', url));

  const route = `${method} ${pathname}`;
  const isKnown = !/^\/v1\/(guarded|broadcast)\//.test(pathname);
  const json = isKnown && answer(parts, route, searchParams, JSON.parse(body.toString() || '{}') as Fields);
  if (!json) throw new Problem('not_found', `a test pod does not have ${route}`);
  return ownResponse(200, ['Content-Type', 'application/json'], Buffer.from(JSON.stringify(json)));
}

export function writeResponse(outgoing: ServerResponse, { status, headers, body }: HttpResponse): void {
  outgoing.writeHead(status, headers);
  if (!(body instanceof BodyStream)) return void outgoing.end(body);
  outgoing.on('close', () => body.cancel()).flushHeaders();
  if (outgoing.destroyed) return body.cancel();
  body.pipeTo({
    write: (chunk) => outgoing.write(chunk) || !outgoing.destroyed,
    end: () => outgoing.end(),
    fail: () => outgoing.destroy(),
  });
}

export async function serveTestApi(
  parts: RouteParts,
  incoming: IncomingMessage,
  outgoing: ServerResponse,
): Promise<void> {
  const url = new URL(incoming.url ?? '', 'http://sidecar');
  if (incoming.url?.startsWith('/v1/events'))
    return parts.grants.attach(url.searchParams.get('client') ?? '', outgoing);
  const response = await respondTo(parts, incoming, url).catch((error: unknown) =>
    problemResponse(error instanceof Problem ? error : new Problem('internal', messageOf(error))),
  );
  writeResponse(outgoing, response);
}
