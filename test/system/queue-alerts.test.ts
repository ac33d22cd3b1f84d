import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { QueueMetrics } from '../../examples/queue/metrics.js';
import { ROOT, run } from '../support/processes.js';

const read = (file) => readFileSync(join(ROOT, 'examples/queue', file), 'utf8');

test("the queue's alerts pass their tests", async () => {
  const tests = join(ROOT, 'test/system/queue-alerts-test.yaml');
  expect(await run(['promtool', 'test', 'rules', tests])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('SUCCESS'),
  });
});

test('the alerts read only metrics that exist, and every metric is documented', async () => {
  const exported = (await new QueueMetrics().render([])).match(/(?<=# TYPE )\w+/g);
  expect(exported).toEqual(expect.arrayContaining(read('prometheus/alerts.yaml').match(/queue_\w+/g)));
  expect(exported.filter((name) => !read('tasks/README.md').includes(`\`${name}\``))).toEqual([]);
});

test('all that `kubectl apply -f examples/queue` reads is a manifest', () => {
  const files = readdirSync(join(ROOT, 'examples/queue')).filter((name) => /\.(ya?ml|json)$/.test(name));
  const others = files.filter((name) => parseAllDocuments(read(name)).some((each) => !each.has('kind')));
  expect({ files, others }).toEqual({ files: expect.arrayContaining(['deployment.yaml']), others: [] });
});
