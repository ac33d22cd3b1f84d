// The app in each pod. It works on every ShardRun of its ShardSet.
import { RunWorker, ShardSetClient } from 'shardset/client';
import { scan } from './scan.js';

const client = new ShardSetClient();
const worker = new RunWorker(client, { work: scan });

process.once('SIGTERM', () => void worker.stop());
await worker.finished;
await client.close();
