import { Problem } from '../errors.js';
import type { HashName } from '../keys/hash.js';
import { checkText, MAX_KEY_BYTES } from '../limits.js';
import { shardOfKey } from '../resource/assignments.js';
import {
  issuingRules,
  KEY_SOURCES,
  type Ingress,
  type KeyRule,
  type KeySource,
} from '../resource/ingress-spec.js';
import { sessionLimits, type Spec } from '../resource/spec.js';
import type { RawHeaders } from '../http/headers.js';
import { cookieReader, headerReader, queryReader } from './fields.js';
import { checkHost, hostReader } from './hosts.js';
import { unwrapSentIds, type SentId } from './issued-ids.js';
import { checkPath, pathReader, reservedPaths } from './paths.js';
import { ambiguous, type Found, type KeyReader, type RequestParts } from './reader.js';

const READERS: Record<KeySource, (text: string, hash: HashName) => KeyReader> = {
  path: pathReader,
  query: queryReader,
  header: headerReader,
  cookie: cookieReader,
  host: hostReader,
};

/** What becomes of a request. `rule` is the name of the one that gave the key, or that found the fault. */
export type RuleResult = { refusal: Problem; rule: string | undefined } | Accepted;

export interface Accepted {
  refusal?: never;
  rule: string | undefined;
  key: string | undefined;
  headers: RawHeaders;
  /** Only in a set whose app issues ids. */
  issued?: { sentIds: SentId[]; isKeyFromEnvelope: boolean };
}

/** A set's `spec.ingress`, ready to be applied to requests. */
export class IngressRules {
  /** Such as `path /rooms/{key}`, in order. */
  readonly names: string[];
  /** Those with `issuedByApp`. */
  readonly issuing: KeyRule[];
  private readonly rules: { name: string; given: KeyRule; read: KeyReader }[];
  private readonly isReserved: (path: string) => boolean;

  constructor(
    readonly ingress: Ingress,
    private readonly spec: Spec,
  ) {
    this.rules = ingress.keyFrom.flatMap((rule) =>
      KEY_SOURCES.flatMap((source) => {
        const text = rule[source];
        return text === undefined
          ? []
          : { name: `${source} ${text}`, given: rule, read: READERS[source](text, spec.hash) };
      }),
    );
    this.names = this.rules.map(({ name }) => name);
    this.issuing = issuingRules(ingress);
    this.isReserved = reservedPaths({
      endPath: sessionLimits(spec).endPath,
      statePath: spec.handoff.transfer?.path,
      allowSdkPaths: ingress.allowSdkPaths,
    });
  }

  /** `headers` must be those that the app will get, or a caller could show the key to one of the two only. */
  evaluate(url: string, headers: RawHeaders): RuleResult {
    let rule: string | undefined;
    try {
      const request = this.partsOf(url, headers);
      // The app gets its own ids, whichever rule gives the key.
      const sentIds: SentId[] = [];
      const enveloped: Record<string, Found | undefined> = {};
      for (const { name, given } of this.rules) {
        if (!this.issuing.includes(given)) continue;
        rule = name;
        const { found, ids } = unwrapSentIds(given, request);
        enveloped[name] = found;
        sentIds.push(...ids);
      }
      let first: { key: string; rule: string } | undefined;
      for (const { name, read } of this.rules) {
        rule = name;
        const found = enveloped[name] ?? read(request);
        if (!found) continue;
        checkText('the key', found.key, MAX_KEY_BYTES);
        // An app that does not read the first spelling goes on to this one.
        if (first && first.key !== found.key)
          throw ambiguous(`${first.rule} and ${name} give different keys`);
        first ??= { key: found.key, rule: name };
        if (found.isExact) break;
      }
      rule = first?.rule;
      if (!first && this.ingress.withoutKey === 'Refuse')
        throw new Problem('bad_request', `the request has no key in any of: ${this.names.join(', ')}`);
      // Here, so that the caller is told what is wrong with its key.
      if (first && this.spec.hash === 'explicit') shardOfKey({ spec: this.spec }, first.key);
      const accepted = { rule, key: first?.key, headers: request.headers };
      if (this.issuing.length === 0) return accepted;
      const isKeyFromEnvelope = Object.values(enveloped).some((found) => found && found.key === first?.key);
      return { ...accepted, issued: { sentIds, isKeyFromEnvelope } };
    } catch (error) {
      if (!(error instanceof Problem)) throw error;
      return { refusal: error, rule };
    }
  }

  private partsOf(url: string, headers: RawHeaders): RequestParts {
    if (url.includes('#')) throw ambiguous('its URL has a fragment');
    const cut = url.indexOf('?');
    const path = cut < 0 ? url : url.slice(0, cut);
    checkPath(path);
    checkHost(headers);
    if (this.isReserved(path))
      throw new Problem('not_found', "this path is reserved for ShardSet's own calls to the app");
    return { path, query: cut < 0 ? '' : url.slice(cut + 1), headers };
  }
}
