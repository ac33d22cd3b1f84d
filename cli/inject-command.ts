import { Command } from 'commander';
import { matching } from './options.js';
import { version } from './package-info.js';

async function run({ file, image }: { file: string; image: string }): Promise<void> {
  const [{ injectManifest }, { DEFAULT_HEAP_MIB, DEFAULT_RESOURCES, nodeOptionsFor }] = await Promise.all([
    import('./inject.js'),
    import('../core/inject/sidecar.js'),
  ]);
  const values = {
    image,
    imagePullPolicy: 'IfNotPresent',
    resources: DEFAULT_RESOURCES,
    nodeOptions: nodeOptionsFor(DEFAULT_HEAP_MIB),
  };
  const { yaml, warnings } = injectManifest(file, values);
  for (const warning of warnings) process.stderr.write(`warning: ${warning}\n`);
  process.stdout.write(yaml);
}

export function injectCommand(): Command {
  return new Command('inject')
    .description(
      'print a manifest with the sidecar added to each pod template that is labelled shardset.dev/set',
    )
    .requiredOption('-f, --file <manifest>', 'YAML or JSON; - for standard input')
    .option(
      '--image <name>',
      "the sidecar's image",
      matching(/^[\w][\w./:@-]*$/, 'an image name'),
      `shardset:${version}`,
    )
    .action(run);
}
