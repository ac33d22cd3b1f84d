import { SQS } from '@aws-sdk/client-sqs';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { PermanentError, RetryError, startWorker, TaskQueue } from '../../examples/queue/tasks/index.js';
import { act, startExample } from '../support/dev.js';
import { metric, until } from '../support/http.js';
import { Scope } from '../support/processes.js';

const credentials = { accessKeyId: 'test', secretAccessKey: 'secret' };
const scope = new Scope();
let cluster, urls, sqs;
let queues = 0;

const failureOf = (promise) =>
  promise.then(
    () => 'none',
    ({ name }) => name,
  );
const arnOf = (name) => `arn:aws:sqs:us-east-1:000000000000:${name}`;
const range = (length) => Array.from({ length }, (_, index) => index);
const REUSED = 'already used for a task with another body or other options';

beforeAll(async () => {
  ({ cluster } = await startExample(scope, 'queue', ['--pods=2', '--shards=16'], {
    ACCESS_KEYS: 'test:secret',
  }));
  urls = cluster.pods.map(({ appUrl }) => appUrl);
  sqs = new SQS({
    endpoint: urls[0],
    credentials,
    region: 'eu-west-1',
    maxAttempts: 1,
    useQueueUrlAsEndpoint: false,
  });
});
afterAll(() => scope.close());

async function newTasks(settings) {
  const tasks = new TaskQueue(`t${++queues}`, { endpoint: urls[queues % 2], credentials });
  onTestFinished(() => tasks.close());
  await tasks.create(settings);
  const work = (handler, options) => {
    const worker = tasks.work(handler, options);
    onTestFinished(() => worker.stop());
    return worker;
  };
  const reaches = (id, state) =>
    until(state, async () => (await tasks.status(id)).state === state).then(() => tasks.status(id));
  /** Runs what is queued, one at a time, and returns the payloads in order. */
  const drain = async (count) => {
    const order = [];
    const worker = work(({ payload }) => void order.push(payload), { concurrency: 1 });
    await until('the tasks', () => order.length === count);
    await worker.stop();
    return order;
  };
  const submitAll = (payloads, options) => Promise.all(payloads.map((each) => tasks.submit(each, options)));
  return { submitAll, tasks, work, reaches, drain };
}

function workOn(all, handlers, options) {
  const names = all.map(({ tasks }) => tasks.name);
  const worker = startWorker(names, handlers, { endpoint: urls[0], credentials, ...options });
  onTestFinished(() => worker.stop());
  return worker;
}

test('a higher priority goes first, and tenants take turns', async () => {
  const { tasks, drain } = await newTasks({ AgeingSeconds: 3600 });
  for (const [payload, priority] of [
    ['a0', 0],
    ['a-1', -1],
    ['a0 later', 0],
    ['a5', 5],
    ['b0', 0],
    ['b1', 1],
  ])
    await tasks.submit(payload, { priority, tenant: payload[0] });
  expect(await drain(6)).toEqual(['a5', 'b1', 'a0', 'b0', 'a0 later', 'a-1']);
});

test('a task that waits stands for others with its key, and runs when the earliest is due', async () => {
  const { tasks, drain } = await newTasks({ Partitions: 4 });
  const first = await tasks.submit('first', { key: 'k', runAt: new Date(Date.now() + 86_400_000) });
  expect(await tasks.status(first.id)).toMatchObject({ state: 'scheduled', attempts: 0 });
  const runAt = new Date(Date.now() + 1000);
  expect(await tasks.submit('second', { key: 'k', runAt })).toEqual({ id: first.id, coalesced: true });
  expect(await drain(1)).toEqual(['first']);
  expect(Date.now() >= runAt).toBe(true);
  const later = [
    await tasks.submit('third', { key: 'k' }),
    await tasks.submit('other', { key: 'k', tenant: 'other' }),
  ];
  expect(later.map(({ coalesced }) => coalesced)).toEqual([false, false]);
});

