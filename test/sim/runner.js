import { fork } from 'node:child_process';
import { once } from 'node:events';

const SEED_TIMEOUT_MS = 60_000;

/** Runs seeds in worker processes, until the failures are enough. `build` is a folder to use in place of dist. */
export async function runSeeds({
  scenario,
  from = 1,
  count,
  jobs = 1,
  isEnough = (failures) => failures.length > 0,
  traces = false,
  build,
  onResult,
}) {
  const summary = { seeds: 0, virtualMs: 0, counts: {}, failures: [] };
  let next = from;
  const work = async () => {
    const env = { ...process.env, ...(build && { SHARDSET_SIM_BUILD: build }) };
    const worker = fork(new URL('worker.js', import.meta.url), scenario ? [scenario] : [], {
      env,
      execArgv: ['--max-semi-space-size=64'],
    });
    const exited = new AbortController();
    worker.once('exit', () => exited.abort());
    const reply = async (what) => {
      const timer = setTimeout(() => worker.kill('SIGKILL'), SEED_TIMEOUT_MS);
      try {
        return await once(worker, 'message', { signal: exited.signal });
      } catch (cause) {
        throw new Error(`the simulator died or hung on ${what}`, { cause });
      } finally {
        clearTimeout(timer);
      }
    };
    try {
      await reply('its start');
      while (next < from + count && !isEnough(summary.failures)) {
        const seed = next++;
        worker.send({ seed, traces });
        const [result] = await reply(`seed ${seed}`);
        summary.seeds++;
        summary.virtualMs += result.virtualMs;
        for (const [kind, times] of Object.entries(result.counts))
          summary.counts[kind] = (summary.counts[kind] ?? 0) + times;
        if (result.failure) summary.failures.push(result);
        onResult?.(result, summary);
      }
    } finally {
      worker.kill('SIGKILL');
    }
  };
  await Promise.all(Array.from({ length: Math.min(jobs, count) }, work));
  return summary;
}

export function describeFailure({ seed, scenario, failure, trace }, lastLines = 150) {
  return [
    ...trace.slice(-lastLines),
    `Seed ${seed} fails. ${failure.message}`,
    `For its whole trace: npm run sim -- ${scenario ? `--scenario ${scenario} ` : ''}--seed ${seed}`,
  ].join('\n');
}
