import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { run, Scope } from '../support/processes.js';

const LIMIT_MS = 1_780_000;

async function mustRun(command, cwd, timeoutMs = LIMIT_MS) {
  const { code, stdout, stderr } = await run(command, { cwd, timeoutMs });
  if (code !== 0) throw new Error(`${command.join(' ')} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

export async function requireTools() {
  for (const command of [
    ['spin', '-V'],
    ['gcc', '--version'],
  ]) {
    await mustRun(command, undefined, 30_000).catch((cause) => {
      throw new Error(`The model check needs ${command[0]}. On Debian: apt-get install spin gcc`, { cause });
    });
  }
}

/** pan exits with 0 and says "errors: 0" even when it gave up, so its words decide. */
function readReport(report) {
  const truncation = /max search depth too small|reached -DMEMLIM bound|out of memory/.exec(report);
  if (truncation) throw new Error(`The search was truncated (${truncation[0]}):\n${report}`);

  const states = Number(/(\S+) states, stored/.exec(report)?.[1]);
  if (report.includes('Full statespace search') && states > 0) {
    if (/^pan:1: assertion violated +[(!]/m.test(report)) return { verdict: 'violated', states, report };
    if (/errors: 0$/m.test(report) && !report.includes('Search not completed')) {
      return { verdict: 'holds', states, report };
    }
  }
  throw new Error(`The search neither finished nor broke an assertion:\n${report}`);
}

/** Searches every state of `<model>.pml`, or stops at the first broken assertion. */
export async function verify(model, defines, { maxDepth = 5_000_000, memoryMiB = 2048 } = {}) {
  const scope = new Scope();
  try {
    for (const file of [`${model}.pml`, 'checks.pml']) {
      cpSync(join(import.meta.dirname, file), join(scope.dir, file));
    }
    const flags = Object.entries(defines).map(([name, value]) => `-D${name}=${value}`);
    await mustRun(['spin', '-a', ...flags, `${model}.pml`], scope.dir);
    // A search for a target ends early, so optimising it would cost more than it saves.
    const optimisation = defines.TARGET ? '-O0' : '-O2';
    const options = [optimisation, '-w', '-DSAFETY', '-DNOREDUCE', `-DMEMLIM=${memoryMiB}`];
    await mustRun(['gcc', ...options, '-o', 'pan', 'pan.c'], scope.dir);
    return readReport(await mustRun(['./pan', '-n', '-E', `-m${maxDepth}`], scope.dir));
  } finally {
    await scope.close();
  }
}