test('a failure is retried after a pause, a permanent one is not, and a redrive keeps the id', async () => {
  const { tasks, work, reaches } = await newTasks({ maxAttempts: 2, Partitions: 2 });
  const startedAt = {};
  let isMended = false;
  work(({ payload, attempt }) => {
    (startedAt[payload] ??= []).push(Date.now());
    if (isMended || (payload === 'flaky' && attempt === 2)) return { answer: `\0${payload}` };
    throw new (payload === 'hopeless' ? PermanentError : Error)(`no ${attempt}`);
  });
  const [flaky, broken, hopeless] = await Promise.all(
    ['flaky', 'broken', 'hopeless'].map(async (name) => (await tasks.submit(name)).id),
  );
  expect(await reaches(flaky, 'succeeded')).toMatchObject({ attempts: 2, result: { answer: '\0flaky' } });
  expect(await reaches(broken, 'dead')).toMatchObject({ attempts: 2, error: 'no 2' });
  expect(await reaches(hopeless, 'dead')).toMatchObject({ attempts: 1, error: 'no 1' });
  expect(startedAt.flaky[1] - startedAt.flaky[0]).toBeGreaterThanOrEqual(500);

  isMended = true;
  const depth = { QueueUrl: `${tasks.name}-dead`, AttributeNames: ['ApproximateNumberOfMessages'] };
  await expect
    .poll(async () => (await sqs.getQueueAttributes(depth)).Attributes.ApproximateNumberOfMessages)
    .toBe('2');
  await sqs.startMessageMoveTask({ SourceArn: arnOf(depth.QueueUrl) });
  expect(await reaches(hopeless, 'succeeded')).toMatchObject({
    attempts: 1,
    result: { answer: '\0hopeless' },
  });
  expect(await failureOf(tasks.status('00000000-0000-0000-0000-000000000000'))).toBe(
    'ResourceNotFoundException',
  );
});

test('heartbeats keep a long task from other workers, and its signal fires when it is no longer held', async () => {
  const { tasks, work } = await newTasks();
  const runs = [];
  work(
    (task) => {
      runs.push(task);
      return until('the loss', () => task.signal.aborted);
    },
    { leaseSeconds: 4, onError: () => undefined },
  );
  const { id } = await tasks.submit('long');
  await until('the start', () => runs.length > 0);
  expect((await sqs.receiveMessage({ QueueUrl: tasks.name, WaitTimeSeconds: 5 })).Messages).toBeUndefined();
  expect(await tasks.status(id)).toEqual({ state: 'running', attempts: 1 });
  expect(runs[0].signal.aborted).toBe(false);
  await sqs.purgeQueue({ QueueUrl: tasks.name });
  await until('the signal', () => runs[0].signal.aborted);
});

test('a full queue pushes back, and takes the task once there is room', async () => {
  const { tasks, drain } = await newTasks({ MaxDepth: 2 });
  await Promise.all([tasks.submit(1), tasks.submit(2)]);
  expect(await failureOf(tasks.submit(0, { timeoutMs: 0 }))).toBe('RequestThrottled');
  expect(await failureOf(sqs.sendMessage({ QueueUrl: tasks.name, MessageBody: '0' }))).toBe(
    'RequestThrottled',
  );
  const third = tasks.submit(3);
  expect(await drain(3)).toEqual([1, 2, 3]);
  await third;
});

test("a caller's request id stands for one task, in whichever partition another would fall", async () => {
  const { tasks, work, reaches } = await newTasks({ Partitions: 8 });
  const requestId = 'order 7/ä';
  const options = { requestId, key: 'k', priority: 1 };
  const first = await tasks.submit('a', options);
  const changes = [
    { priority: 2 },
    { tenant: 't' },
    { name: 'n' },
    { runAt: new Date(1) },
    { timeLimitSeconds: 5 },
    { replace: true },
    ...[undefined, ...'abcdefgh'].map((key) => ({ key })),
  ];
  async function check() {
    expect(await tasks.submit('a', options)).toEqual(first);
    await expect(tasks.submit('b', options)).rejects.toThrow(REUSED);
    await Promise.all(
      changes.map((change) => expect(tasks.submit('a', { ...options, ...change })).rejects.toThrow(REUSED)),
    );
  }
  await check();
  const worker = work(({ payload }) => payload);
  await reaches(first.id, 'succeeded');
  await worker.stop();
  await check();
  await sqs.purgeQueue({ QueueUrl: tasks.name });
  const { id } = await tasks.submit('b', { requestId, key: 'other' });
  expect(await tasks.status(id)).toEqual({ state: 'queued', attempts: 0 });
});

test('a request id is free again if its task was refused', async () => {
  const { tasks } = await newTasks({ Partitions: 8, MaximumMessageSize: 1024 });
  for (const key of 'abcd') {
    await expect(tasks.submit('x'.repeat(2000), { requestId: key, key })).rejects.toThrow('shorter than');
    expect(await tasks.submit('x', { requestId: key, key })).toMatchObject({ coalesced: false });
  }
});

test('with replace, the last call wins, and a key does not merge tasks of different names', async () => {
  const { tasks, submitAll, drain } = await newTasks();
  const answers = await submitAll(range(25), { key: 'k', replace: true, name: 'index' });
  expect(new Set(answers.map(({ id }) => id)).size).toBe(1);
  await tasks.submit('mail', { key: 'k', replace: true, name: 'mail' });
  expect(await drain(2)).toEqual([24, 'mail']);
});

