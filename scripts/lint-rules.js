// The project's own rules, which .oxlintrc.json turns on.
import { dirname, relative, resolve, sep } from 'node:path';

const ROOT = dirname(import.meta.dirname);

const MAY_IMPORT = {
  core: [],
  runtime: ['core'],
  kube: ['core', 'runtime'],
  operator: ['core', 'runtime', 'kube'],
  sidecar: ['core', 'runtime', 'kube', 'store'],
  store: ['core', 'runtime'],
  client: ['core', 'runtime', 'store'],
  testing: ['core', 'runtime', 'store', 'sidecar', 'client'],
  ui: ['core', 'runtime', 'kube'],
  dev: ['core', 'runtime', 'kube', 'ui'],
  cli: ['core', 'runtime', 'kube', 'operator', 'sidecar', 'store', 'client', 'ui', 'dev'],
  // They import the SDK by its public name, as users do.
  examples: [],
};

/** Within these folders, a file or a subfolder imports only from those that come before it. */
const ORDER = {
  core: `errors limits data time kube keys http resource routing fence load member sessions alarms state entities
    ingress placement operator runs`,
  sidecar: `metrics transport reports auth assignments runs member fence sessions routing peers transfer ingress state api
    routing-setup assembly sidecar start`,
  cli: 'common inspect maintenance runs state inject doctor services main',
};

function runsDownward(from, to) {
  const order = ORDER[from[0]]?.split(/\s+/);
  const rankOf = ([, name]) => order.indexOf(name.replace(/\.\w+$/, ''));
  return !order || (rankOf(to) >= 0 && rankOf(to) <= rankOf(from));
}

/** `core/`, and the `rules/` folders that stand beside a command. */
const isPure = (parts) => parts[0] === 'core' || parts.slice(0, -1).includes('rules');

function mayImportFile(from, to) {
  if (isPure(from) && !isPure(to)) return false;
  return to[0] === from[0] ? runsDownward(from, to) : MAY_IMPORT[from[0]].includes(to[0]);
}

function mayImportPackage(from, name) {
  if (isPure(from)) return name.startsWith('@sinclair/typebox');
  return from[0] === 'kube' || !name.startsWith('@kubernetes/');
}

/** Resolves each import, static or dynamic, so that core/operator/ is not mistaken for operator/. */
const layering = {
  create(context) {
    const partsOf = (path) => relative(ROOT, path).split(sep);
    const from = partsOf(context.filename);
    const check = ({ source }) => {
      const target = source?.value;
      if (typeof target !== 'string') return;
      const isAllowed = target.startsWith('.')
        ? mayImportFile(from, partsOf(resolve(dirname(context.filename), target)))
        : mayImportPackage(from, target);
      if (!isAllowed) context.report({ node: source, message: `${from.join('/')} may not import ${target}` });
    };
    return { 'ImportDeclaration, ImportExpression, ExportAllDeclaration, ExportNamedDeclaration': check };
  },
};

const READS_CLOCK_OR_RANDOMNESS = [
  'CallExpression[callee.object.name="Date"][callee.property.name="now"]',
  'NewExpression[callee.name="Date"][arguments.length=0]',
  'CallExpression[callee.object.name="Math"][callee.property.name="random"]',
].join(', ');

const pure = {
  create: (context) => ({
    [READS_CLOCK_OR_RANDOMNESS]: (node) =>
      context.report({ node, message: 'Rules take time and randomness as arguments.' }),
  }),
};

/** The usual `no-sequences` lets one through if it is in parentheses, which the formatter adds. */
const noCommaExpression = {
  create: (context) => ({
    SequenceExpression(node) {
      if (node.parent.type === 'ForStatement') return;
      context.report({ node, message: 'Write each step as a statement of its own.' });
    },
  }),
};

export default {
  meta: { name: 'shardset' },
  rules: { layering, pure, 'no-comma-expression': noCommaExpression },
};
