// The official MCP packages, unchanged, through scaling up and a drain.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { frontDoor } from '../../pods/workloads.js';
import { connectMcp } from '../../support/mcp/client.js';
import { times } from '../measure.js';
import { Service } from './service.js';

const SESSIONS = 30;
const USE_EVERY_MS = 1000;

function mcpService(name) {
  const [deployment, set, service] = frontDoor(name, { timeoutSeconds: 120 });
  Object.assign(deployment.spec.template.spec.containers[0], {
    command: ['node', 'mcp-server.js'],
    env: [
      { name: 'PORT', value: '8080' },
      { name: 'POD_NAME', valueFrom: { fieldRef: { fieldPath: 'metadata.name' } } },
    ],
  });
  // As PID 1 it would ignore SIGTERM. This way it dies at once.
  deployment.spec.template.spec.shareProcessNamespace = true;
  set.spec.ingress.keyFrom = [{ header: 'Mcp-Session-Id', issuedByApp: true }];
  return [deployment, set, service];
}

/** A session whose count must rise by one at each use, in one pod. */
async function openSession(url) {
  const mcp = await connectMcp(() => url);
  let last = await mcp.count();
  return {
    ...mcp,
    pod: last.pod,
    async use() {
      const expected = { pod: last.pod, count: last.count + 1 };
      last = await mcp.count();
      assert.deepEqual(last, expected);
    },
  };
}

async function useDuring(sessions, change) {
  let isOver = false;
  const keepUsing = async () => {
    for (; !isOver; await sleep(USE_EVERY_MS)) await Promise.all(sessions.map((session) => session.use()));
  };
  await Promise.all([change.finally(() => (isOver = true)), keepUsing()]);
  await Promise.all(sessions.map((session) => session.use()));
}

/** Throws if a session is refused or lost. */
async function followSessions(service) {
  const urls = await service.balancerUrls();
  const openSessions = () => times(SESSIONS, (index) => openSession(urls[index % urls.length]));
  const sessions = await openSessions();
  console.log(`\nMCP: ${SESSIONS} of ${SESSIONS} sessions connected.`);

  await useDuring(
    sessions,
    service.scale(5).then(() => service.balanced(60_000)),
  );
  console.log(
    `None was lost from 3 to 5 pods, which have ${(await service.shardCounts()).join(', ')} shards.`,
  );

  const [asking] = sessions;
  const answer = await asking.confirm(() => service.beginDrain(asking.pod));
  assert.deepEqual(answer, { pod: asking.pod, action: 'accept' });
  const later = await openSessions();
  assert.ok(!later.some(({ pod }) => pod === asking.pod), 'a session began on the pod that is leaving');
  await Promise.all(sessions.map((session) => session.use()));
  console.log(`A confirmation passed during a drain, and ${SESSIONS} new sessions began on other pods.`);

  await Promise.all([...sessions, ...later].map((session) => session.close()));
}

/** Returns whether all went well. */
export async function checkMcp(cluster) {
  const service = new Service(cluster, 'tools');
  await service.create(mcpService(service.name));
  try {
    await followSessions(service);
    return true;
  } catch (error) {
    console.log('MCP: FAILED.', error);
    return false;
  } finally {
    await service.delete();
  }
}
