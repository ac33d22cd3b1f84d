import { KeyedQueue } from '../../core/data/keyed-queue.js';

const DEFAULT_MAX_ACTIVE = 100_000;

/** A key's mailbox, as the others of its type see it. */
export interface Resident {
  readonly key: string;
  requestStop(reason: 'evicted'): void;
  /** Its grant has ended, and the key's next mailbox waits for it. */
  makeWay(onGone: () => void): void;
}

/** The mailboxes of one type, in all of a pod's shards. */
export class Residents {
  /** By key. It has those of lost shards too, until they have stopped. */
  private readonly latest = new Map<string, Resident>();
  /** Least recently used first. An evicted one leaves at once, and comes back if a message reaches it before it stops. */
  private readonly active = new KeyedQueue<Resident, Resident>();

  constructor(private readonly maxActive = DEFAULT_MAX_ACTIVE) {}

  /** Returns the key's mailbox under an earlier grant, if it still has one. */
  add(resident: Resident): Resident | undefined {
    const previous = this.latest.get(resident.key);
    this.latest.set(resident.key, resident);
    return previous;
  }

  remove(resident: Resident): void {
    if (this.latest.get(resident.key) === resident) this.latest.delete(resident.key);
  }

  /** Comes before each start and each message. */
  noteUsed(resident: Resident): void {
    const { active } = this;
    active.delete(resident);
    active.set(resident, resident);
    if (active.size > this.maxActive) active.shift()?.requestStop('evicted');
  }

  noteStopped(resident: Resident): void {
    this.active.delete(resident);
  }
}
