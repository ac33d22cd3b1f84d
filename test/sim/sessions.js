import { sleep } from './kernel.js';
import { IGNORED, Sessions } from './product.js';

const STEP_MS = 700;
const ANSWER = { status: 200, headers: [], body: Buffer.alloc(0) };

/** The product's sessions in one sidecar, with callers that begin, go on, finish and walk away. */
export class SessionTraffic {
  #handles = [];
  #opened = 0;
  #told = new Set();

  constructor(world, sidecar, cache) {
    Object.assign(this, { world, sidecar });
    const notifier = {
      tell: (_path, session, reason) => this.#tell(session, reason),
      close: () => undefined,
    };
    this.sessions = new Sessions({ notifier, cache, membership: sidecar.membership, metrics: IGNORED });
    void this.sessions.run(new AbortController().signal);
    this.#step();
  }

  onLost({ shard, reason }) {
    const open = this.sessions.table.size;
    this.sessions.table.endAll('shard_lost', shard);
    if (reason === 'released' && this.sessions.table.size < open)
      this.world.checker.fail(
        'sessions',
        `${this.sidecar.name} released shard ${shard} under an open session`,
      );
  }

  #tell({ id }, reason) {
    if (this.#told.has(id)) this.world.checker.fail('sessions', `${id} has ended twice`);
    this.#told.add(id);
    this.world.note(`session ended by ${reason}`, `${this.sidecar.name} ends ${id}: ${reason}`);
    return sleep(this.world.random.between(1, 300));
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
    if (!admitted || !this.sidecar.cache.current) return;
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
      sidecar.membership.change((_member, nowMs) => admitted.end(nowMs));
    }
    leave(performance.now());
    return true;
  }
}
