import type { AlarmIndex } from '../interfaces.js';
import { Dispatcher, type DispatcherOptions } from './dispatcher.js';
import { Scanner, type ScannerOptions } from './scanner.js';

type Host = Pick<DispatcherOptions, 'fire'> & Omit<ScannerOptions, 'index' | 'dispatcher'>;

/** The clock and the timers of one scope's alarms. Without a store's index, all of them are in memory. */
export class AlarmScheduler {
  readonly now: () => number;
  private readonly isOwn: Host['isOwn'];
  private readonly dispatcher: Dispatcher;
  private readonly scanner: Scanner | undefined;

  constructor(index: AlarmIndex | undefined, { fire, ...host }: Host) {
    this.now = () => (index ?? Date).now();
    this.isOwn = host.isOwn;
    this.dispatcher = new Dispatcher({ now: this.now, fire, isScanned: index !== undefined });
    this.scanner = index && new Scanner({ ...host, index, dispatcher: this.dispatcher });
  }

  /** Says when the key is next to be fired. */
  note(key: string, dueMs: number | undefined): void {
    (this.scanner ?? this.dispatcher).note(key, dueMs);
  }

  /** Drops the timer of a key whose shard has left, unless the shard has come back meanwhile. */
  forget(key: string): void {
    if (!this.isOwn(key)) this.note(key, undefined);
  }

  /** Call it when this pod has gained a shard. */
  scanSoon(): void {
    this.scanner?.scanSoon();
  }
}
