import { availableParallelism } from 'node:os';
import './resolve.js';

const { Scope } = await import('../support/processes.js');

const BENCHMARKS = {
  routing: () => import('./routing.js'),
  entities: () => import('./entities.js'),
  api: () => import('./api.js'),
  handoff: () => import('./handoff.js'),
  planner: () => import('./planner.js'),
  start: () => import('./start.js'),
  memory: () => import('./memory.js'),
  queue: () => import('./queue.js'),
  'large-set': () => import('./large-set.js'),
  'many-sets': () => import('./many-sets.js'),
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
const unknown = names.find((name) => !Object.hasOwn(BENCHMARKS, name));
if (unknown) {
  console.error(
    `error: there is no benchmark ${unknown}. Choose from ${Object.keys(BENCHMARKS).join(', ')}.`,
  );
  process.exit(1);
}

const rows = [];
for (const name of names) {
  console.error(`Measuring ${name}...`);
  const scope = new Scope();
  try {
    rows.push(...(await (await BENCHMARKS[name]()).measure(scope)));
  } finally {
    await scope.close();
  }
}

const verdict = (isMet) => (isMet === undefined ? '' : isMet ? 'met' : 'MISSED');
const table = [
  ['what', 'ours', 'baseline', 'ratio', 'target', ''],
  ...rows.map(({ what, ours, baseline, ratio, target, isMet }) => [
    what,
    ours,
    baseline,
    ratio,
    target,
    verdict(isMet),
  ]),
];
const widths = table[0].map((_, column) => Math.max(3, ...table.map((row) => row[column].length)));
table.splice(
  1,
  0,
  widths.map((width) => '-'.repeat(width)),
);
console.log(
  `Node ${process.versions.node}, ${availableParallelism()} cores. Medians, with the lowest and the highest round.\n`,
);
for (const row of table)
  console.log(`| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |`);
process.exit(0);
