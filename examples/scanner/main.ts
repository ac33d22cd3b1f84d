import { runCommand } from './command.js';
import { runOnDevCluster } from './dev-cluster.js';

const stop = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop.abort());
process.stdout.on('error', () => stop.abort());

process.exitCode = await runCommand(process.argv.slice(2), {
  // npm runs scripts in the package's folder, and says where it was called from.
  cwd: process.env.INIT_CWD ?? '',
  signal: stop.signal,
  runManifest: (file, pods) => runOnDevCluster(file, pods, stop.signal),
  stdout: (bytes) =>
    new Promise((resolve) => {
      process.stdout.write(bytes, (error) => {
        if (error) stop.abort();
        resolve();
      });
    }),
  stderr: (bytes) => void process.stderr.write(bytes),
});
