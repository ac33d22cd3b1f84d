// Runs main.js beside a node of its own, as `npm run test:pods` has it.
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onOwnNode } from '../../pods/own-node.js';
import { nodeBinDir } from '../../support/node-versions.js';
// A wrong option is refused before the images are built.
import './options.js';

const node = [join(nodeBinDir(24), 'node'), '--import=./test/bench/resolve.js'];
const dir = mkdtempSync(join(tmpdir(), 'shardset-pods-'));
try {
  process.exitCode = await onOwnNode(dir, [...node, 'test/bench/pods/main.js', ...process.argv.slice(2)]);
} finally {
  rmSync(dir, { recursive: true, force: true });
}
