import { isIP } from 'node:net';
import { InvalidArgumentError, Option, type Command } from 'commander';
import { DNS_LABEL, SET_NAME } from '../core/names.js';

export type Parser<T> = (text: string) => T;

export function integer(least: number, most: number): Parser<number> {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text);
    throw new InvalidArgumentError(`Expected a whole number from ${least} to ${most}.`);
  };
}

export function matching(pattern: RegExp, expected: string): Parser<string> {
  return (text) => {
    if (pattern.test(text)) return text;
    throw new InvalidArgumentError(`Expected ${expected}.`);
  };
}

export const port = integer(0, 65_535);
export const namespaceName = matching(DNS_LABEL, 'a namespace name');
export const setName = matching(SET_NAME, 'a ShardSet name');
export const boolean: Parser<boolean> = (text) =>
  /^(true|1)$/.test(matching(/^(true|false|1|0)$/, 'true or false')(text));

export function ipAddress(text: string): string {
  if (isIP(text) !== 0) return text;
  throw new InvalidArgumentError('Expected an IP address.');
}

function httpUrl(text: string): string {
  if (URL.canParse(text) && /^https?:$/.test(new URL(text).protocol)) return text;
  throw new InvalidArgumentError('Expected an http or https URL.');
}

/** A flag that can also be set by a variable: `--pod-name` by SHARDSET_POD_NAME. */
export function setting<T>(flags: string, description: string, parse?: Parser<T>): Option {
  const option = new Option(flags, description);
  option.env(`SHARDSET_${option.name().toUpperCase().replaceAll('-', '_')}`);
  return parse ? option.argParser(parse) : option;
}

export interface ServiceFlags {
  apiServer?: string;
  kubeconfig?: string;
  context?: string;
  logLevel: string;
}

export function addServiceFlags(command: Command): Command {
  return command
    .addOption(setting('--kubeconfig <file>', "kubeconfig to use instead of the pod's service account"))
    .addOption(setting('--context <name>', 'kubeconfig context'))
    .addOption(
      setting('--api-server <url>', 'API server that needs no credentials, such as kubectl proxy', httpUrl),
    )
    .addOption(
      setting('--log-level <level>', 'least level to log')
        .choices(['debug', 'info', 'warn', 'error'])
        .default('info'),
    );
}
