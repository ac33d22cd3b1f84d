// npm run test:pods                       real pods on a node of its own, which needs root
// npm run test:pods -- tutorial           only the files whose names match
// npm run test:pods -- --kubeconfig FILE  the same suite on the cluster of `npm run kind`
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { loadIntoKind } from './images.js';
import { onOwnNode, runToEnd } from './own-node.js';

const { values, positionals } = parseArgs({
  options: { kubeconfig: { type: 'string' } },
  allowPositionals: true,
});
const VITEST = [
  process.execPath,
  'node_modules/vitest/vitest.mjs',
  'run',
  '--project',
  'pods',
  // Each file installs the chart on the one node.
  '--no-file-parallelism',
  ...positionals,
];

const dir = mkdtempSync(join(tmpdir(), 'shardset-pods-'));
try {
  if (values.kubeconfig) loadIntoKind(dir);
  process.exitCode = await (values.kubeconfig
    ? runToEnd(VITEST, { PODS_KUBECONFIG: resolve(values.kubeconfig) })
    : onOwnNode(dir, VITEST));
} finally {
  rmSync(dir, { recursive: true, force: true });
}