test("a tenant's turn is as long as its weight", async () => {
  const { tasks, drain } = await newTasks();
  await tasks.setWeight('__proto__', 3);
  expect(Object.entries(await tasks.weights())).toEqual([['__proto__', 3]]);
  for (const tenant of ['__proto__', 'b'])
    await Promise.all(range(4).map(() => tasks.submit(tenant[0], { tenant })));
  expect((await drain(8)).join('')).toBe('___b_bbb');
});

test('one slot serves several queues in turn by task name, and an idle or missing queue holds up none', async () => {
  const [idle, busy, quiet] = [await newTasks({ Partitions: 4 }), await newTasks(), await newTasks()];
  await busy.submitAll(range(30), { name: 'resize' });
  await quiet.submitAll(range(3), { name: 'mail' });
  const [ran, errors] = [[], new Set()];
  const handlers = {
    resize: ({ queue }) => void ran.push(`resize ${queue}`),
    mail: ({ queue }) => void ran.push(`mail ${queue}`),
  };
  const onError = ({ name }) => errors.add(name);
  workOn([idle, { tasks: { name: 'absent' } }, busy, quiet], handlers, { concurrency: 1, onError });
  await until('the tasks', () => ran.length === 33);
  const turns = ran.slice(ran.indexOf(`mail ${quiet.tasks.name}`)).map((each) => each[0]);
  expect(turns.join('')).toMatch(/^mr?mr?mr+$/);
  await idle.reaches((await idle.tasks.submit(0, { name: 'mail' })).id, 'succeeded');
  expect([...errors]).toEqual(['QueueDoesNotExist']);
});

test('a task whose name a worker does not know waits for one that does, at no cost in attempts', async () => {
  const { tasks, work, reaches } = await newTasks({ maxAttempts: 1 });
  const errors = [];
  work({ known: () => 'wrong' }, { onError: ({ message }) => errors.push(message) });
  const { id } = await tasks.submit(0, { name: 'constructor' });
  await until('a second offer', () => errors.length >= 2);
  expect(errors[0]).toContain('no handler for the task name "constructor"');
  work({ constructor: ({ name }) => name });
  expect(await reaches(id, 'succeeded')).toMatchObject({ attempts: 1, result: 'constructor' });
});

test('a handler chooses when its task is retried', async () => {
  const { tasks, work, reaches } = await newTasks({ RetryBaseSeconds: 900 });
  const at = new Date(Date.now() + 7_200_000);
  work(({ attempt }) => {
    throw new RetryError('rate limited', attempt === 1 ? { afterSeconds: 0.1 } : { at });
  });
  const { id } = await tasks.submit(0);
  await until('the second attempt', async () => (await tasks.status(id)).attempts === 2);
  const { runAt, error } = await reaches(id, 'retrying');
  expect({ error, minutesLate: Math.abs(Math.round((runAt - at) / 60_000)) }).toEqual({
    error: 'rate limited',
    minutesLate: 0,
  });
});

test('a hung handler loses its slot at the time limit, and its task is retried and then dies', async () => {
  const { tasks, work, reaches } = await newTasks({ maxAttempts: 2, RetryBaseSeconds: 0 });
  const signals = [];
  const handlers = {
    hang: ({ signal }) => new Promise(() => signals.push(signal)),
    // What it returns once its time is up is no result.
    heed: ({ signal }) => new Promise((resolve) => signal.addEventListener('abort', () => resolve('half'))),
    quick: () => 'done',
  };
  const hung = await tasks.submit(0, { name: 'hang' });
  const heeding = await tasks.submit(0, { name: 'heed', timeLimitSeconds: 2 });
  const quick = await tasks.submit(0, { name: 'quick' });
  work(handlers, { concurrency: 2, timeLimitSeconds: 1 });
  expect({
    hung: await reaches(hung.id, 'dead'),
    heeding: await reaches(heeding.id, 'dead'),
    quick: await reaches(quick.id, 'succeeded'),
    reasons: signals.map(({ reason }) => reason.name),
  }).toMatchObject({
    hung: { attempts: 2, error: 'the task ran past its time limit of 1 s' },
    heeding: { attempts: 2, error: 'the task ran past its time limit of 2 s' },
    quick: { result: 'done' },
    reasons: ['TimeLimitError', 'TimeLimitError'],
  });
  const total = async (series) =>
    (await Promise.all(urls.map((url) => metric(url, series)))).reduce((sum, each = 0) => sum + each, 0);
  await expect.poll(() => total(`queue_dead_letters_held{queue="${tasks.name}-dead"}`)).toBe(2);
  expect(await total(`queue_failed_attempts_total{queue="${tasks.name}"}`)).toBe(4);
});

