import { join } from 'node:path';
import { expect, test } from 'vitest';
import { TaskQueue } from '../../examples/queue/tasks/index.js';
import { Connection } from '../../examples/queue/tasks/connection.js';
import { startEmbedded } from '../support/embedded.js';
import { metric, until } from '../support/http.js';
import { startPostgres } from '../support/postgres.js';
import { useControlPlane } from '../support/test-set.js';
import { FIRST_RELEASE, TODAY } from './builds.js';
import { startOperator } from './control-plane.js';
import { beside } from './live.js';

const context = useControlPlane(startEmbedded);

test(
  "queue pods of 0.1.0 refuse the tasks' newer features, and keep their rows through a rollback",
  beside(FIRST_RELEASE),
  async () => {
    const set = await context.newSet();
    const env = { DATABASE_URL: await (await startPostgres(context.scope)).newUrl() };
    await startOperator(set, TODAY);
    await set.create({ shards: 8 });
    async function addPod(name, build) {
      const command = [process.execPath, join(build.root, 'dist/examples/queue/main.js')];
      const pod = await set.addPod(name, { command, env });
      await set.converged();
      return Object.assign(pod, { endpoint: `http://127.0.0.1:${pod.appPort}` });
    }
    const closing = (client) => {
      set.scope.defer(() => client.close());
      return client;
    };
    const tasksAt = ({ endpoint }, name) => closing(new TaskQueue(name, { endpoint }));
    const [old, first] = [await addPod('old', FIRST_RELEASE), await addPod('first', TODAY)];
    let count = 0;
    async function queueOwnedBy({ endpoint }) {
      await until('a queue on that pod', async () => {
        await tasksAt(first, `q${++count}`).create();
        return (await metric(endpoint, `queue_messages{queue="q${count}"}`)) !== undefined;
      });
      return `q${count}`;
    }
    const [onOld, onNew] = [await queueOwnedBy(old), await queueOwnedBy(first)];

    const replacing = { key: 'k', replace: true, timeoutMs: 0 };
    await tasksAt(first, onOld).submit('plain', { key: 'k' });
    await expect(tasksAt(first, onOld).submit('lost', replacing)).rejects.toThrow('older release');
    await expect(tasksAt(old, onNew).submit('lost', replacing)).rejects.toThrow('older release');
    await expect(
      closing(new Connection(first)).call('ShardSetTasks.ListSchedules', { QueueUrl: onOld }),
    ).rejects.toThrow('older release');
    expect(old.app.stderr, 'no shard was loaded afresh').toBe('');

    let tasks = tasksAt(first, onNew);
    await tasks.setWeight('shop', 3);
    const named = { requestId: 'r', name: 'mail' };
    const { id } = await tasks.submit('named', named);
    const { nextAt } = await tasks.setSchedule('s', 'tick', { cron: '* * * * * *', name: 'tick' });
    await first.terminate();
    await set.converged();

    // It rewrites the partition's row, and the task's.
    const connection = closing(new Connection(old));
    await connection.call('AmazonSQS.SetQueueAttributes', {
      QueueUrl: onNew,
      Attributes: { DelaySeconds: '0' },
    });
    await connection.call('AmazonSQS.ReceiveMessage', { QueueUrl: onNew, VisibilityTimeout: 0 });
    const rolledBackAt = Date.now();
    const second = await addPod('second', TODAY);
    await old.terminate();
    await set.converged();

    tasks = tasksAt(second, onNew);
    expect(await tasks.weights()).toEqual({ shop: 3 });
    await expect(tasks.submit('other', named)).rejects.toThrow('already used');
    const times = [];
    const worker = tasks.work(
      { mail: ({ payload }) => payload, tick: ({ schedule }) => void times.push(schedule.at.getTime()) },
      { concurrency: 1 },
    );
    await until('the missed occurrences', () => times.at(-1) > rolledBackAt + 1000);
    await worker.stop();
    expect(times).toEqual(times.map((_, index) => nextAt.getTime() + 1000 * index));
    expect(await tasks.status(id)).toMatchObject({ state: 'succeeded', result: 'named' });
  },
);
