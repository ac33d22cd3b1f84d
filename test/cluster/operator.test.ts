import { operatorSuite } from '../suites/operator.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

operatorSuite(useControlPlane(startControlPlane));
