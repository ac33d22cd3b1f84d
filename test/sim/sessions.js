import { sleep } from './kernel.js';
import { HEADER, headerValue } from './product.js';

const STEP_MS = 700;
const ANSWER = { status: 200, headers: [], body: Buffer.alloc(0) };

/** The callers of one sidecar's sessions. They begin, go on, finish and walk away. */
export class SessionTraffic {
  #handles = [];
  #opened = 0;
  #told = new Set();

  constructor(world, sidecar) {
    Object.assign(this, { world, sidecar });
  }

  get sessions() {
    return this.sidecar.assembly.sessions;
  }

  start() {
    this.#step();
  }

  /** Comes before the sidecar ends the shard's sessions. */
  onLost({ shard, reason }) {
    if (reason === 'released' && this.sessions.table.byShard.has(shard))
      this.world.checker.fail(
        'sessions',
        `${this.sidecar.name} released shard ${shard} under an open session`,
      );
  }

  /** The app's answer to the sidecar's news that a session has ended. */
  async hearOfEnd({ headers }) {
    const [id, reason] = [headerValue(headers, HEADER.session), headerValue(headers, HEADER.sessionEnd)];
    if (this.#told.has(id)) this.world.checker.fail('sessions', `${id} has ended twice`);
    this.#told.add(id);
    this.world.note(`session ended by ${reason}`, `${this.sidecar.name} ends ${id}: ${reason}`);
    await sleep(this.world.random.between(1, 300));
    return ANSWER;
  }

  #step() {
    const { world, sidecar } = this;
    sidecar.after(STEP_MS, () => this.#step());
    if (!sidecar.pod.app.alive) return;
    if (world.random.chance(0.3)) this.#begin(world.random.integer(0, world.shards - 1));
    this.#handles = this.#handles.filter((handle) => this.#goOn(handle) && world.random.chance(0.9));
  }

  #begin(shard) {
    const admitted = this.sidecar.member.admit(shard, performance.now());
    if (!admitted || !this.sidecar.assignments) return;
    const appHeaders = ['Shardset-Session', `session${++this.#opened}`];
    this.#handles.push(
      this.sessions.settle(ANSWER, appHeaders, { key: 'k', shard, epoch: admitted.epoch }).headers.at(-1),
    );
    admitted.end(performance.now());
  }

  /** Returns whether the session is still open. */
  #goOn(handle) {
    const { world, sidecar } = this;
    const { session, leave } = this.sessions.table.enter(handle, 'k') ?? {};
    if (!session) return false;
    const admitted = sidecar.member.admit(session.shard, performance.now(), 'session');
    if (admitted) {
      if (this.#told.has(session.id) || admitted.epoch !== session.hold.epoch)
        world.checker.fail('sessions', `${session.id} is called after its end`);
      world.checker.acts(sidecar.pod, session.shard, admitted.epoch);
      if (!sidecar.member.keeps(session.shard, performance.now()))
        world.note('session call in a handoff', `${session.id} goes on`);
      this.sessions.settle(ANSWER, world.random.chance(0.15) ? ['Shardset-Session-End', 'true'] : [], {
        ...session,
        epoch: admitted.epoch,
        session,
      });
      sidecar.assembly.membership.change((_member, nowMs) => admitted.end(nowMs));
    }
    leave(performance.now());
    return true;
  }
}
