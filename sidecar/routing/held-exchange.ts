import { request, type IncomingMessage } from 'node:http';
import { messageOf } from '../../core/errors.js';
import { MAX_FORWARDED_HEADER_BYTES } from '../../core/limits.js';
import { parseWholeAnswer } from '../../core/routing/whole-answer.js';
import { monotonicMs } from '../../runtime/clock.js';
import { together } from '../../runtime/together.js';
import { answerFrom, SMALL_WRITE_BYTES, type Answer, type Head } from './answer.js';
import { NotDelivered, type Call } from './call.js';
import { CONNECT_TIMEOUT_MS, failureOf, faultIn, whyCancelled, type Hop } from './hop.js';
import type { Line, LineListener } from './line.js';

/** Node's server has vetted the caller's part. The sidecar's own is checked here, since a file supplies some of it. */
function headOf(call: Call, { path, headers: own }: Hop): string {
  if (own.some((text) => text.includes('\n') || text.includes('\r')))
    throw new Error('a header has a line break');
  let head = `${call.method} ${path} HTTP/1.1\r\n`;
  for (const headers of [call.outgoingHeaders(), own])
    for (let index = 0; index < headers.length; index += 2)
      head += `${headers[index]}: ${headers[index + 1]}\r\n`;
  return `${head}\r\n`;
}

function staysOpen({ complete, httpVersion, headers }: IncomingMessage): boolean {
  return complete && httpVersion === '1.1' && !/close/i.test(headers.connection ?? '');
}

/**
 * One hop of a call whose body is in memory: one write, and for the usual answer one read. Any other
 * answer is handed to Node's client, and streams from there.
 */
export class HeldExchange implements LineListener {
  private readonly head: string;
  private readonly line: Line;
  private isSent = false;
  private isSettled = false;
  private readonly cancel = (): void => this.fail(whyCancelled(this.hop));

  constructor(
    private readonly call: Call,
    private readonly body: Buffer,
    private readonly hop: Hop,
    private readonly resolve: (answer: Answer) => void,
    private readonly reject: (error: Error) => void,
  ) {
    const nowMs = monotonicMs();
    this.head = headOf(call, hop);
    const line = (this.line = hop.upstream.take(hop.address, nowMs));
    line.listener = this;
    line.deadlineMs = nowMs + CONNECT_TIMEOUT_MS;
    for (const each of hop.cancels) each.listen(this.cancel);
    if (line.isConnected) this.onConnected(nowMs);
  }

  onConnected(nowMs = monotonicMs()): void {
    this.line.deadlineMs = nowMs + (this.hop.silenceMs || Infinity);
    together(() => this.send());
  }

  private send(): void {
    const { line, head, body } = this;
    if (this.isSettled || line.socket.destroyed) return;
    this.isSent = true;
    if (body.length === 0) line.socket.write(head, 'latin1');
    else if (body.length <= SMALL_WRITE_BYTES) line.socket.write(head + body.toString('latin1'), 'latin1');
    else {
      line.socket.cork();
      line.socket.write(head, 'latin1');
      line.socket.write(body);
      line.socket.uncork();
    }
  }

  onData(bytes: Buffer): void {
    if (!this.isSent) return this.fail('the other end spoke before it was asked');
    const whole = parseWholeAnswer(bytes, this.call.method);
    if (!whole) return this.handOver(bytes);
    this.hop.upstream.giveBack(this.line);
    this.answer(whole, whole.body);
  }

  onClosed(error: Error | undefined): void {
    this.fail(error ? messageOf(error) : 'socket hang up');
  }

  onDeadline(): void {
    this.fail(
      this.line.isConnected
        ? `no answer came within ${this.hop.silenceMs / 1000} s`
        : 'the connection timed out',
    );
  }

  private handOver(bytes: Buffer): void {
    const { line, hop, call } = this;
    let message: IncomingMessage | undefined;
    const stream = line.replay(bytes, this, (isDrained) => {
      if (isDrained && message && staysOpen(message)) hop.upstream.giveBack(line);
      else line.socket.destroy();
    });
    request({
      createConnection: () => stream,
      method: call.method,
      maxHeaderSize: MAX_FORWARDED_HEADER_BYTES,
    })
      .once('response', (answered) => {
        line.deadlineMs = Infinity;
        // Whoever reads the body learns of a fault from its early close.
        message = answered.on('error', () => undefined);
        message.once('close', () => stream.destroy());
        if (!this.answer(message, message)) message.destroy();
      })
      .on('error', (error) => this.fail(messageOf(error)))
      .once('close', () => this.fail('the connection was closed'))
      .end();
  }

  /** Returns whether the body has a reader. */
  private answer(head: Head, body: Answer['body']): boolean {
    if (!this.settle()) return false;
    const fault = faultIn(head, this.hop);
    if (fault) this.reject(fault);
    else this.resolve(answerFrom(head, this.hop.isPeer, body));
    return !fault;
  }

  private fail(reason: string): void {
    if (!this.settle()) return;
    this.line.socket.destroy();
    // A kept line that closes before the request has left says nothing against the other end.
    const isStale = this.line.isConnected && !this.isSent;
    this.reject(isStale ? new NotDelivered(reason) : failureOf(this.hop, this.isSent, reason));
  }

  private settle(): boolean {
    if (this.isSettled) return false;
    for (const each of this.hop.cancels) each.stopListening(this.cancel);
    return (this.isSettled = true);
  }
}
