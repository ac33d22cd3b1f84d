import { contractSuite } from '../suites/contract.js';
import { startEmbedded } from '../support/embedded.js';
import { useControlPlane } from '../support/test-set.js';

contractSuite(useControlPlane(startEmbedded));
