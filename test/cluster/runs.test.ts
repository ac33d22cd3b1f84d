import { runsSuite } from '../suites/runs.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

runsSuite(useControlPlane(startControlPlane));
