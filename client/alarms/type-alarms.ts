import type { EntityStore } from '../entities/definition.js';
import { Dispatcher, type DispatcherOptions } from './dispatcher.js';
import { Scanner, type ScannerOptions } from './scanner.js';

type Host = Pick<DispatcherOptions, 'fire'> & Omit<ScannerOptions, 'index' | 'dispatcher'>;

/** The clock and the wakes of one entity type's alarms. Without a store, all of them are in memory. */
export class TypeAlarms {
  readonly now: () => number;
  private readonly isOwn: Host['isOwn'];
  private readonly dispatcher: Dispatcher;
  private readonly scanner: Scanner | undefined;

  constructor(store: EntityStore | undefined, { fire, ...host }: Host) {
    const index = store?.alarmIndex;
    this.now = () => (index ?? Date).now();
    this.isOwn = host.isOwn;
    this.dispatcher = new Dispatcher({ now: this.now, fire, isScanned: index !== undefined });
    this.scanner = index && new Scanner({ ...host, index, dispatcher: this.dispatcher });
  }

  /** Says when the key's entity is next to be woken. */
  note(key: string, dueMs: number | undefined): void {
    (this.scanner ?? this.dispatcher).note(key, dueMs);
  }

  /** For a key whose shard has left. It may be back by now, with a time of its own. */
  forget(key: string): void {
    if (!this.isOwn(key)) this.note(key, undefined);
  }

  /** For when this pod has more to serve. */
  scanSoon(): void {
    this.scanner?.scanSoon();
  }
}
