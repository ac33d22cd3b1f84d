import { closeSync, globSync, openSync, readFileSync } from 'node:fs';
import { clearInterval, setInterval } from 'node:timers';

const FILES = '/var/log/pods/shop_*/shardset/*.log';
const LOOK_EVERY_MS = 1000;

/** Keeps the sidecars' log files open, since the kubelet deletes them with their pods. */
export class SidecarLogs {
  #files = new Map();
  #timer = setInterval(() => this.#openNew(), LOOK_EVERY_MS);

  /** Returns their warnings and errors. */
  close() {
    clearInterval(this.#timer);
    return [...this.#files].flatMap(([path, file]) => {
      const lines = readFileSync(file, 'utf8').split('\n');
      closeSync(file);
      const [, pod] = path.split('_');
      return lines
        .filter((line) => /"level":"(warn|error|fatal)"/.test(line))
        .map((line) => `${pod} ${line}`);
    });
  }

  #openNew() {
    for (const path of globSync(FILES)) if (!this.#files.has(path)) this.#files.set(path, openSync(path));
  }
}
