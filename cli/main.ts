#!/usr/bin/env node
import { setMaxListeners } from 'node:events';
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { messageOf } from '../core/errors.js';
import { devCommand } from './dev-command.js';
import { operatorCommand } from './operator-command.js';
import { sidecarCommand } from './sidecar-command.js';

const { version, description } = JSON.parse(
  readFileSync(new URL('../../package.json', import.meta.url), 'utf8'),
) as {
  version: string;
  description: string;
};

// Many waits share one abort signal, which Node would report as a leak.
setMaxListeners(0);

// Kubernetes sets SHARDSET_PORT=tcp://... in every pod of a namespace that has a Service named shardset.
for (const [name, value] of Object.entries(process.env)) {
  if (/^SHARDSET_.*PORT$/.test(name) && value?.startsWith('tcp://'))
    Reflect.deleteProperty(process.env, name);
}

// Each command imports its own code when it runs, so a sidecar never loads the operator or the dev cluster.
const program = new Command('shardset')
  .description(description)
  .version(version)
  .addCommand(devCommand())
  .addCommand(operatorCommand())
  .addCommand(sidecarCommand());

try {
  await program.parseAsync();
} catch (error) {
  process.stderr.write(`error: ${messageOf(error)}\n`);
  process.exitCode = 1;
}
