import { setMaxListeners } from 'node:events';
import { messageOf } from '../../core/errors.js';
import { MAX_ROW_KEY_BYTES } from '../../core/limits.js';
import type { Claim, RowChange, RowStore, RowTable, ShardWrite } from '../../store/interfaces.js';
import { CallContext } from '../call-context.js';
import { ShardSetError } from '../error.js';
import { fromStored, toStored, type StateCodec } from '../host/state-format.js';
import type { DurableShard } from './definition.js';

const DELETED = Symbol('deleted');

interface Batch {
  changes: Map<string, { value: unknown; payload: string | undefined }>;
  done: Promise<void>;
  settle(error?: Error): void;
}

function newBatch(): Batch {
  let settle: Batch['settle'] = () => undefined;
  const done = new Promise<void>((resolve, reject) => {
    settle = (error) => (error ? reject(error) : resolve());
  });
  // A batch of a timer's changes may have nobody waiting for it, and its failure must not end the process.
  done.catch(() => undefined);
  return { changes: new Map(), done, settle };
}

/** JSON escapes what PostgreSQL's text cannot hold. */
function storedKey(key: string): string {
  const json = JSON.stringify(key);
  if (json.length * 3 > MAX_ROW_KEY_BYTES && Buffer.byteLength(json) > MAX_ROW_KEY_BYTES)
    throw new RangeError(`a row's key takes at most ${MAX_ROW_KEY_BYTES} bytes as JSON`);
  return json;
}

/** Gathers one shard's changes into batches, of which one at a time is with the store. */
export class WriteBuffer implements DurableShard {
  readonly shard: number;
  readonly epoch: number;
  /** Why nothing more can be committed. Memory may be ahead of the store, so it must be thrown away. */
  failure: Error | undefined;
  private readonly ending = new AbortController();
  private readonly failing = new AbortController();
  private next: Batch | undefined;
  private sent: Batch | undefined;

  constructor(
    readonly claim: Claim,
    private readonly definition: { store: Pick<RowStore, 'now'>; codec?: StateCodec },
    private readonly table: RowTable,
    /** Called when a batch is ready to be taken. */
    private readonly onDue: (buffer: WriteBuffer) => void,
  ) {
    this.shard = claim.shard;
    this.epoch = claim.epoch;
    setMaxListeners(0, this.signal);
  }

  get signal(): AbortSignal {
    return this.ending.signal;
  }

  get failed(): AbortSignal {
    return this.failing.signal;
  }

  get isClean(): boolean {
    return !this.next && !this.sent;
  }

  now(): number {
    return this.definition.store.now();
  }

  put(key: string, value: unknown, payload?: unknown): void {
    const changes = this.change();
    const stored = storedKey(key);
    const earlier = changes.get(stored);
    // A row that was deleted in this batch must not come back with its old payload.
    const kept = earlier?.value === DELETED ? 'null' : earlier?.payload;
    changes.set(stored, {
      value,
      payload: payload === undefined ? kept : toStored(payload, 'payload', this.definition.codec),
    });
  }

  delete(key: string): void {
    this.change().set(storedKey(key), { value: DELETED, payload: undefined });
  }

  async payloads<Payload>(keys: readonly string[]): Promise<(Payload | undefined)[]> {
    const stored = keys.map(storedKey);
    await this.commit();
    const found = await this.table.payloads(this.shard, stored);
    const read = (key: string): unknown =>
      fromStored(JSON.parse(found.get(key) ?? 'null'), this.definition.codec);
    return stored.map((key) => (read(key) as Payload | null) ?? undefined);
  }

  commit(): Promise<void> {
    if (this.failure) return Promise.reject(this.failure);
    return (this.next ?? this.sent)?.done ?? Promise.resolve();
  }

  /** A commit that passes the fence after this call, even if it has nothing to write. */
  confirm(): Promise<void> {
    this.open();
    return this.commit();
  }

  /** Hands the next batch over to be committed. `settle` must follow. */
  take(): RowChange[] {
    this.sent = this.next;
    this.next = undefined;
    return Array.from(this.sent?.changes ?? [], ([key, { value, payload }]) => ({
      key,
      value: value === DELETED ? undefined : toStored(value, 'value', this.definition.codec),
      payload,
    }));
  }

  settle(error?: Error): void {
    const { sent } = this;
    this.sent = undefined;
    sent?.settle(error);
    if (error) this.fail(error);
    else if (this.next && !this.failure) this.onDue(this);
  }

  /** No more calls are taken, and what has been changed is still committed. */
  close(): void {
    this.ending.abort();
  }

  fail(error: Error): void {
    this.failure ??= error;
    this.next?.settle(error);
    this.next = undefined;
    this.close();
    this.failing.abort();
  }

  private change(): Batch['changes'] {
    const context = CallContext.current;
    if (context) context.hasWritten = true;
    return this.open().changes;
  }

  private open(): Batch {
    if (this.failure) return newBatch();
    if (!this.next && !this.sent) this.onDue(this);
    this.next ??= newBatch();
    return this.next;
  }
}

/** Commits the due batches of several shards in one write, each under its own fence. It never rejects. */
export async function commitBatches(table: RowTable, due: readonly WriteBuffer[]): Promise<void> {
  const writes: (ShardWrite & { buffer: WriteBuffer })[] = [];
  for (const buffer of due) {
    try {
      // A buffer has failed by the time that its shard gets another, so no shard comes twice.
      if (!buffer.failure) writes.push({ buffer, claim: buffer.claim, changes: buffer.take() });
    } catch (cause) {
      buffer.settle(cause as Error);
    }
  }
  if (writes.length === 0) return;
  try {
    const held = await table.write(writes);
    for (const { buffer } of writes) {
      if (held.has(buffer.shard)) buffer.settle();
      else buffer.settle(new ShardSetError('not_owner', `the claim on shard ${buffer.shard} has ended`));
    }
  } catch (cause) {
    const reason = messageOf((cause as Error).cause ?? cause);
    for (const { buffer } of writes)
      buffer.settle(new ShardSetError('outcome_unknown', `the commit is in doubt: ${reason}`, { cause }));
  }
}
