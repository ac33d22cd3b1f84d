// Builds the Go programs that it is given, so that .ci/run can have them ready before a suite asks for them.
import { builtPrograms, builtTool, TOOLS } from './programs.js';

for (const program of process.argv.slice(2)) {
  if (TOOLS.includes(program)) builtTool(program);
  else builtPrograms([program]);
}
