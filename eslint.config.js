import { dirname, relative, resolve, sep } from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const MAY_IMPORT = {
  core: [],
  runtime: ['core'],
  kube: ['core', 'runtime'],
  operator: ['core', 'runtime', 'kube'],
  sidecar: ['core', 'runtime', 'kube'],
  client: ['core'],
  ui: ['core', 'runtime', 'kube'],
  dev: ['core', 'runtime', 'kube', 'ui'],
  cli: ['core', 'runtime', 'kube', 'operator', 'sidecar', 'client', 'ui', 'dev'],
  // They import the SDK by its public name, as users do.
  examples: [],
};
const FOLDERS = Object.keys(MAY_IMPORT);

/** Within these folders, a file or a subfolder imports only from those that come before it. */
const ORDER = {
  core: `errors limits data time kube keys http resource routing fence load member sessions alarms ingress inject
    placement operator runs crds explain doctor`,
  sidecar: `metrics transport auth assignments runs member fence sessions routing peers transfer ingress api
    routing-setup sidecar start`,
  cli: 'common inspect maintenance runs inject doctor services main',
};

function runsDownward(from, to) {
  const order = ORDER[from[0]]?.split(/\s+/);
  const rankOf = ([, name]) => order.indexOf(name.replace(/\.\w+$/, ''));
  return !order || (rankOf(to) >= 0 && rankOf(to) <= rankOf(from));
}

/** Resolves each import, static or dynamic, so that core/operator/ is not mistaken for operator/. */
const layering = {
  create(context) {
    const partsOf = (path) => relative(import.meta.dirname, path).split(sep);
    const from = partsOf(context.filename);
    const [own] = from;
    const check = ({ source }) => {
      const target = source?.value;
      if (typeof target !== 'string') return;
      const to = target.startsWith('.') ? partsOf(resolve(dirname(context.filename), target)) : undefined;
      const allowed = to
        ? to[0] === own
          ? runsDownward(from, to)
          : MAY_IMPORT[own].includes(to[0])
        : own === 'core'
          ? target.startsWith('@sinclair/typebox')
          : own === 'kube' || !target.startsWith('@kubernetes/');
      if (!allowed) context.report({ node: source, message: `${from.join('/')} may not import ${target}` });
    };
    return { 'ImportDeclaration, ImportExpression, ExportAllDeclaration, ExportNamedDeclaration': check };
  },
};

const NODE_GLOBALS = [
  'process',
  'console',
  'Buffer',
  'URL',
  'URLSearchParams',
  'fetch',
  'AbortController',
  'AbortSignal',
  'performance',
  'setTimeout',
  'clearTimeout',
  'setImmediate',
];
const IMPURE_GLOBALS = [
  'process',
  'performance',
  'crypto',
  'fetch',
  'setTimeout',
  'setInterval',
  'setImmediate',
];

export default defineConfig(
  { ignores: ['dist'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: Object.fromEntries(NODE_GLOBALS.map((name) => [name, 'readonly'])) },
    rules: { eqeqeq: 'error' },
  },
  {
    files: FOLDERS.map((folder) => `${folder}/**/*.ts`),
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { shardset: { rules: { layering } } },
    rules: {
      'shardset/layering': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
    },
  },
  {
    files: ['core/**/*.ts'],
    rules: {
      'no-restricted-globals': ['error', ...IMPURE_GLOBALS],
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'CallExpression[callee.object.name="Date"][callee.property.name="now"], NewExpression[callee.name="Date"][arguments.length=0], CallExpression[callee.object.name="Math"][callee.property.name="random"]',
          message: 'core/ takes time and randomness as arguments.',
        },
      ],
    },
  },
);
