// Modules have state, which real processes do not share. So each simulated one gets its own copy of these.
import { dirname, join, relative, resolve } from 'node:path';
import { compileFunction } from 'node:vm';
import { rolldown } from 'rolldown';
import { build, load } from '../product.js';

const ENTRY = '\0entry';

/**
 * Returns a function that evaluates `modules` afresh, with all that they import and `isCopied` matches, and returns
 * their exports. It takes a stand-in for each module in `replaced`. Any other module is loaded once.
 */
async function copier(name, { modules, isCopied, replaced = [] }) {
  const plugin = {
    resolveId(id, importer) {
      if (id === ENTRY) return id;
      if (!id.startsWith('.')) return { id, external: true };
      const file = resolve(importer === ENTRY ? build : dirname(importer), id);
      const module = relative(build, file).replace(/\.js$/, '');
      return isCopied.test(module) && !replaced.includes(module)
        ? file
        : { id: `dist:${module}`, external: true };
    },
    load: (id) => (id === ENTRY ? modules.map((each) => `export * from './${each}.js';`).join('') : null),
  };
  const bundle = await rolldown({ input: ENTRY, platform: 'node', plugins: [plugin] });
  const [{ code, imports }] = (await bundle.generate({ format: 'cjs' })).output;
  await bundle.close();

  const shared = new Map();
  for (const id of imports) shared.set(id, await (id.startsWith('dist:') ? load(id.slice(5)) : import(id)));
  const evaluate = compileFunction(code, ['exports', 'require'], { filename: join(build, `(${name})`) });
  return (standIns) => {
    const exports = {};
    evaluate(exports, (id) => standIns[id.replace('dist:', '')] ?? shared.get(id));
    return exports;
  };
}

export const copySdk = await copier('SDK', { modules: ['client/index'], isCopied: /^client\// });

/** `more` are modules that import the request path's, and so must be copied with it. */
export const requestPathCopier = (...more) =>
  copier('request path', {
    modules: [
      'sidecar/assembly',
      'sidecar/reports/call-reporter',
      ...['app-client', 'connection', 'pending-request', 'http1-server', 'messages'].map(
        (name) => `sidecar/transport/${name}`,
      ),
      ...more,
    ],
    isCopied:
      /^(sidecar\/(assembly|routing|reports\/|ingress\/|sessions\/|state\/|transfer\/|transport\/|peers\/|auth\/|api\/(\w+-api|serve)$)|runtime\/(batch|keyed-mutex)$)/,
    replaced: ['sidecar/transport/http1-client'],
  });

export const copyRequestPath = await requestPathCopier();
