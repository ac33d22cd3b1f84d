import { builtPrograms, builtTool, CONTROL_PLANE } from '../cluster/programs.js';

export default ({ provide }) => {
  provide('binaries', builtPrograms([...CONTROL_PLANE, 'helm', 'kube-controller-manager']));
  provide('collector', builtTool('collector'));
};
