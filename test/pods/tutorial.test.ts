import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, inject, test } from 'vitest';
import { until } from '../support/http.js';
import { ROOT, run, Scope } from '../support/processes.js';
import { outputMask } from './tutorial/output.js';
import { stepsOf } from './tutorial/page.js';

const PAGE = readFileSync(join(ROOT, 'docs/learning/tutorial.md'), 'utf8');
const STAND_INS = join(ROOT, 'test/pods/tutorial/stand-ins');

const scope = new Scope();
const env = {
  // A run with --kubeconfig has the real Docker and kind.
  PATH: process.env.PODS_KUBECONFIG ? process.env.PATH : `${STAND_INS}:${process.env.PATH}`,
  NODE_KUBECONFIG: inject('kubeconfig'),
  KUBECONFIG: join(scope.dir, 'kubeconfig'),
  KUBECACHEDIR: join(scope.dir, 'cache'),
  SHELL_STATE: join(scope.dir, 'shell-state'),
};
afterAll(() => scope.close());

/** Each block has a shell of its own, which starts with the folder and the exports that the last one left. */
const inShell = (script) => ['bash', '-ec', `source "$SHELL_STATE"\n${script}`];
const SAVE_STATE = `{ export -p; printf 'cd %q\\n' "$PWD"; } >"$SHELL_STATE"`;

async function type(commands, input) {
  const { code, stdout, stderr } = await run(inShell(`${commands}\n${SAVE_STATE}`), {
    env,
    input,
    cwd: scope.dir,
    timeoutMs: 300_000,
  });
  if (code !== 0) throw new Error(`${commands}\nexited with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** Takes the page's steps as a reader with two terminals would. */
class Reader {
  private maskShown = outputMask();
  private maskPrinted = outputMask();
  private firstTerminal;
  private printed = '';

  async take({ action, file, contents, commands, keepsRunning, output }) {
    if (action) await this[action]();
    else if (file) await type(`cat >${file}`, contents);
    else if (keepsRunning) await this.start(commands, output);
    else {
      this.printed = await type(commands);
      if (output) expect(this.maskPrinted(this.printed), commands).toBe(this.maskShown(output));
    }
  }

  /** With no TTY, `shardset dev` prints each new screen after the last line of the one before. */
  private get screen() {
    return this.firstTerminal.stdout
      .split(/^Keys: .*\n\n/m)
      .filter(Boolean)
      .at(-1);
  }

  private async start(command, output) {
    const proc = (this.firstTerminal = scope.spawn(inShell(`exec ${command}`), env, scope.dir));
    // npx passes this signal on, where a SIGKILL would leave its child running.
    scope.defer(() => proc.end('SIGTERM'));
    await until(
      () => `${command}to print:\n${output}It printed:\n${this.screen}${proc.stderr}`,
      () => this.maskPrinted(this.screen ?? '').startsWith(this.maskShown(output)),
    );
  }

  /** Sends the request that the live page's button sends. */
  async killOwner() {
    const { pod } = JSON.parse(this.printed.split('\n')[0]);
    const [, page] = /^Live page: (\S+)/m.exec(this.screen);
    const body = JSON.stringify({ action: 'kill', pod });
    expect((await fetch(`${page}/actions`, { method: 'POST', body })).ok).toBe(true);
    await expect.poll(() => this.screen).not.toContain(pod);
  }

  async pressQ() {
    this.firstTerminal.child.stdin.write('q');
    expect(await this.firstTerminal.exited).toBe(0);
  }

  async pressCtrlC() {
    await this.firstTerminal.end('SIGINT');
  }
}

test.each([
  ['an unknown language', '```python\nprint()\n```\n'],
  ['a file with no name', 'Here is more:\n\n```yaml\na: 1\n```\n'],
  ['output with no command', '```text\nok\n```\n'],
  ['an indented fence', '- Run:\n\n  ```sh\n  ls\n  ```\n'],
])('a page with %s is refused', (_, block) => {
  expect(() => stepsOf(`Save this as \`a.js\`:\n\n\`\`\`js\n1;\n\`\`\`\n\n${block}`)).toThrow('a block that');
});

test('the tutorial works from an empty folder, command for command, and prints what it shows', async () => {
  const home = join(scope.dir, 'home');
  mkdirSync(home);
  symlinkSync(ROOT, join(home, 'shardset'));
  writeFileSync(env.SHELL_STATE, 'cd home\n');

  const reader = new Reader();
  try {
    for (const step of stepsOf(PAGE)) await reader.take(step);
  } catch (error) {
    if (existsSync(env.KUBECONFIG)) {
      console.error(await type('kubectl get pods,shardsets,events -A').catch(String));
      // The other test file needs the node without this release.
      await type('kind delete cluster --name votes').catch(console.error);
    }
    throw error;
  }
});
