// Builds every Go program that the suites need, so that .ci/run can do so while the first suites run.
import { builtActionlint, builtPrograms, CONTROL_PLANE } from './programs.js';

builtPrograms([...CONTROL_PLANE, 'kube-controller-manager', 'kube-scheduler', 'kubelet', 'helm']);
builtActionlint();
