// Lets plain Node load the tests' helpers, which are TypeScript and import the product's sources.
import { existsSync } from 'node:fs';
import { registerHooks } from 'node:module';

const ROOT = new URL('../..', import.meta.url).href;

registerHooks({
  resolve(specifier, context, next) {
    if (!specifier.startsWith('.')) return next(specifier, context);
    const { href } = new URL(specifier, context.parentURL);
    const candidates = [href, href.replace(ROOT, `${ROOT}dist/`), href.replace(/\.js$/, '.ts')];
    return next(
      href.includes('/node_modules/')
        ? specifier
        : (candidates.find((url) => existsSync(new URL(url))) ?? specifier),
      context,
    );
  },
});
