import { findJsonLoss } from '../../core/data/json-loss.js';
import { ShardSetError } from '../error.js';

/** What a codec wrote is stored as one JSON string that begins with this, its name and a colon. */
const CODEC_MARK = 'shardset-codec:';

/** Stores values that JSON would lose. `shardset/client/codec` has one. */
export interface StateCodec {
  /** Stored with each value. A format that changes needs a new name. */
  name: string;
  /** Must throw for a value that it cannot keep whole. */
  encode(value: unknown): string;
  decode(text: string): unknown;
}

/** Its message names the field, and is meant for the sender too. */
export class Unstorable extends ShardSetError {
  constructor(detail: string, options?: ErrorOptions) {
    super('entity_failed', detail, options);
  }
}

export function isEncoded(json: string): boolean {
  return json.startsWith(`"${CODEC_MARK}`);
}

/** Turns a value into the JSON to store, or throws an error that names the field. `name` is that of the whole. */
export function toStored(value: unknown, name: string, codec: StateCodec | undefined): string {
  let fault: string;
  try {
    if (codec) return JSON.stringify(`${CODEC_MARK}${codec.name}:${codec.encode(value)}`);
    const loss = findJsonLoss(value);
    const json = loss ? '' : (JSON.stringify(value) ?? 'null');
    if (loss)
      fault = `${name}${loss.path} is ${loss.what}, which JSON would lose. Store plain data, or use a codec`;
    else if (isEncoded(json)) fault = `${name} is a string that begins with ${CODEC_MARK}`;
    else return json;
  } catch (cause) {
    // The message may be that of the app's own toJSON, so it stays in the log.
    const { path = '' } = (cause ?? {}) as { path?: string };
    throw new Unstorable(`${name}${path} cannot be stored; see its pod's log`, { cause });
  }
  throw new Unstorable(fault);
}

/** Takes the parsed JSON. What was stored before a codec was in use opens too. */
export function fromStored(parsed: unknown, codec: StateCodec | undefined): unknown {
  if (typeof parsed !== 'string' || !parsed.startsWith(CODEC_MARK)) return parsed;
  const prefix = `${CODEC_MARK}${codec?.name}:`;
  if (codec && parsed.startsWith(prefix)) return codec.decode(parsed.slice(prefix.length));
  const [, name] = parsed.split(':', 2);
  throw new ShardSetError(
    'entity_failed',
    `the state was stored by the codec ${name}, which this definition lacks`,
  );
}
