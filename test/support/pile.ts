import { text } from 'node:stream/consumers';
import { until } from './http.js';
import { rawRequest } from './scripted-app.js';
import { newHoldPath } from './streams.js';

/** Fits the listen backlog. */
const BATCH = 100;

/** Calls that a ScriptedApp leaves unanswered until `release`. */
export class Pile {
  path = newHoldPath();
  /** A status, with the sidecar's error code if it has one. */
  outcomes = [];
  private requests = [];
  private endings = [];

  constructor(app) {
    this.app = app;
  }

  /** Those that have had no answer. */
  get size() {
    return this.requests.length - this.outcomes.length;
  }

  get atApp() {
    return this.app.callsTo(this.path).length;
  }

  /**
   * Sends calls until each is refused or counted by `taken`. `callFor` gives the `from`, `to`, `headers` and `body` of each.
   * Where nothing can count them, `taken` gives the most that there is room for.
   */
  async add(count, callFor, taken = () => this.atApp) {
    for (let index = 0; index < count; index++) {
      this.send(callFor(index));
      if ((index + 1) % BATCH > 0 && index + 1 < count) continue;
      await until(
        () => `${this.size} calls to be taken or refused`,
        async () => (await taken()) >= this.size,
      );
    }
  }

  /** Sends one call after another until they are refused, by when the sidecar has judged the earlier ones. */
  async topUp(call) {
    let isRefused = false;
    await until('a call to be refused', () => {
      if (!isRefused) void this.send(call).then(() => (isRefused = true));
      return isRefused;
    });
    await this.endings.at(-1);
  }

  /** Answers all the calls, and those that were waiting behind them. */
  async release() {
    await until(
      () => `${this.size} calls to end`,
      () => {
        for (const { response } of this.app.callsTo(this.path)) if (!response.writableEnded) response.end();
        return this.size === 0;
      },
    );
  }

  async hangUp() {
    for (const outgoing of this.requests) outgoing.destroy();
    await Promise.all(this.endings);
  }

  private send({ from, to, headers, body }) {
    const { outgoing, response } = rawRequest(from.url, to + this.path, { headers });
    this.requests.push(outgoing.end(body));
    const ending = response
      .then(async (message) => {
        await text(message);
        return `${message.statusCode} ${message.headers['shardset-error'] ?? ''}`.trim();
      })
      .catch(({ message }) => message)
      .then((outcome) => this.outcomes.push(outcome));
    this.endings.push(ending);
    return ending;
  }
}
