import { contractSuite } from '../suites/contract.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ingressSpecSuite } from './ingress-spec.js';

const context = useControlPlane(startControlPlane);
contractSuite(context);
ingressSpecSuite(context);
