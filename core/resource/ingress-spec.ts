import { Type, type Static, type TOptional, type TString } from '@sinclair/typebox';
import { FormatError } from '../errors.js';
import { MAX_INGRESS_RULES, MAX_INGRESS_RULE_LENGTH } from '../limits.js';
import { Choice, OptionalFlag, rules } from './schema-parts.js';

export const KEY_PLACEHOLDER = '{key}';
export const DEFAULT_DRAIN_SECONDS = 5;

const SEGMENT = '/([*]|[.]*[-A-Za-z0-9_~:@!$&()+,=][-A-Za-z0-9_~:@!$&()+,=.]*)';
const LABEL = '([*]|[-A-Za-z0-9_]+)';

/** JavaScript and CEL must read each pattern alike, or a set that the API server took would be unreadable. */
const SOURCES = {
  path: {
    description: 'Whole segments, matched as a prefix, such as /rooms/{key}. A * is any one segment.',
    pattern: `^(${SEGMENT})*/[{]key[}](${SEGMENT})*$`,
    message:
      'path must be whole segments, of which exactly one is {key}, such as /rooms/{key} or /*/{key}/ws',
  },
  query: {
    description: 'The name of a query parameter.',
    pattern: '^[!$(-:<>-~]+$',
    message: 'query must be the name of a parameter, in ASCII with no space, quote, #, %, &, ; or =',
  },
  header: {
    description: 'The name of a header, or of gRPC metadata.',
    pattern: '^[-A-Za-z0-9_.]+$',
    message: 'header must be the name of a header, such as X-Tenant',
  },
  cookie: {
    description: 'The name of a cookie.',
    pattern: '^[-A-Za-z0-9_.!#$&*+^|~:]+$',
    message: 'cookie must be the name of a cookie, such as session',
  },
  host: {
    description: 'Whole labels of the Host header, such as {key}.example.com. A * is any one label.',
    pattern: `^(${LABEL}[.])*[{]key[}]([.]${LABEL})+$`,
    message:
      'host must be whole labels with no port, of which one before the last is {key}, such as {key}.example.com',
  },
};
export type KeySource = keyof typeof SOURCES;
export const KEY_SOURCES = Object.keys(SOURCES) as KeySource[];

const UNUSABLE_HEADER =
  '^(shardset[-_.].*|.*-bin|connection|keep-alive|proxy-authenticate|proxy-authorization|proxy-connection|te|transfer-encoding|upgrade)$';
const HEADER_NOT_PASSED = 'header cannot be a Shardset- header, a hop-by-hop header or binary metadata';
const ONE_SOURCE = `a rule has exactly one of ${KEY_SOURCES.join(', ')}`;
const ISSUED_ELSEWHERE = 'issuedByApp is only for a header or a cookie';
const ISSUED_AND_REFUSED = "issuedByApp needs withoutKey: Local, since a session's first request has no key";

function Source(source: KeySource): TOptional<TString> {
  const { description, pattern, message } = SOURCES[source];
  const checks = [{ rule: `self.matches('${pattern}')`, message }];
  if (source === 'header')
    checks.push({ rule: `!self.matches('(?i)${UNUSABLE_HEADER}')`, message: HEADER_NOT_PASSED });
  return Type.Optional(Type.String({ maxLength: MAX_INGRESS_RULE_LENGTH, description, ...rules(...checks) }));
}

const KeyRule = Type.Object(
  {
    path: Source('path'),
    query: Source('query'),
    header: Source('header'),
    cookie: Source('cookie'),
    host: Source('host'),
    issuedByApp: OptionalFlag(
      'The app makes up the value of this header or cookie, such as a session id. The door brings each back to where it was issued.',
    ),
  },
  rules(
    {
      rule: `[${KEY_SOURCES.map((source) => `has(self.${source})`).join(', ')}].exists_one(given, given)`,
      message: ONE_SOURCE,
    },
    {
      rule: '!has(self.issuedByApp) || !self.issuedByApp || has(self.header) || has(self.cookie)',
      message: ISSUED_ELSEWHERE,
    },
  ),
);
export type KeyRule = Static<typeof KeyRule>;

/** In CEL, whether the ingress at this path has a rule with `issuedByApp`. */
export const issuesIdsInCel = (path: string): string =>
  `${path}.keyFrom.exists(rule, has(rule.issuedByApp) && rule.issuedByApp)`;

export const Ingress = Type.Object(
  {
    keyFrom: Type.Array(KeyRule, {
      minItems: 1,
      maxItems: MAX_INGRESS_RULES,
      description: "Where a request's key is. The first rule that yields a key wins.",
    }),
    withoutKey: Choice(['Local', 'Refuse'], {
      default: 'Local',
      description: "Local: the receiving pod's app answers a request that has no key. Refuse: it gets 400.",
    }),
    drainSeconds: Type.Optional(
      Type.Integer({
        minimum: 0,
        maximum: 3600,
        description: `The least time that a stopping sidecar goes on taking requests. Without it, ${DEFAULT_DRAIN_SECONDS}.`,
      }),
    ),
    allowSdkPaths: OptionalFlag(
      'Lets callers reach /entities/ and /shards/. Only for an app that has such routes of its own, and does not use the SDK.',
    ),
  },
  {
    description: "Opens each sidecar's front door, which routes unmodified requests by a key found in them.",
    ...rules({
      rule: `self.withoutKey != 'Refuse' || !${issuesIdsInCel('self')}`,
      message: ISSUED_AND_REFUSED,
    }),
  },
);
export type Ingress = Static<typeof Ingress>;

/** The rules with `issuedByApp`. One that is listed twice counts once, or its ids would get two envelopes. */
export function issuingRules({ keyFrom }: Ingress): KeyRule[] {
  const issuing = keyFrom.filter(({ issuedByApp }) => issuedByApp);
  const nameOf = ({ header, cookie }: KeyRule): string => `${header?.toLowerCase()} ${cookie}`;
  return issuing.filter((rule) => rule === issuing.find((other) => nameOf(other) === nameOf(rule)));
}

/** What the CEL rules check. */
export function checkIngress({ keyFrom, withoutKey }: Ingress): void {
  for (const [index, rule] of keyFrom.entries()) {
    const fault = (message: string): Error => new FormatError(`spec.ingress.keyFrom.${index}: ${message}`);
    const [source, ...more] = KEY_SOURCES.filter((each) => rule[each] !== undefined);
    if (source === undefined || more.length > 0) throw fault(ONE_SOURCE);
    const text = rule[source] ?? '';
    if (!new RegExp(SOURCES[source].pattern).test(text)) throw fault(SOURCES[source].message);
    if (source === 'header' && new RegExp(UNUSABLE_HEADER, 'i').test(text)) throw fault(HEADER_NOT_PASSED);
    if (rule.issuedByApp && source !== 'header' && source !== 'cookie') throw fault(ISSUED_ELSEWHERE);
    if (rule.issuedByApp && withoutKey === 'Refuse') throw fault(ISSUED_AND_REFUSED);
  }
}
