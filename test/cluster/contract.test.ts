import { contractSuite } from '../suites/contract.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

contractSuite(useControlPlane(startControlPlane));
