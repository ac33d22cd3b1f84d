export const quantile = (values, share) =>
  values.toSorted((a, b) => a - b)[Math.min(values.length - 1, Math.floor(share * values.length))];
export const median = (values) => quantile(values, 0.5);

/** A 95% confidence interval for the median, by ranks, which assumes nothing about the distribution. */
export function medianInterval(values) {
  const sorted = values.toSorted((a, b) => a - b);
  const rank = Math.max(1, Math.floor((sorted.length + 1) / 2 - 0.98 * Math.sqrt(sorted.length)));
  return [sorted[rank - 1], sorted.at(-rank)];
}

export const figure = (value) =>
  value >= 1000 ? Math.round(value).toLocaleString('en') : `${Number(value.toPrecision(3))}`;

/** The median, and the lowest and highest. */
export function spread(values, unit = '') {
  const range =
    values.length > 1 ? ` (${figure(Math.min(...values))} to ${figure(Math.max(...values))})` : '';
  return `${figure(median(values))}${unit}${range}`;
}

/** V8 is still compiling a server's request path, on the same cores, after the first two rounds of load. */
export const SERVER_WARM_UPS = 3;

/** Runs each in turn, round after round and each round from another start, so that a noisy spell hits all alike. */
export async function interleaved(contenders, rounds = 5, warmUps = 1) {
  const names = Object.keys(contenders);
  const samples = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < warmUps + rounds; round++) {
    for (const index of names.keys()) {
      const name = names[(index + round) % names.length];
      const sample = await contenders[name]();
      if (round >= warmUps) samples[name].push(sample);
    }
  }
  return samples;
}

/** A target that the median meets is unclear if some round misses it. */
const judge = (values, meets) => ({ isMet: meets(median(values)), isUnclear: !values.every(meets) });

/** A row that compares each round of ours with the same round of a baseline. */
export function ratioRow(what, ours, [name, baseline], unit, { atLeast, atMost }) {
  const ratios = ours.map((value, round) => value / baseline[round]);
  let target = '';
  if (atLeast) target = `≥ ${atLeast}×`;
  else if (atMost) target = `≤ ${atMost}×`;
  const meets = (ratio) => ratio >= (atLeast ?? 0) && ratio <= (atMost ?? Infinity);
  return {
    what,
    ours: spread(ours, unit),
    baseline: `${name}: ${spread(baseline, unit)}`,
    ratio: spread(ratios, '×'),
    target,
    ...(target && judge(ratios, meets)),
  };
}

export function limitRow(what, ours, unit, limit) {
  return {
    what,
    ours: spread(ours, unit),
    baseline: '',
    ratio: '',
    target: `< ${limit}${unit}`,
    ...judge(ours, (value) => value < limit),
  };
}

export const times = (count, task) => Promise.all(Array.from({ length: count }, (_, index) => task(index)));

export const figureRow = (what, ours) => ({ what, ours, baseline: '', ratio: '', target: '' });
