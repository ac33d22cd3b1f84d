// Each pod looks after the machines whose names fall in its shards, and changes them through a guard.
import { setTimeout as sleep } from 'node:timers/promises';
import { ShardSetClient, ShardSetError } from 'shardset/client';

const {
  GUARD_ADDRESS = 'fleet-provider:7071',
  POD_NAME = '',
  FLEET_SIZE = '12',
  FLEET_PLAN_MS = '1000',
} = process.env;
const machines = Array.from({ length: Number(FLEET_SIZE) }, (_, index) => `vm-${index}`);
const client = new ShardSetClient();

function log(event: string, machine: string): void {
  console.log(JSON.stringify({ pod: POD_NAME, event, machine }));
}

async function lookAfter(machine: string, signal: AbortSignal): Promise<void> {
  while (!signal.aborted) {
    try {
      const { token } = await client.token({ key: machine });
      log('planning', machine);
      await sleep(Number(FLEET_PLAN_MS));
      // A pause here can outlast the pod's lease. No check of our own could rule that out; the guard does.
      const json = { controller: POD_NAME };
      const answer = await client.guarded(GUARD_ADDRESS, '/configure', { json, guard: { token, machine } });
      log(answer.ok ? 'changed' : 'failed', machine);
    } catch (error) {
      if (!(error instanceof ShardSetError)) throw error;
      log(error.code, machine);
      // Trying again with a new token is safe, because a pod that has lost the shard is given none.
      await sleep(1000, undefined, { signal }).catch(() => undefined);
    }
  }
}

client.onShard(async (shard, signal) => {
  const locations = await Promise.all(machines.map((machine) => client.locate(machine)));
  const ours = machines.filter((_, index) => locations[index]?.shard === shard);
  await Promise.all(ours.map((machine) => lookAfter(machine, signal)));
});

process.once('SIGTERM', () => void client.close());
