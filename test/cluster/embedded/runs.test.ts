// test:cluster runs the same tests on the real API server.
// @module-tag long
import { runsSuite } from '../../suites/runs.js';
import { startEmbedded } from '../../support/embedded.js';
import { useControlPlane } from '../../support/test-set.js';

runsSuite(useControlPlane(startEmbedded));
