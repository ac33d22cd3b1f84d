import type { UnaskedStart } from '../../core/entities/life.js';
import { coalesced } from '../../runtime/coalesced.js';
import { awaitPaced, forEachPaced } from '../pace.js';
import type { EntityStorage } from './storage.js';

/**
 * Says which of a shard's entities are to start with no message. A start stores that it is remembered, so a
 * wrong one would undo a deletion.
 */
export class RememberedKeys {
  /** Until the shard's list has been gone through: the keys for which it may be out of date. */
  private forgotten: Set<string> | undefined = new Set();
  private readonly readShared = coalesced(() => this.read());

  constructor(private readonly storage: EntityStorage) {}

  /** Call it before the write that forgets the key. */
  noteForgetting(key: string): void {
    this.forgotten?.add(key);
  }

  async startAll(start: (key: string, certainty: UnaskedStart) => void): Promise<void> {
    await forEachPaced(await this.storage.remembered(), (key) =>
      start(key, this.forgotten?.has(key) ? 'ifRemembered' : 'certain'),
    );
    this.forgotten = undefined;
  }

  /** Answers from a read that begins after this call. A store lists only whole shards, so all who wait share one. */
  async has(key: string): Promise<boolean> {
    return (await awaitPaced(this.readShared())).has(key);
  }

  private async read(): Promise<Set<string>> {
    const keys = new Set<string>();
    await forEachPaced(await this.storage.remembered(), (key) => keys.add(key));
    return keys;
  }
}
