import { join } from 'node:path';
import { build } from 'rolldown';

/** A native module, and the parts of Fastify that it loads on demand and we never use. */
const LEFT_OUT = [
  'lmdb',
  '@fastify/ajv-compiler',
  '@fastify/fast-json-stringify-compiler',
  'light-my-request',
];

/**
 * Every pod runs a sidecar, so it is made one file, which loads sooner and in less memory than hundreds. It is
 * CommonJS because `import 'node:http'` also loads Node's WebSocket client, at 12 MiB.
 */
export async function bundleSidecar(dist) {
  await build({
    input: join(dist, 'sidecar/start.js'),
    platform: 'node',
    external: LEFT_OUT,
    output: {
      file: join(dist, 'sidecar/start.cjs'),
      format: 'cjs',
      comments: { legal: true, annotation: false, jsdoc: false },
    },
  });
}
