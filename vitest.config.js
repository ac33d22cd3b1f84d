import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

const ROOT = import.meta.dirname;
const DIST = join(ROOT, 'dist');
const { include: FOLDERS, exclude: PAGES } = JSON.parse(readFileSync(join(ROOT, 'tsconfig.json'), 'utf8'));

/** Tests name the sources and get the build, which Node runs much faster than Vitest's own modules. */
const builtProduct = {
  name: 'built-product',
  enforce: 'pre',
  resolveId(specifier, importer) {
    if (!specifier.startsWith('.') || !specifier.endsWith('.js') || !importer) return undefined;
    const path = relative(ROOT, resolve(dirname(importer), specifier));
    const isBuilt = FOLDERS.includes(path.split(sep)[0]) && !PAGES.some((page) => path.startsWith(page));
    return isBuilt ? join(DIST, path) : undefined;
  },
};

const AT_LENGTH = readdirSync(join(ROOT, 'test/unit'), { recursive: true })
  .map((file) => `test/unit/${file}`)
  .filter(
    (file) => file.endsWith('.test.ts') && readFileSync(join(ROOT, file), 'utf8').includes('caseCount('),
  );

/** In a new checkout Vitest starts the largest files first. This one is small and slow, and would run last, alone. */
class UpgradeFirst extends BaseSequencer {
  async sort(files) {
    const isUpgrade = ({ moduleId }) => Number(moduleId === join(ROOT, 'test/compat/upgrade.test.ts'));
    return (await super.sort(files)).sort((a, b) => isUpgrade(b) - isUpgrade(a));
  }
}

/** The limits only end a hung test. No test passes or fails on speed. */
function project(name, { limitMs = 120_000, ...options } = {}) {
  const limits = {
    testTimeout: limitMs,
    hookTimeout: limitMs,
    expect: { poll: { timeout: 45_000, interval: 50 } },
  };
  const server = { deps: { external: [new RegExp(`^${DIST.replace(/\W/g, '\\$&')}/`)] } };
  return {
    plugins: [builtProduct],
    test: { name, include: [`test/${name}/**/*.test.ts`], server, ...limits, ...options },
  };
}

export default defineConfig({
  test: {
    maxWorkers: 2,
    sequence: { sequencer: UpgradeFirst },
    projects: [
      project('unit', { isolate: false }),
      project('unit-at-length', { isolate: false, include: AT_LENGTH, env: { AT_LENGTH: '1' } }),
      project('e2e', { isolate: false }),
      project('protocols'),
      project('examples'),
      project('sim', { limitMs: 400_000 }),
      project('cluster', { globalSetup: 'test/cluster/setup.ts', limitMs: 240_000, maxConcurrency: 8 }),
      project('system', { globalSetup: 'test/system/setup.ts', limitMs: 400_000 }),
      project('compat', { globalSetup: 'test/compat/setup.ts', limitMs: 400_000 }),
      project('model', { limitMs: 400_000, maxConcurrency: 2 }),
      project('pods', { globalSetup: 'test/pods/setup.ts', limitMs: 400_000 }),
    ],
  },
});
