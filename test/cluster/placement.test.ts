import { placementSuite } from '../suites/placement.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

placementSuite(useControlPlane(startControlPlane));
