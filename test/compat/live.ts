import { describe } from 'vitest';
import { RELEASES } from './builds.js';

/** Options for a test that runs a release beside today's code. Only the latest release is not left to `test:long`. */
export const beside = (release) => ({ tags: release === RELEASES.at(-1) ? [] : ['long'] });

export function describeBesideEachRelease(name, body) {
  for (const release of RELEASES) describe.each([release])(name, beside(release), body);
}
