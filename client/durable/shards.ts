import type { IncomingMessage, ServerResponse } from 'node:http';
import { MAX_SHARD_MESSAGE_BYTES } from '../../core/limits.js';
import type { ShardSetClient } from '../client.js';
import { Refused } from '../entities/activation.js';
import { checkType, readMessage, replyOf, writeFailure, writeJson } from '../entities/wire.js';
import { ShardSetError } from '../error.js';
import { backOff } from '../pause.js';
import { untilKnown } from '../repeat.js';
import type { DurableDefinition } from './definition.js';
import { OPENING_WAIT_MS, OwnedShards } from './owned.js';
import { answerWait, replyToWait } from './waits.js';

export interface AskOptions {
  /** The message is safe to handle twice, so it is sent again for up to 60 s until its outcome is known. */
  repeatable?: boolean;
  signal?: AbortSignal;
}

/** Keeps the state of each shard that this pod owns in memory, and commits its changes in batches, under the fence. */
export class DurableShards<State, Message, Reply> {
  /** Messages arrive here, on the app's own port. */
  readonly path: string;
  private readonly owned: OwnedShards<State, Message, Reply>;

  constructor(
    private readonly client: ShardSetClient,
    definition: DurableDefinition<State, Message, Reply>,
  ) {
    checkType(definition.type);
    this.path = `/shards/${definition.type}`;
    this.owned = new OwnedShards(client, definition);
  }

  /** The states of the shards that are open here, to read from. */
  states(): State[] {
    return this.owned.open.map(({ state }) => state);
  }

  /** The state of the key's shard, if it is open here. It may hold changes that are not durable yet. */
  localState(key: string): State | undefined {
    return this.owned.hostOf(key)?.state;
  }

  /** Whether a call for the key would be served in this process, with no hop. */
  isLocal(key: string): boolean {
    return this.owned.hostOf(key) !== undefined;
  }

  /** Sends a message to the key's shard, on whichever pod it is. Its `receive` should not wait for long. */
  ask(key: string, message: Message, { repeatable = false, signal }: AskOptions = {}): Promise<Reply> {
    const once = async (): Promise<Reply> => {
      const answered = await this.askLocally(key, message);
      if (answered) return answered.reply;
      return replyOf<Reply>(
        await this.client.send(key, this.path, { json: message ?? null, signal }),
        this.path,
      );
    };
    return repeatable ? untilKnown(once, signal) : once();
  }

  /**
   * For a message whose `receive` waits for something. It holds up no handoff: it is cut off, and sent again to
   * the next owner, so it must be safe to handle twice. It ends with a reply, or by throwing the signal's reason.
   */
  async wait(key: string, message: Message, signal: AbortSignal): Promise<Reply> {
    for (let failures = 1; ; failures++) {
      signal.throwIfAborted();
      const startedAtMs = performance.now();
      try {
        const answered =
          (await this.askLocally(key, message, signal)) ?? (await this.waitRemotely(key, message, signal));
        if (answered) return answered.reply;
      } catch (error) {
        if (
          !(error instanceof ShardSetError) ||
          (error.class === 'permanent' && error.code !== 'outcome_unknown')
        )
          throw error;
      }
      if (performance.now() - startedAtMs > OPENING_WAIT_MS) failures = 1;
      await backOff(failures, 1000, signal);
    }
  }

  /** Answers the request if it is a message for these shards, and returns whether it was. */
  handle(request: IncomingMessage, response: ServerResponse): boolean {
    const waits = request.url === `${this.path}?wait`;
    if (!waits && request.url !== this.path) return false;
    this.receive(request, response, waits).catch((error: unknown) => writeFailure(response, error));
    return true;
  }

  /** Through JSON, so that neither side can tell a local call from a routed one. */
  private async askLocally(
    key: string,
    message: Message,
    gone?: AbortSignal,
  ): Promise<{ reply: Reply } | undefined> {
    try {
      const json = await this.owned
        .hostOf(key)
        ?.call(key, JSON.parse(JSON.stringify(message ?? null)) as Message, gone);
      return json === undefined ? undefined : { reply: JSON.parse(json) as Reply };
    } catch (error) {
      gone?.throwIfAborted();
      if (error instanceof Refused) return undefined;
      const hasMoved = error instanceof ShardSetError && error.code === 'not_owner';
      throw hasMoved ? new ShardSetError('outcome_unknown', 'the shard moved meanwhile') : error;
    }
  }

  private async waitRemotely(
    key: string,
    message: Message,
    signal: AbortSignal,
  ): Promise<{ reply: Reply } | undefined> {
    const answer = await this.client.send(key, `${this.path}?wait`, { json: message ?? null, signal });
    return answer.ok ? replyToWait<Reply>(answer.text()) : { reply: replyOf<Reply>(answer, this.path) };
  }

  private async receive(request: IncomingMessage, response: ServerResponse, waits: boolean): Promise<void> {
    const { key, shard, epoch, message } = await readMessage<Message>(request, MAX_SHARD_MESSAGE_BYTES);
    const host = await this.owned.whenOpen(shard, epoch);
    if (!waits) return writeJson(response, 200, await host.call(key, message));

    await answerWait(response, (gone) => host.call(key, message, gone));
  }
}
