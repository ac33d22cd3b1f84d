// The promises about a ShardRun, judged from the bytes that the API server commits and from what workers do.
// This file imports nothing, so that a mistake in the product cannot hide in a shared helper.

const FINAL_PHASES = ['Done', 'Failed', 'Cancelled'];
const holds = ({ start, end }, key) => key >= start && (end === '' || key < end);
const workOf = ({ state, epoch, end, cursor, splits }) =>
  JSON.stringify([state, epoch, end, cursor, splits.length]);

export class RunChecker {
  /** The keys whose results a worker has stored. */
  finished = new Set();
  #ranges = new Map();
  #lastEpochs = new Map();
  #run;

  /** `keys` are all the items there are, inside the manifest or not. */
  constructor(keys, fail) {
    Object.assign(this, { keys, fail });
  }

  runCommitted(run) {
    const [before, { phase } = {}] = [this.#run?.status?.phase, run.status];
    this.#run = run;
    if (FINAL_PHASES.includes(before) && phase !== before)
      this.fail('finality', `the run was ${before}, and is ${phase}`);
    const left = phase === 'Done' && this.#leaves().find(({ state }) => state !== 'Done');
    if (left) this.fail('coverage', `the run is Done, and range ${left.id} is ${left.state}`);
    if (phase === 'Done' && run.spec.openRanges && !run.spec.sealed)
      this.fail('coverage', 'the run is Done, and not sealed');
    if (phase === 'Active' || phase === 'Done') this.#checkCoverage();
  }

  rangeCommitted(range) {
    const { id, cursor, state, epoch } = range;
    const before = this.#ranges.get(id);
    this.#ranges.set(id, range);
    if (cursor && !holds(range, cursor.key)) this.fail('cursor order', `the cursor of ${id} is outside it`);
    if (before?.cursor && !(cursor?.key >= before.cursor.key))
      this.fail('cursor order', `the cursor of ${id} went back`);
    const phase = this.#run.status?.phase;
    if (before && workOf(before) !== workOf(range)) {
      const isUnpark = before.state === 'Parked' && state === 'Active' && epoch > before.epoch;
      if (before.state !== 'Active' && !isUnpark)
        this.fail('finality', `${id} changed, though ${before.state}`);
      if (FINAL_PHASES.includes(phase)) this.fail('finality', `${id} changed, though the run is ${phase}`);
    }
    if (
      !before &&
      FINAL_PHASES.includes(phase) &&
      !range.halted &&
      this.#run.spec.openRanges &&
      !range.parent
    )
      this.fail('finality', `${id} was created, though the run is ${phase}`);
    if (phase === 'Active') this.#checkCoverage();
  }

  /** A worker that believes it holds the range is at work on the key. */
  acts(who, { id, epoch }, key) {
    const stored = this.#ranges.get(id);
    if (stored.epoch !== epoch || (!stored.holder && stored.state === 'Active' && !stored.halted))
      this.fail('one worker', `${who} works on ${id} after its lease was taken`);
    if (epoch < (this.#lastEpochs.get(key) ?? 0))
      this.fail('one worker', `${who} works on ${key} under an older epoch`);
    this.#lastEpochs.set(key, epoch);
  }

  #all() {
    const stored = [...this.#ranges.values()];
    return [
      ...stored,
      ...stored.flatMap(({ unpublished = [] }) => unpublished.filter(({ id }) => !this.#ranges.has(id))),
    ];
  }

  #leaves() {
    return this.#all().filter(({ state }) => state !== 'Split');
  }

  #checkCoverage() {
    const { ranges, openRanges, maxRanges } = this.#run.spec;
    // An added range waits a while for its object.
    const starts = new Set(this.#all().map(({ start }) => start));
    const waiting = openRanges?.filter(({ start }) => !starts.has(start)) ?? [];
    const isDone = this.#run.status.phase === 'Done';
    const manifest = ranges ?? openRanges.filter((range) => isDone || !waiting.includes(range));
    if (this.#all().length + waiting.length > maxRanges)
      this.fail('caps', `the run has over ${maxRanges} ranges`);
    const leaves = this.#leaves();
    for (const key of this.keys) {
      const covering = leaves.filter((range) => holds(range, key));
      if (covering.length !== Number(manifest.some((range) => holds(range, key))))
        this.fail('coverage', `key ${key} is in ${covering.length} ranges`);
      const [range] = covering;
      if ((range?.state === 'Done' || range?.cursor?.key >= key) && !this.finished.has(key))
        this.fail('coverage', `range ${range.id} has passed key ${key}, which nobody finished`);
    }
  }
}
