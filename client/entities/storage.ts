// Where an entity's state and alarms are read from: the store under the shard's claim, or else the shard's memory.
import { afterFailure, formatAlarms, nextWakeMs, NO_ALARMS, parseAlarms } from '../../core/alarms/alarms.js';
import type { Alarm, Alarms } from '../../core/alarms/alarms.js';
import { Abandoned } from '../host/hosted-shard.js';
import { fromStored } from '../host/state-format.js';
import { Refused } from '../host/wire.js';
import { startsCold } from '../transfer/shard-mover.js';
import type { Change, ClaimedShard } from './definition.js';
import type { EntityShard } from './entity-shard.js';
import type { Kept } from './shard-memory.js';

export function alarmsChange(alarms: Alarms): Change {
  const dueMs = nextWakeMs(alarms);
  return { alarms: dueMs === undefined ? null : { json: formatAlarms(alarms), dueMs } };
}

/** A state that came from another release of the app may not open here. It would fail every message, so it is dropped. */
function loadFromMemory<State, Message, Reply>(
  { memory, definition, shard }: EntityShard<State, Message, Reply>,
  key: string,
): Kept {
  const { state, alarms = NO_ALARMS } = memory?.get(key) ?? {};
  if (!state || 'value' in state) return { state, alarms };
  try {
    return { state: { value: fromStored(JSON.parse(state.json), definition.codec) }, alarms };
  } catch (error) {
    shard.hosting.onError(startsCold(definition.type, key, error));
    memory?.put(key, { alarms: NO_ALARMS });
    return { alarms: NO_ALARMS };
  }
}

export async function loadEntity<State, Message, Reply>(
  owner: EntityShard<State, Message, Reply>,
  store: ClaimedShard | undefined,
  key: string,
): Promise<Kept> {
  if (!store) return loadFromMemory(owner, key);
  const [json, alarms] = await Promise.all([
    owner.using(store, store.load(key)),
    owner.using(store, store.loadAlarms?.(key)),
  ]);
  return { state: json === undefined ? undefined : { json }, alarms: parseAlarms(alarms) };
}

/**
 * Puts off an occurrence that has failed, where the next owner sees it too. The entity must have stopped. Its alarms are
 * read afresh, since the failure may have been a commit in doubt.
 */
export async function postponeAlarm<State, Message, Reply>(
  owner: EntityShard<State, Message, Reply>,
  key: string,
  failed: Alarm,
): Promise<void> {
  const { memory, alarms: wakes, shard } = owner;
  const postponed = (alarms: Alarms): Alarms => afterFailure(alarms, failed, wakes.now(), Math.random());
  const kept = memory?.get(key);
  if (memory) return kept && memory.put(key, { ...kept, alarms: postponed(kept.alarms) });

  let savingUnder: ClaimedShard | undefined;
  let isAbandoned = false;
  const write = async (): Promise<void> => {
    const store = await owner.claim();
    const before = parseAlarms(await owner.using(store, store?.loadAlarms?.(key)));
    const after = postponed(before);
    if (isAbandoned) throw new Refused();
    savingUnder = store;
    if (after !== before) await owner.using(store, store?.save(key, alarmsChange(after)));
    if (!isAbandoned) wakes.note(key, nextWakeMs(after));
  };
  try {
    await shard.within(owner.timeoutMs, write(), { givesWay: () => !savingUnder });
  } catch (error) {
    isAbandoned = true;
    // Only a new claim can make sure that the write does not land after the next activation has read its alarms.
    if (error instanceof Abandoned) owner.dropClaim(savingUnder);
    throw error;
  }
}
