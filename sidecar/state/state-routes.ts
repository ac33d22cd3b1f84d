// The routes under /v1/state and /v1/alarms, for a request that has been found to be this pod's to serve.
import { createHash } from 'node:crypto';
import { schedule, unschedule, type AlarmTrace } from '../../core/alarms/alarms.js';
import { Problem } from '../../core/errors.js';
import type { RawHeaders } from '../../core/http/headers.js';
import { MAX_CONTENT_TYPE_BYTES } from '../../core/limits.js';
import { describeAlarm, parseAlarmRequest } from '../../core/state/alarm-calls.js';
import { parseNameQuery, type StateAction, type StateTarget } from '../../core/state/requests.js';
import { compareNames, matchesEtag, type Preconditions, type Value } from '../../core/state/values.js';
import { nextCronTime } from '../../store/alarms/cron.js';
import { ownResponse, problemResponse, type HttpResponse } from '../transport/messages.js';
import type { KeyAccess } from './key-access.js';

const ETAG_LENGTH = 22;

export interface StateRequest extends StateTarget {
  access: KeyAccess;
  body: Buffer;
  header: (lowerCaseName: string) => string | undefined;
  trace: AlarmTrace;
  /** The database's time. */
  now: () => number;
}

function json(value: object, headers: RawHeaders = []): HttpResponse {
  return ownResponse(
    200,
    ['Content-Type', 'application/json', ...headers],
    Buffer.from(JSON.stringify(value)),
  );
}

/** It is returned and not thrown, since it carries a token as any read does. */
const missing = (what: string): HttpResponse =>
  problemResponse(new Problem('not_found', `the key has no ${what} of that name`));

function valueIn({ body, header }: StateRequest): Value {
  const contentType = header('content-type') || 'application/octet-stream';
  if (contentType.length > MAX_CONTENT_TYPE_BYTES)
    throw new Problem('too_large', `Content-Type is longer than ${MAX_CONTENT_TYPE_BYTES} bytes`);
  if ((header('content-encoding') ?? 'identity') !== 'identity')
    throw new Problem(
      'bad_request',
      'a value keeps no Content-Encoding. Say in its Content-Type that it is compressed',
    );
  const digest = createHash('sha256').update(`${contentType}\n`).update(body).digest('base64url');
  return { bytes: body, contentType, etag: digest.slice(0, ETAG_LENGTH) };
}

function preconditionsOf({ header }: StateRequest): Preconditions {
  return { ifMatch: header('if-match'), ifNoneMatch: header('if-none-match') };
}

/** A condition that was ignored would make a write happen that was meant not to. */
function refuseConditions(request: StateRequest): void {
  if (Object.values(preconditionsOf(request)).some((given) => given !== undefined))
    throw new Problem('bad_request', 'only a value takes If-Match and If-None-Match');
}

export const STATE_ROUTES: Record<StateAction, (request: StateRequest) => Promise<HttpResponse>> = {
  async get({ access, name, header }) {
    const value = await access.value(name);
    if (!value) return missing('value');
    const etag = ['ETag', `"${value.etag}"`];
    if (matchesEtag(header('if-none-match') ?? '', value)) return ownResponse(304, etag);
    return ownResponse(200, ['Content-Type', value.contentType, ...etag], value.bytes);
  },

  async put(request) {
    const value = valueIn(request);
    await request.access.writeValue(request.name, value, preconditionsOf(request));
    return json({}, ['ETag', `"${value.etag}"`]);
  },

  async delete(request) {
    await request.access.writeValue(request.name, undefined, preconditionsOf(request));
    return json({});
  },

  async list({ access, query }) {
    const page = parseNameQuery(query);
    const found = await access.names({ ...page, limit: page.limit + 1 });
    const names = found.slice(0, page.limit);
    return json({ names, next: found.length > page.limit ? names.at(-1) : undefined });
  },

  async clear(request) {
    refuseConditions(request);
    await request.access.clear();
    return json({});
  },

  async get_alarm({ access, name }) {
    const [alarm] = await access.alarms(name);
    return alarm ? json(describeAlarm(alarm)) : missing('alarm');
  },

  async put_alarm(request) {
    const { access, name, body, trace, now } = request;
    refuseConditions(request);
    const wanted = { name, trace, ...parseAlarmRequest(body) };
    const alarm = await access.writeAlarm(() => {
      // A delay counts from the request, however long its call then takes to commit.
      const nowMs = now();
      return { name, apply: (alarms) => schedule(alarms, wanted, nowMs, nextCronTime) };
    }, body.length);
    return json(alarm ? describeAlarm(alarm) : {});
  },

  async delete_alarm(request) {
    const { access, name } = request;
    refuseConditions(request);
    await access.writeAlarm(() => ({ name, apply: (alarms) => unschedule(alarms, name) }), 0);
    return json({});
  },

  async list_alarms({ access }) {
    const alarms = (await access.alarms()).sort((a, b) => compareNames(a.name, b.name));
    return json({ alarms: alarms.map(describeAlarm) });
  },
};
