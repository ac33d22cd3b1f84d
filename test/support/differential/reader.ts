import { itemsOf, valuesOf } from './fields.js';

const TOKEN = "[-!#$%&'*+.^_`|~0-9A-Za-z]+";
const TEXT = '[\\t\\x20-\\x7e\\x80-\\xff]*';
const FIELD = new RegExp(`^(${TOKEN}):(${TEXT})$`);
const REQUEST_LINE = new RegExp(`^(${TOKEN}) ([^ ]+) HTTP/(1\\.[01])$`);
const STATUS_LINE = new RegExp(`^HTTP/(1\\.[01]) ([1-9]\\d\\d)(?: (${TEXT}))?$`);

class Broken extends Error {}

function match(pattern, line) {
  const parts = pattern.exec(line);
  if (!parts) throw new Broken();
  return parts.slice(1);
}

function unlessBroken(error) {
  if (!(error instanceof Broken)) throw error;
}

/** A strict HTTP/1 parser that shares nothing with Node's or the sidecar's. */
export class Reader {
  /** A slow reader rests after each piece that it gets. */
  isSlow = false;
  private pieces = [];
  private wake = () => undefined;

  constructor(socket) {
    const stop = (how) => {
      this.stopped ??= how;
      this.wake();
    };
    socket.on('data', (piece) => {
      this.pieces.push(piece);
      this.wake();
      if (!this.isSlow) return;
      socket.pause();
      setTimeout(() => socket.resume(), 3);
    });
    socket.on('end', () => stop('ended'));
    for (const event of ['error', 'close']) socket.on(event, () => stop('broken'));
  }

  /** Undefined if the head is broken or missing. */
  requestHead() {
    return this.head(REQUEST_LINE, ([method, target, version]) => ({ method, target, version }));
  }

  answerHead() {
    return this.head(STATUS_LINE, ([version, status, reason = '']) => ({
      version,
      status: Number(status),
      reason,
    }));
  }

  /** With neither a length nor chunks, a request has no body, and an answer lasts until the close. */
  async body({ status, length, isChunked }) {
    const parts = [];
    let trailers = [];
    let isComplete = false;
    try {
      if (isChunked) {
        for (let size; (size = parseInt(match(/^([0-9a-f]+)(;.*)?$/i, await this.line())[0], 16)) > 0;) {
          await this.take(size, parts);
          match(/^$/, await this.line());
        }
        trailers = await this.fields();
      } else if (length !== undefined) await this.take(length, parts);
      else if (status) {
        while (await this.hasMore()) parts.push(this.pieces.shift());
        if (this.stopped !== 'ended') throw new Broken();
      }
      isComplete = true;
    } catch (error) {
      unlessBroken(error);
    }
    return { body: Buffer.concat(parts), trailers, isComplete };
  }

  /** Discards all that comes, until the other side closes. */
  async drain() {
    while (await this.hasMore()) this.pieces.length = 0;
  }

  private async head(pattern, describe) {
    try {
      const start = describe(match(pattern, await this.line()));
      const headers = await this.fields();
      const [lengths, codings] = [valuesOf(headers, 'content-length'), itemsOf(headers, 'transfer-encoding')];
      if (lengths.length + Math.min(codings.length, 1) > 1) throw new Broken();
      const length = lengths.length > 0 ? Number(match(/^(\d+)$/, lengths[0])[0]) : undefined;
      return { ...start, headers, length, isChunked: codings.at(-1) === 'chunked' };
    } catch (error) {
      return unlessBroken(error);
    }
  }

  private async fields() {
    const fields = [];
    for (let line; (line = await this.line()) !== '';) {
      const [name, value] = match(FIELD, line);
      fields.push([name, value.replace(/^[ \t]+|[ \t]+$/g, '')]);
    }
    return fields;
  }

  private async line() {
    let line = '';
    while (!line.endsWith('\n')) {
      if (!(await this.hasMore())) throw new Broken();
      line += this.shift(this.pieces[0].indexOf('\n') + 1 || Infinity).toString('latin1');
    }
    if (!line.endsWith('\r\n')) throw new Broken();
    return line.slice(0, -2);
  }

  private async take(count, parts) {
    for (let left = count; left > 0; left -= parts.at(-1).length) {
      if (!(await this.hasMore())) throw new Broken();
      parts.push(this.shift(left));
    }
  }

  private shift(atMost) {
    const [piece] = this.pieces;
    if (piece.length <= atMost) return this.pieces.shift();
    this.pieces[0] = piece.subarray(atMost);
    return piece.subarray(0, atMost);
  }

  private async hasMore() {
    while (this.pieces.length === 0 && !this.stopped) await new Promise((wake) => (this.wake = wake));
    return this.pieces.length > 0;
  }
}
