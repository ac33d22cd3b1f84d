import { peerSuite } from '../suites/peers.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';

peerSuite(useControlPlane(startControlPlane));
