// Builds the Go programs that it is given, so that .ci/run can have them ready before a suite asks for them.
import { builtActionlint, builtPrograms } from './programs.js';

for (const program of process.argv.slice(2)) {
  if (program === 'actionlint') builtActionlint();
  else builtPrograms([program]);
}
