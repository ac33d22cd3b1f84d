import { expect, onTestFailed, test } from 'vitest';
import { FencedWrites } from '../support/fenced-writes.js';
import { call, metric } from '../support/http.js';
import { useControlPlane } from '../support/test-set.js';
import { startControlPlane } from './control-plane.js';
import { ExampleService } from './example-service.js';

const context = useControlPlane(startControlPlane);

/** Each strikes `victim` or the control plane, waits until that has had its effect, and mends it. */
function faultsOn(service, guard) {
  const { set, plane } = service;
  const movesOff = (victim) => service.takenOverBy(service.pods.filter((pod) => pod !== victim));
  const signal = (name, ...processes) => processes.forEach((each) => each.signal(name));
  const ridesThrough = async ({ peerUrl }) => {
    const vouches = () => metric(peerUrl, 'shardset_sidecar_witness_asks_total{result="vouched"}');
    const target = (await vouches()) + 12;
    await expect.poll(vouches).toBeGreaterThanOrEqual(target);
  };
  const cut = (directions) => async (victim) => {
    victim.link.stall(directions);
    await expect.poll(() => victim.heldShards()).toEqual([]);
    if (directions.includes('out')) await movesOff(victim);
    victim.link.heal();
  };
  return {
    async 'SIGKILL of an app'(victim) {
      await victim.app.end();
      await movesOff(victim);
      await victim.startApp();
    },
    async 'SIGSTOP of an app, past a handoff'(victim) {
      signal('SIGSTOP', victim.app);
      await call(`${victim.url}/v1/drain`, '');
      await movesOff(victim);
      signal('SIGCONT', victim.app);
      await call(`${victim.url}/v1/drain`, undefined, { method: 'DELETE' });
    },
    async 'SIGKILL of a sidecar, which restarts at once'(victim) {
      await victim.sidecar.end();
      await victim.startSidecar();
    },
    async 'SIGSTOP of a sidecar'(victim) {
      signal('SIGSTOP', victim.sidecar);
      await movesOff(victim);
      signal('SIGCONT', victim.sidecar);
    },
    async 'SIGKILL of a pod and of the leader'(victim) {
      await Promise.all([victim.sidecar.end(), victim.app.end(), (await set.leader()).end()]);
      await movesOff(victim);
      await Promise.all([service.addOperator(), victim.startSidecar(), victim.startApp()]);
    },
    async 'SIGSTOP of a pod and of the leader'(victim) {
      const frozen = [victim.sidecar, victim.app, await set.leader()];
      signal('SIGSTOP', ...frozen);
      await movesOff(victim);
      signal('SIGCONT', ...frozen);
    },
    'a member cut off both ways': cut(['out', 'back']),
    'a member whose writes commit and are never answered': cut(['back']),
    async 'the leader cut off, while an app dies'(victim) {
      const { link } = await set.leader();
      link.stall();
      await victim.app.end();
      await movesOff(victim);
      link.heal();
      await victim.startApp();
    },
    async 'most members cut off, with the operator running'(spared) {
      const majority = service.pods.filter((pod) => pod !== spared);
      for (const { link } of majority) link.stall();
      await ridesThrough(majority[0]);
      await ridesThrough(majority[1]);
      majority[0].link.heal();
      await movesOff(majority[1]);
      majority[1].link.heal();
    },
    async 'an API server restart, during which a pod freezes'(victim) {
      await plane.stopApiServer();
      await ridesThrough(victim);
      signal('SIGSTOP', victim.sidecar);
      await plane.startApiServer();
      await movesOff(victim);
      signal('SIGCONT', victim.sidecar);
    },
    async 'an etcd restart'(victim) {
      await plane.stopEtcd();
      await ridesThrough(victim);
      await plane.startEtcd();
      await expect.poll(() => set.read().catch(() => undefined)).toBeDefined();
    },
    async 'SIGKILL of the guard'() {
      await guard.sidecar.end();
      await guard.startSidecar();
    },
  };
}

test(
  'under every fault, nothing acknowledged is lost or doubled, and no two owners overlap',
  { timeout: 900_000 },
  async () => {
    const service = await ExampleService.start(context, {
      pods: 3,
      operators: 2,
      operatorFlags: ['--leader-lease-seconds=4'],
      spec: { failover: { leaseSeconds: 5 }, handoff: { timeoutSeconds: 2 } },
      // Beside the counter, this one records for how long each sidecar says that its pod may act.
      podOptions: { app: 'attached' },
    });
    const { set } = service;
    onTestFailed(() => set.printLogs());
    const writes = new FencedWrites();
    const guard = await set.addProxy('guard', { handler: writes.handler });
    set.scope.defer(() => writes.finish());
    for (const pod of service.pods) writes.startWriter(pod, guard);
    const load = service.startLoad('faults', { callers: 16, repeatsUnknown: true });

    for (const [index, [name, fault]] of Object.entries(faultsOn(service, guard)).entries()) {
      console.log(name);
      await fault(service.pods[index % service.pods.length]);
      await set.converged();
      const acknowledged = writes.acknowledged.length;
      await load.goesOn();
      await expect.poll(() => writes.acknowledged.length).toBeGreaterThan(acknowledged);
    }

    await Promise.all([load.stopAndVerify(), writes.finish()]);
    const { intervals } = set.history;
    const epochs = new Set(intervals.map(({ epoch }) => epoch)).size;
    console.log(
      `${writes.acknowledged.length} fenced writes, ${writes.refused.length} refused; ${intervals.length} intervals in ${epochs} epochs`,
    );
    expect([...writes.violations(), ...set.history.violations()].slice(0, 5)).toEqual([]);
    expect(Math.min(writes.refused.length, load.repeats, epochs - 10)).toBeGreaterThan(0);
  },
);