test('bad options are refused by name', async () => {
  const { tasks } = await newTasks();
  const schedule = (options, id = 's', payload = 0) =>
    tasks.setSchedule(id, payload, { cron: '@daily', ...options });
  for (const [attempt, message] of [
    [() => tasks.submit(0, { replace: true }), 'Replace needs a Key'],
    [() => tasks.submit(0, { requestId: '' }), 'RequestId must be'],
    [() => tasks.submit(0, { name: 'two words' }), 'Name'],
    [() => tasks.submit(0, { timeLimitSeconds: NaN }), 'timeLimitSeconds must be'],
    [() => tasks.setWeight('t', 0), 'Weight'],
    [() => schedule({ cron: '61 * * * *' }), '"61 * * * *" in UTC cannot be used'],
    [() => schedule({ cron: '2030-01-01T00:00:00' }), 'no colon'],
    [() => schedule({ cron: '0 0 30 2 *' }), 'never comes due'],
    [() => schedule({ timeZone: 'Mars/Olympus' }), 'TimeZone must be'],
    [() => schedule({ key: 'k' }), 'takes no key'],
    [() => schedule({}, 'a/b'), 'ScheduleName'],
    [() => schedule({}, 's', 'x'.repeat(40_000)), 'at most 32768 bytes'],
    [() => tasks.work({ mail: 'send' }), 'handlers must be'],
    [() => tasks.work(() => 0, { timeLimitSeconds: 0 }), 'timeLimitSeconds must be'],
    [() => workOn([], () => 0), 'queues must be'],
    [() => new RetryError('later', { at: new Date(NaN) }), 'up to a year ahead'],
  ])
    await expect(async () => attempt()).rejects.toThrow(message);
  expect(await tasks.listSchedules()).toEqual([]);
});

test('schedules are set, listed beyond one page, and deleted', async () => {
  const { tasks } = await newTasks({ Partitions: 2 });
  const options = {
    cron: '0 9 1 1 *',
    timeZone: 'Asia/Kolkata',
    name: 'report',
    tenant: 't',
    timeLimitSeconds: 9,
  };
  await Promise.all(range(102).map((index) => tasks.setSchedule(`s${100 + index}`, { index }, options)));
  await tasks.deleteSchedule('s100');
  const all = await tasks.listSchedules();
  expect(all.map(({ payload }) => payload.index)).toEqual(range(102).slice(1));
  expect(all[0]).toMatchObject({ id: 's101', ...options });
  expect(all[0].nextAt.toISOString()).toMatch(/-01-01T03:30:00/);
});

// It is last, since it ends a pod.
test("each occurrence gets one task, though the schedule's owner is killed", async () => {
  const { tasks: anyPod } = await newTasks();
  const isFirstOwner = (await metric(urls[0], `queue_messages{queue="${anyPod.name}"}`)) !== undefined;
  const [owner, other] = isFirstOwner ? cluster.pods : cluster.pods.toReversed();
  const tasks = new TaskQueue(anyPod.name, { endpoint: other.appUrl, credentials });
  onTestFinished(() => tasks.close());
  const timesById = new Map();
  const tick = ({ id, schedule }) => void timesById.set(id, schedule.at.getTime());
  const worker = tasks.work({ tick }, { leaseSeconds: 3, onError: () => undefined });
  onTestFinished(() => worker.stop());
  const { nextAt } = await tasks.setSchedule('each-second', null, { cron: '* * * * * *', name: 'tick' });
  await until('an occurrence', () => timesById.size > 0);
  await act(cluster, 'kill', owner.name);
  const killedAt = Date.now();
  await until('the next owner', async () => (await tasks.listSchedules())[0].last.at > killedAt + 1000);
  await tasks.deleteSchedule('each-second');
  const depth = { QueueUrl: tasks.name, AttributeNames: ['All'] };
  const survivor = new SQS({
    endpoint: other.appUrl,
    credentials,
    region: 'r',
    useQueueUrlAsEndpoint: false,
  });
  await until('an empty queue', async () => {
    const { Attributes } = await survivor.getQueueAttributes(depth);
    return Attributes.ApproximateNumberOfMessages + Attributes.ApproximateNumberOfMessagesNotVisible === '00';
  });
  const times = [...timesById.values()].sort();
  expect(times).toEqual(range(times.length).map((index) => nextAt.getTime() + 1000 * index));
  expect(times.at(-1)).toBeGreaterThan(killedAt + 1000);
});
