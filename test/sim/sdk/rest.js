// What must come true by itself, with no further message, once the changes and faults are over.
import { Violation } from '../checker.js';
import { until } from './waiting.js';

/** For an alarm that is far off, and the pauses between its attempts. Those after a crash are much longer. */
const [FIRE_WITHIN_MS, WITH_CRASHES_MS] = [30_000, 400_000];
/** A remembered entity's longest pause after a crash, and a little more. */
const REST_WITHIN_MS = 15_000;

/** `amiss` returns a promise that is not kept yet, and how. */
async function untilKept(world, withinMs, amiss) {
  const deadlineMs = world.nowMs + withinMs + world.mix.busyMs;
  await until(world, () => !amiss() || world.nowMs > deadlineMs);
  const broken = amiss();
  if (broken) throw new Violation(...broken);
}

function unfiredAlarm({ alarms, memory, states }) {
  for (const entity of alarms.entities) {
    const [id] = alarms.owedBy(
      entity.startsWith('memory/') ? memory.logWithAlarms(entity) : states.storedLog(entity),
    );
    if (id) return ['alarms', `the alarm ${id} of ${entity} does not fire`];
  }
  return undefined;
}

/** A fault or an abandoned handler may lose a tell. */
function lostTell({ mix, traffic, calls }) {
  if (mix.hasFaults || mix.hasStuck) return undefined;
  const lost = traffic.tells.find(({ toldBy, isTakenBack }) => !isTakenBack && !calls.wasTold(toldBy));
  return lost && ['tells', `${lost.toldBy} has committed, and its tell ${lost.id} is never handled`];
}

function wronglyActive({ mix, lives, store }) {
  return mix.types
    .map(({ type, options }) => lives.amiss(type, options, store.rememberedKeys(type)))
    .find(Boolean);
}

export function untilAlarmsFired(world) {
  const { mix, plans } = world;
  const stuckMs = mix.hasStuck ? (plans.stuckCount + 4) * mix.timeoutMs : 0;
  return untilKept(world, (mix.hasFaults ? WITH_CRASHES_MS : FIRE_WITHIN_MS) + stuckMs, () =>
    unfiredAlarm(world),
  );
}

export async function checkAtRest(world) {
  await until(world, () => world.calls.open.size === 0);
  await untilAlarmsFired(world);
  await untilKept(world, REST_WITHIN_MS, () => lostTell(world) ?? wronglyActive(world));
  await until(world, () => world.calls.open.size === 0);
}
