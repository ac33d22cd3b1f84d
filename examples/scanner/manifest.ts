import { findRepositories } from './git.js';
import type { Job } from './scan.js';
import { childKey, keyOf, keyPast } from './source.js';
import { entriesOf } from './tree.js';

const FIRST_RANGES = 8;

interface ManifestRange {
  start: string;
  end: string;
  metadata?: string;
}

/** Cut at the top level, by count. Splits even out what this gets wrong. */
async function treeRanges(root: string): Promise<ManifestRange[]> {
  const names = (await entriesOf(root)).map(({ name }) => name.toString('hex'));
  const step = Math.ceil(names.length / FIRST_RANGES);
  const starts = ['', ...names.filter((_, index) => index > 0 && index % step === 0)];
  return starts.map((start, index) => ({ start, end: starts[index + 1] ?? '' }));
}

async function repositoryRanges(root: string): Promise<ManifestRange[]> {
  const repositories = await findRepositories(root);
  if (repositories.length === 0) throw new Error(`${root} holds no git repository with a commit`);
  return repositories.map((repository) => {
    const key = keyOf(Buffer.from(repository.path));
    return {
      start: childKey(key, Buffer.alloc(0)).toString('hex'),
      end: key.length === 0 ? '' : keyPast(key).toString('hex'),
      metadata: JSON.stringify(repository),
    };
  });
}

/** A ShardSet and a ShardRun, as a Kubernetes List. */
export async function manifestFor(job: Job, isGit: boolean): Promise<object> {
  const ranges = await (isGit ? repositoryRanges : treeRanges)(job.root);
  const object = (kind: string, name: string, spec: object): object => ({
    apiVersion: 'shardset.dev/v1alpha1',
    kind,
    metadata: { name },
    spec,
  });
  const items = [
    // Runs use a set's pods, and not its shards.
    object('ShardSet', 'scanner', { shards: 1, selector: { matchLabels: { app: 'scanner' } } }),
    object('ShardRun', 'scan', { set: 'scanner', keyEncoding: 'Hex', ranges, metadata: JSON.stringify(job) }),
  ];
  return { apiVersion: 'v1', kind: 'List', items };
}
