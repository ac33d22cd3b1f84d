// test:cluster runs the same tests on the real API server.
// @module-tag long
import { placementSuite } from '../../suites/placement.js';
import { startEmbedded } from '../../support/embedded.js';
import { useControlPlane } from '../../support/test-set.js';

placementSuite(useControlPlane(startEmbedded));
