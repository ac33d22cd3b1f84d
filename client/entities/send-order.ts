// A handler's message waits in a queue of that run's own, or it could stand behind one that is waiting for the handler.
// One whose handler has ended goes in the process's queue. So one sender's messages for a key can be in several queues,
// and this keeps them in order across those.
import type { CallContext } from '../call-context.js';
import type { Outgoing } from './outgoing.js';

/** A running handler waits so long for its sender's earlier messages, while none of them gets an outcome. */
export const MAX_HELD_UP_MS = 1000;

/** One sender's unsettled messages for one key. */
interface Line<Queue> {
  id: string;
  last: Place<Queue> | undefined;
  progressAtMs: number;
  /** The run whose messages no longer wait for the others. */
  ahead: CallContext | undefined;
  /** Its first message has been overtaken. */
  isStuck: boolean;
}

interface Place<Queue> {
  line: Line<Queue>;
  queue: Queue;
  /** The run whose own queue that is. */
  run: CallContext | undefined;
  earlier: Place<Queue> | undefined;
  later: Place<Queue> | undefined;
}

export class SendOrder<Queue> {
  private readonly places = new Map<Outgoing, Place<Queue>>();
  private readonly lines = new Map<string, Line<Queue>>();

  /** `onChange` gets a queue whose message may no longer have to wait. */
  constructor(private readonly onChange: (queue: Queue) => void) {}

  add(message: Outgoing, queue: Queue): void {
    const { sender, context } = message.options;
    // Code outside any handler uses only one queue.
    if (sender === undefined) return;
    const id = `${sender.length} ${sender}${message.key}`;
    const line = this.lines.get(id) ?? {
      id,
      last: undefined,
      progressAtMs: -Infinity,
      ahead: undefined,
      isStuck: false,
    };
    const run = message.chain.length > 0 ? context : undefined;
    const place: Place<Queue> = { line, queue, run, earlier: line.last, later: undefined };
    if (line.last) line.last.later = place;
    line.last = place;
    this.lines.set(id, line);
    this.places.set(message, place);
    message.onSettled = () => this.remove(message, place);
  }

  /** Whether the message must wait for one in another queue. Within a queue, the queue keeps the order. */
  isHeldUp(message: Outgoing): boolean {
    const place = this.places.get(message);
    if (!place?.earlier || place.earlier.queue === place.queue) return false;
    return message.chain.length === 0 || place.line.ahead !== message.options.context;
  }

  /**
   * For a message that has been held up for long. If its handler still runs and the others are stuck, they may be waiting
   * for that handler, in a cycle or through a handoff. It then goes ahead of them.
   */
  goAheadIfStuck(message: Outgoing): void {
    const { context } = message.options;
    const line = this.places.get(message)?.line;
    if (!line || !context?.isRunning || performance.now() - line.progressAtMs < MAX_HELD_UP_MS) return;
    line.ahead = context;
    line.isStuck = true;
  }

  /** For a message at the head of its queue. Unlike `isHeldUp`, this lets it pass a message that is known to be stuck. */
  mustWait(message: Outgoing): boolean {
    this.goAheadIfStillStuck(message);
    return this.isHeldUp(message);
  }

  /** Only one run waits for a stuck message. If each did, a long mailbox would use up the time of a handoff. */
  private goAheadIfStillStuck(message: Outgoing): void {
    const place = this.places.get(message);
    if (!place?.line.isStuck || !place.run?.isRunning || place.run === place.line.ahead) return;
    // The messages of the last run that went ahead are on their way, and keep their place.
    for (let { earlier } = place; earlier; earlier = earlier.earlier)
      if (earlier.run === place.line.ahead) return;
    place.line.ahead = place.run;
  }

  private remove(message: Outgoing, { line, earlier, later }: Place<Queue>): void {
    this.places.delete(message);
    line.progressAtMs = performance.now();
    if (earlier) earlier.later = later;
    else line.isStuck = false;
    if (later) {
      later.earlier = earlier;
      this.onChange(later.queue);
    } else if (earlier) line.last = earlier;
    else this.lines.delete(line.id);
    // The running handler's message is the last, and may have waited only for this one.
    if (line.isStuck && line.last) this.onChange(line.last.queue);
  }
}
