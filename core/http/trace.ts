// What ties the lines and spans of one request together, across processes.
import { HEADER, headerValue, type RawHeaders } from './headers.js';

export const TRACEPARENT = 'traceparent';
/** W3C Trace Context, version 00. Neither id may be all zeros. */
const TRACEPARENT_FORM = /^00-(?!0{32})[\da-f]{32}-(?!0{16})[\da-f]{16}-[\da-f]{2}$/;
/** It goes into logs, headers and JSON as it is. */
const REQUEST_ID_FORM = /^[\w.:+/=@-]{1,128}$/;

export function validTraceparent(text: unknown): string | undefined {
  return typeof text === 'string' && TRACEPARENT_FORM.test(text) ? text : undefined;
}

export function traceIdIn(headers: RawHeaders): string | undefined {
  return validTraceparent(headerValue(headers, TRACEPARENT))?.split('-')[1];
}

/** The id that an earlier sidecar or a balancer has given the request. */
export function requestIdIn(headers: RawHeaders): string | undefined {
  return [HEADER.requestId, 'x-request-id']
    .map((name) => headerValue(headers, name))
    .find((id) => id !== undefined && REQUEST_ID_FORM.test(id));
}
