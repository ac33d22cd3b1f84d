import { operatorSuite } from '../../suites/operator.js';
import { startEmbedded } from '../../support/embedded.js';
import { useControlPlane } from '../../support/test-set.js';

operatorSuite(useControlPlane(startEmbedded));
