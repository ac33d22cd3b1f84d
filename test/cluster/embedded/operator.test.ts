// test:cluster runs the same tests on the real API server.
// @module-tag long
import { operatorSuite } from '../../suites/operator.js';
import { startEmbedded } from '../../support/embedded.js';
import { useControlPlane } from '../../support/test-set.js';

operatorSuite(useControlPlane(startEmbedded));
