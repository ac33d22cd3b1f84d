import { expect, onTestFinished, test } from 'vitest';
// From the build, since it starts the reaper that lies beside it.
import { Supervisor } from '../../dist/dev/processes.js';

test.each([
  ['ends the start of the cluster is not said to be restarted', false, []],
  ['comes later is said to be restarted', true, [expect.stringContaining('to be restarted after 10 s')]],
])('a failure that %s', async (_name, hasClusterStarted, notices) => {
  const supervisor = new Supervisor();
  onTestFinished(() => supervisor.close(0));
  if (hasClusterStarted) supervisor.markStarted();
  const app = supervisor.start({ name: 'app', command: ['no-such-program'], options: {} });
  await expect.poll(() => app.failureSince(0)).toContain('cannot start no-such-program');
  expect(supervisor.exitNotices).toEqual(notices);
});
