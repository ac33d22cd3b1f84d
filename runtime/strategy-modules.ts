import { readdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { createContext, Script } from 'node:vm';
import { messageOf } from '../core/errors.js';
import { STRATEGY_TIMEOUT_MS } from '../core/limits.js';
import { sleep } from './waiting.js';
import { monotonicMs } from './clock.js';

const IMPORT_TIMEOUT_MS = 10_000;
/** A module that hangs holds up every set, so it is not run again for this long. */
const PENALTY_MS = 60_000;
const CALL = new Script('call()');

type Place = (input: unknown) => unknown;

async function importPlace(file: string): Promise<Place> {
  const done = new AbortController();
  const loading = import(pathToFileURL(file).href) as Promise<{ default?: unknown }>;
  const module = await Promise.race([loading, sleep(IMPORT_TIMEOUT_MS, done.signal)]).finally(() =>
    done.abort(),
  );
  if (!module) throw new Error(`it did not load within ${IMPORT_TIMEOUT_MS / 1000} s`);
  if (typeof module.default !== 'function') throw new Error('its default export is not a function');
  return module.default as Place;
}

/** The user's strategies. They are trusted code: `vm` serves only to stop one that does not return. */
export class StrategyModules {
  private readonly places = new Map<string, Place | Error>();
  private readonly penalties = new Map<string, number>();
  private readonly context = createContext({ call: undefined });

  /** A module that cannot be loaded stops only the sets that name it. */
  static async load(dir: string | undefined): Promise<StrategyModules> {
    const modules = new StrategyModules();
    for (const file of dir === undefined ? [] : readdirSync(dir).filter((name) => name.endsWith('.mjs'))) {
      const place = await importPlace(resolve(dir ?? '', file)).catch(
        (error: unknown) => new Error(`cannot be loaded: ${messageOf(error)}`),
      );
      modules.places.set(file.slice(0, -'.mjs'.length), place);
    }
    return modules;
  }

  readonly run = (name: string, input: unknown): unknown => {
    const place = this.places.get(name) ?? new Error(`there is no ${name}.mjs in --strategy-dir`);
    if (place instanceof Error) throw place;
    const tooSlow = new Error(`it ran for over ${STRATEGY_TIMEOUT_MS} ms`);
    if (monotonicMs() < (this.penalties.get(name) ?? -Infinity)) throw tooSlow;
    this.context.call = (): unknown => {
      const result = place(input);
      if (!(result instanceof Promise)) return result;
      result.catch(() => undefined);
      throw new Error('it returned a promise, and must be synchronous');
    };
    try {
      return CALL.runInContext(this.context, { timeout: STRATEGY_TIMEOUT_MS });
    } catch (error) {
      if ((error as { code?: unknown } | undefined)?.code !== 'ERR_SCRIPT_EXECUTION_TIMEOUT') throw error;
      this.penalties.set(name, monotonicMs() + PENALTY_MS);
      throw tooSlow;
    }
  };
}
