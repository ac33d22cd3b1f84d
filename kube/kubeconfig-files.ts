import { readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { delimiter, join, resolve } from 'node:path';
import { parseAllDocuments } from 'yaml';
import { messageOf } from '../core/errors.js';
import { checkKubeconfig, type KubeconfigFile } from '../core/kube/kubeconfig.js';
import { fileText } from '../runtime/file-text.js';

/** The parser's own messages quote the file, credentials and all, so none is passed on. */
function parseYaml(text: string): unknown {
  // kubectl reads only the first document, and the last of two equal keys.
  const [document] = parseAllDocuments(text, { merge: true, uniqueKeys: false, logLevel: 'silent' });
  const [fault] = document?.errors ?? [];
  if (fault) throw new Error(`line ${fault.linePos?.[0].line} is not valid YAML`);
  try {
    return document?.toJS();
  } catch {
    throw new Error('a YAML alias in it cannot be resolved');
  }
}

/** The file of `--kubeconfig`, which must exist; or else those of KUBECONFIG that do; or else ~/.kube/config. */
export async function readKubeconfigs(
  explicit: string | undefined,
  { KUBECONFIG, HOME }: NodeJS.ProcessEnv,
): Promise<KubeconfigFile[]> {
  // Errors name the path, so a kubeconfig's text, which CI systems like to put there, must get no further.
  if (/\n|^\s*\{|[^\\/:;]{256}/.test(explicit || KUBECONFIG || ''))
    throw new Error(`${explicit ? '--kubeconfig' : 'KUBECONFIG'} must name a file, and not hold its content`);
  const listed = KUBECONFIG ? KUBECONFIG.split(delimiter).filter(Boolean) : undefined;
  const paths = explicit ? [explicit] : (listed ?? [join(HOME || homedir(), '.kube', 'config')]);
  const files: KubeconfigFile[] = [];
  for (const path of new Set(paths)) {
    try {
      const text = fileText(await readFile(path));
      files.push({ path: resolve(path), config: checkKubeconfig(parseYaml(text)) });
    } catch (error) {
      if (!explicit && (error as NodeJS.ErrnoException).code === 'ENOENT') continue;
      throw new Error(`cannot read the kubeconfig ${path}: ${messageOf(error)}`, { cause: error });
    }
  }
  return files;
}
