// The promises about a shard's state, judged from what apps are sent and what they act on. This file imports nothing.
// A grant is `{ app, shard, epoch }`, and a state is a text.

const show = (text) => JSON.stringify(text.length > 200 ? `...${text.slice(-200)}` : text);

export class StateChecker {
  /** By shard: the highest epoch that has acted, and the state that it left. */
  #latest = new Map();
  /** By pod and shard: the PUT or DELETE that its app applied last. */
  #starts = new Map();
  /** By pod and shard: the state that an app has and that no DELETE has been sent for. */
  #kept = new Map();
  /** By shard: the apps that have answered a GET with no state. */
  #gaveNothing = new Map();
  /** By shard: the highest epoch whose start was reported as a loss. */
  #lostAtEpoch = new Map();
  /** By result: the losses that no Event has told of. */
  #untold = new Map();
  /** The shards whose next start may be cold all the same. */
  #excused = new Set();

  /** `mustBeWarm` if nothing can excuse the loss of state. */
  constructor({ fail, note, mustBeWarm }) {
    Object.assign(this, { fail, note, mustBeWarm });
  }

  requested(method, grant) {
    const { app, shard, epoch } = grant;
    if (!app.pod.movesState) this.fail('start', `${app.name} gets a ${method}, though no state moves there`);
    if (method === 'DELETE' && this.#kept.get(keyOf(grant))?.epoch <= epoch) this.#kept.delete(keyOf(grant));
    const start = this.#starts.get(keyOf(grant));
    if (method === 'DELETE' && start?.hasActed && start.epoch > epoch)
      this.fail(
        'late DELETE',
        `${app.name} is told to forget shard ${shard} of ${epoch}, after it acted under ${start.epoch}`,
      );
  }

  excuse(shard) {
    this.#excused.add(shard);
  }

  gaveNothing(app, shard) {
    this.#gaveNothing.set(shard, [...(this.#gaveNothing.get(shard) ?? []), app]);
  }

  /** What the sidecar reports of a grant's start. */
  started({ shard, epoch }, result) {
    if (['warm', 'first', 'none'].includes(result)) return;
    this.#lostAtEpoch.set(shard, epoch);
    this.#untold.set(result, (this.#untold.get(result) ?? 0) + 1);
  }

  /** The message of a ColdStart Event. */
  told(message) {
    const [, ranges, count = 1, result] = /of (?:shard (\S+)|(\d+) shards|one shard) .*\((\w+)\)/.exec(
      message,
    );
    const sizes = ranges?.split(',').map((range) => range.split('-').at(-1) - range.split('-')[0] + 1);
    const shards = sizes?.reduce((sum, size) => sum + size) ?? Number(count);
    this.#untold.set(result, (this.#untold.get(result) ?? 0) - shards);
  }

  untold() {
    const [result, count] = [...this.#untold].find(([, each]) => each > 0) ?? [];
    return result && `${count} starts were cold (${result}), and had no Event`;
  }

  /** Without a text, it was a DELETE. */
  replaced(grant, text) {
    this.#starts.set(keyOf(grant), { ...grant, text, isComplete: false, hasActed: false });
    if (text) this.#keep(grant);
  }

  /** The app has answered 2xx. */
  completed(grant) {
    const start = this.#starts.get(keyOf(grant));
    if (start?.epoch === grant.epoch) start.isComplete = true;
  }

  acted(grant, before, after) {
    const { app, shard, epoch } = grant;
    const latest = this.#latest.get(shard) ?? { epoch: 0, text: '' };
    // An app that was paused reads what was sent while its grant held. That is the fence's matter.
    if (epoch < latest.epoch) return;
    this.#latest.set(shard, { app, epoch, text: after });
    if (!app.pod.movesState) return;

    const who = `${app.name} acts for shard ${shard} under ${epoch}`;
    const start = this.#starts.get(keyOf(grant));
    if (start?.epoch !== epoch || !start.isComplete)
      return this.fail('start', `${who} before its PUT or DELETE is complete`);
    // It has restarted between two probes, and no sidecar can know unless it says so.
    if (start.app !== app && !app.saysStarted) return;
    this.#keep(grant);
    if (latest.epoch === epoch) {
      if (before !== latest.text)
        this.fail('state kept', `${who} on ${show(before)}, after ${show(latest.text)}`);
      return;
    }
    start.hasActed = true;
    this.#checkFirstState(who, shard, start.text, before, latest);
  }

  /** At rest, no pod has state for a shard that it does not hold. A sidecar that restarted cannot know of any. */
  unforgotten(holds) {
    for (const { app, sidecar, shard } of this.#kept.values())
      if (app.alive && sidecar.alive && !holds(app.pod, shard))
        return `${app.name} has given shard ${shard} up, and was sent no DELETE`;
    return undefined;
  }

  #checkFirstState(who, shard, put, state, latest) {
    const last = `${latest.epoch} left ${show(latest.text)}`;
    if (state !== '' && state !== latest.text) {
      const isPart = latest.text.startsWith(state) && !state.endsWith('\n');
      this.fail(isPart ? 'whole state' : 'no stale state', `${who} on ${show(state)}, but ${last}`);
    }
    if (put === '' && !this.#gaveNothing.has(shard))
      this.fail('whole state', `${who} after an empty PUT, but ${last}`);
    const torn = [...state.matchAll(/^begin (.*)/gm)].find(([, id]) => !state.includes(`add ${id}\n`));
    if (torn) this.fail('whole calls', `${who} on a state with only the first step of ${torn[1]}`);
    if (latest.text === '') return;
    // An app that has restarted between two probes has nothing, and no sidecar can know unless it says so.
    const hasRestarted = this.#gaveNothing
      .get(shard)
      ?.some((app) => !app.saysStarted && app !== latest.app && app.pod === latest.app.pod);
    if (state === '' && !hasRestarted && !(this.#lostAtEpoch.get(shard) > latest.epoch))
      this.fail('loss is told', `${who} with no state and no cold start, but ${last}`);
    const isExcused = this.#excused.delete(shard);
    if (state === '' && this.mustBeWarm && !isExcused) this.fail('warm', `${who} with no state, but ${last}`);
    this.note(state === '' ? 'cold start' : 'warm start');
  }

  #keep(grant) {
    this.#kept.set(keyOf(grant), { ...grant, sidecar: grant.app.pod.sidecar });
  }
}

function keyOf({ app, shard }) {
  return `${app.pod.uid} ${shard}`;
}
