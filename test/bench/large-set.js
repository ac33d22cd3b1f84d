// 65,536 shards on 1,000 members, and a rollout of them all with a surge of a quarter.
import { LightMembers, inParallel } from './light-members.js';
import { figure, figureRow } from './measure.js';
import { rssMiB } from './tools.js';

const [SHARDS, MEMBERS, SURGE] = [65_536, 1000, 250];
const NAME = '1,000 members';

export async function measure(scope) {
  const fleet = await LightMembers.start(scope);
  const addPods = (version, first, count) =>
    inParallel(
      Array.from({ length: count }, (_, index) => `app-7d9f8b6c5${version}-${10_000 + first + index}`),
      (pod) => fleet.addPod('app', pod, version),
    );
  await addPods('1', 0, MEMBERS);
  const start = await fleet.during(async () => {
    await fleet.createSet('app', SHARDS);
    await fleet.join(fleet.all);
    await fleet.converged();
  });
  const rest = await fleet.restRows(NAME);

  const old = fleet.all;
  const rollout = await fleet.during(async () => {
    for (let first = 0; first < MEMBERS; first += SURGE) {
      await addPods('2', first, SURGE);
      await fleet.join(fleet.all.slice(-SURGE));
      await fleet.until('the new pods', () => fleet.sets.get('app').members.length === MEMBERS + SURGE);
      await inParallel(old.slice(first, first + SURGE), (member) => fleet.removePod(member), 64);
    }
    await fleet.converged();
  });
  const { seconds, statusWrites, moves, watchBytes, cpu } = rollout;
  return [
    figureRow(
      `${NAME}: time to converge`,
      `${figure(start.seconds)} s, in ${start.statusWrites} status writes and ${start.moves} moves`,
    ),
    figureRow(`${NAME}: largest ShardSet object`, `${figure(fleet.largestBytes / 1024)} KiB`),
    ...rest,
    figureRow(
      `${NAME}: rollout`,
      `${figure(seconds)} s, ${figure(moves / SHARDS)} moves a shard, ${statusWrites} status writes`,
    ),
    figureRow(
      `${NAME}: sent to watchers in it`,
      `${figure(watchBytes / 2 ** 30)} GiB, or ${figure(watchBytes / seconds / MEMBERS / 1024)} KiB/s for each`,
    ),
    figureRow(
      `${NAME}: operator in it`,
      `${figure(cpu / seconds)} cores, ${figure(rssMiB(fleet.operator))} MiB`,
    ),
  ];
}
