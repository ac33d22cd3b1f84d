import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'rolldown';

/** Native modules, and the parts of Fastify that it loads on demand and we never use. */
const LEFT_OUT = [
  'lmdb',
  'pg-native',
  '@fastify/ajv-compiler',
  '@fastify/fast-json-stringify-compiler',
  'light-my-request',
];

const COMMENTS = { legal: true, annotation: false, jsdoc: false };

/**
 * Every pod runs a sidecar, so it is bundled, which loads sooner and in less memory than hundreds of files. It is
 * CommonJS because `import 'node:http'` also loads Node's WebSocket client, at 12 MiB. What only `spec.state` or tracing
 * needs is in files of its own. OpenTelemetry is a dev dependency, so that it stays out of the apps that use the SDK.
 */
export async function bundleSidecar(dist) {
  const bundle = await build({
    input: join(dist, 'sidecar/start.js'),
    platform: 'node',
    external: LEFT_OUT,
    output: {
      dir: join(dist, 'sidecar'),
      entryFileNames: 'start.cjs',
      chunkFileNames: ({ isDynamicEntry }) => (isDynamicEntry ? '[name].cjs' : 'shared-[hash].cjs'),
      format: 'cjs',
      comments: COMMENTS,
    },
  });
  writeFileSync(join(dist, 'sidecar/LICENSES.txt'), licencesIn([bundle]).join('\n\n'));
}

/** The licence of each package that is in these bundles. */
function licencesIn(bundles) {
  const modules = bundles.flatMap(({ output }) => output.flatMap(({ moduleIds = [] }) => moduleIds));
  const folders = modules.flatMap((id) => /^.*node_modules[/\\](@[^/\\]+[/\\])?[^/\\]+/.exec(id)?.[0] ?? []);
  return [...new Set(folders)].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    return `${name} ${version}\n\n${file ? readFileSync(join(folder, file), 'utf8') : license}`;
  });
}

/** Yjs is a dev dependency, which neither the image nor the installed package has, so the example carries its own. */
export async function bundleRooms(dist) {
  const [source, target] = ['examples/rooms', join(dist, 'examples/rooms')];
  const server = await build({
    input: join(source, 'main.ts'),
    platform: 'node',
    // y-websocket requires Yjs, and the example imports it. Two builds of it could not share a document.
    resolve: { alias: { yjs: fileURLToPath(import.meta.resolve('yjs')) } },
    // Native modules that are loaded only if asked for, or if present.
    external: ['y-leveldb', 'bufferutil', 'utf-8-validate'],
    output: { file: join(target, 'main.js'), comments: COMMENTS },
  });
  const editor = await build({
    input: join(source, 'page/editor.ts'),
    platform: 'browser',
    output: { file: join(target, 'page/editor.js'), minify: true, comments: COMMENTS },
  });
  writeFileSync(join(target, 'LICENSES.txt'), licencesIn([server, editor]).join('\n\n'));
  for (const file of ['page/index.html', 'page/style.css'])
    copyFileSync(join(source, file), join(target, file));
}
