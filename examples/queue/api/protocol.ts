import type { SqsError } from '../errors.js';
import type { HttpRequest } from '../signature.js';
import type { Action } from './action.js';
import type { Input } from './input.js';

export interface DecodedRequest {
  action: Action;
  input: Input;
  encodeOutput(output: object, requestId: string): string;
}

/** One way to put the actions on the wire. */
export interface Protocol {
  contentType: string;
  decode(request: HttpRequest): DecodedRequest;
  encodeError(error: SqsError, requestId: string): string;
}
