import { FormatError } from '../core/errors.js';
import type { KubeObject } from '../core/kube/objects.js';
import { ApiError } from './transport.js';

export interface Page<T> {
  items: T[];
  metadata: { resourceVersion: string; continue?: string };
}

const EVENT_TYPES = ['ADDED', 'MODIFIED', 'DELETED', 'BOOKMARK'] as const;

export interface WatchEvent<T> {
  type: (typeof EVENT_TYPES)[number];
  object: T;
}

/** What a cache files an object under, and tells its versions apart by. */
function identityOf(isClusterScoped: boolean): string[] {
  return ['resourceVersion', 'name', ...(isClusterScoped ? [] : ['namespace']), 'uid'];
}

function fieldsOf(value: unknown): Record<string, unknown> {
  return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : {};
}

function unreadable(fault: string): FormatError {
  return new FormatError(`the answer from the API server ${fault}`);
}

function withMetadata<T>(value: unknown, required: readonly string[]): T {
  const metadata = fieldsOf(fieldsOf(value).metadata);
  const missing = required.find((field) => typeof metadata[field] !== 'string' || metadata[field] === '');
  if (missing) throw unreadable(`is not a Kubernetes object: it has no metadata.${missing}`);
  return value as T;
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    throw unreadable('is not JSON');
  }
}

/** A 200 from something that is not the API server must never pass for a committed write. */
export function parseObject<T extends KubeObject>(text: string): T {
  // Not every object that is written has a namespace.
  return withMetadata(parseJson(text), ['resourceVersion', 'name']);
}

/** A page without items is not an empty one: a cache would drop all that it holds. */
export function parsePage<T extends KubeObject>(text: string, isClusterScoped = false): Page<T> {
  const page = withMetadata<Page<T>>(parseJson(text), ['resourceVersion']);
  if (!Array.isArray(page.items)) throw unreadable('is a list without items');
  if (typeof (page.metadata.continue ?? '') !== 'string') throw unreadable('has a malformed continue token');
  for (const item of page.items) withMetadata(item, identityOf(isClusterScoped));
  return page;
}

/** An event that cannot be read ends the watch: to skip it could be to miss a change. */
export function parseWatchEvent<T extends KubeObject>(line: string, isClusterScoped = false): WatchEvent<T> {
  const { type: given, object } = fieldsOf(parseJson(line));
  if (given === 'ERROR') {
    const { code, message } = fieldsOf(object);
    if (typeof code !== 'number') throw unreadable('is an error event without a code');
    throw new ApiError(code, typeof message === 'string' ? message : 'the watch failed');
  }
  const type = EVENT_TYPES.find((known) => known === given);
  if (!type) throw unreadable('is a watch event of no known type');
  return {
    type,
    object: withMetadata(object, type === 'BOOKMARK' ? ['resourceVersion'] : identityOf(isClusterScoped)),
  };
}

export function parseReviewStatus<Status>(text: string): Status {
  const { status } = fieldsOf(parseJson(text));
  if (typeof status !== 'object' || status === null) throw unreadable('has no status');
  return status as Status;
}
