import type { Assignments } from '../core/resource/assignments.js';
import type { DevPod } from './pod.js';

const MAP_COLUMNS = 64;
const MAP_ROWS = 8;
const COLOURS = [36, 33, 35, 32, 34, 31];

export interface View {
  name: string;
  /** How many to draw while there are no assignments. */
  shards: number;
  assignments: Assignments | undefined;
  pods: ReadonlyMap<number, Pick<DevPod, 'name' | 'url' | 'appUrl' | 'frozen'> | undefined>;
  colour: boolean;
}

function letterOf(slot: number, releasing: boolean, colour: boolean): string {
  const letter = String.fromCharCode((releasing ? 97 : 65) + slot);
  return colour ? `\x1b[${COLOURS[slot % COLOURS.length]}m${letter}\x1b[0m` : letter;
}

function shardMap({ assignments, shards, pods, colour }: View): string[] {
  const owners = assignments?.owners ?? new Array<undefined>(shards);
  const slots = new Map([...pods].map(([slot, pod]) => [pod?.name, slot]));
  const step = Math.ceil(owners.length / (MAP_COLUMNS * MAP_ROWS));
  const lines: string[] = [];
  for (let first = 0; first < owners.length; first += step * MAP_COLUMNS) {
    let line = `${first}`.padStart(6) + '  ';
    for (let shard = first; shard < Math.min(owners.length, first + step * MAP_COLUMNS); shard += step) {
      const owner = owners[shard];
      const slot = owner && slots.get(owner.pod);
      line += slot === undefined ? '.' : letterOf(slot, owner?.releasing.has(shard) === true, colour);
    }
    lines.push(line);
  }
  const scale = step === 1 ? 'A letter per shard' : `A letter for one shard in ${step}`;
  return [...lines, `        ${scale}; lower case is releasing; a dot has no owner.`];
}

function podTable({ assignments, pods, colour }: View): string[] {
  const width = Math.max(3, ...[...pods.values()].map((pod) => pod?.name.length ?? 0));
  const row = (
    letter: string,
    pod: string,
    shards: string,
    revision: string,
    state: string,
    url: string,
  ): string =>
    `  ${letter}  ${pod.padEnd(width)}  ${shards.padStart(6)}  ${revision.padEnd(3)}  ${state.padEnd(15)}  ${url}`;
  const rows = [...pods]
    .sort(([a], [b]) => a - b)
    .flatMap(([slot, pod]) => {
      if (!pod) return [];
      const member = assignments?.members.find((each) => each.pod === pod.name);
      const state = (member ? (member.state ?? 'Active') : '-') + (pod.frozen ? ', frozen' : '');
      const shards = `${member?.grants.size ?? 0}`;
      return row(letterOf(slot, false, colour), pod.name, shards, member?.revision ?? '', state, pod.url);
    });
  return [row(' ', 'POD', 'SHARDS', 'REV', 'STATE', 'SIDECAR'), ...rows];
}

function headline({ name, assignments }: View): string {
  if (!assignments?.status) return `ShardSet ${name}: waiting for its first status`;
  const { counts, conditions } = assignments.status;
  const ready = conditions.find(({ type }) => type === 'Ready');
  const verdict = ready?.status === 'True' ? 'Ready' : ready?.reason;
  return `ShardSet ${name}: ${counts.assigned}/${assignments.spec.shards} assigned, ${counts.moving} moving, ${verdict}`;
}

export function renderCluster(view: View): string[] {
  return [headline(view), '', ...shardMap(view), '', ...podTable(view)];
}
