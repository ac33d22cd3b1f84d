import { beforeAll, describe, expect, test } from 'vitest';
import { startEmbedded } from '../support/embedded.js';
import { PATIENT } from '../support/many-sets.js';
import { startPostgres } from '../support/postgres.js';
import { useControlPlane } from '../support/test-set.js';
import { RELEASES_SINCE_0_2, TODAY } from './builds.js';
import { startOperator } from './control-plane.js';
import { askAll } from './counters-client.js';
import { setAlarms } from './kept-alarms.js';
import { programOn } from './project.js';

const KEYS = ['alice', 'zoë/😀', 'nul\u0000', 'line\nbreak', 'k'.repeat(1000)];
const SHARDS = 4;

const context = useControlPlane(startEmbedded);
let postgres;
beforeAll(async () => void (postgres = await startPostgres(context.scope)));

const callsOn = (type, message, more) => KEYS.map((key) => ({ type, key, message, ...more }));

describe.each(RELEASES_SINCE_0_2)(
  'entities with no store move whole between the SDK of $name and that of today',
  (release) => {
    const [old, today] = [release, TODAY].map((build) => ({ sidecar: build, sdk: build }));

    test.for([
      ['from a released pod and back', TODAY, [old, today, old]],
      ["between today's sidecars", TODAY, [{ ...today, sdk: release }, today, { ...today, sdk: release }]],
      [
        'between released sidecars, under the released operator',
        release,
        [{ ...old, sdk: TODAY }, old, { ...old, sdk: TODAY }],
      ],
    ])('%s', async ([, operator, builds]) => {
      const set = await context.newSet();
      // For the program's other types.
      const env = { DATABASE_URL: await postgres.newUrl() };
      const addPod = (index) => {
        const { sidecar, sdk } = builds[index];
        const command = programOn(set.scope, sdk, 'counters-0.2.0.js');
        return set.addPod(`pod-${index}`, { shardset: sidecar.shardset, command, env });
      };
      let [pod] = await Promise.all([addPod(0), startOperator(set, operator)]);
      await set.create({ shards: SHARDS, ...PATIENT, handoff: { ...PATIENT.handoff, transfer: {} } });
      await set.converged();
      const [
        {
          reply: { rich },
        },
      ] = await askAll(pod, callsOn('moving-rich', { keepsRich: true }));
      expect(rich).toContain('Set(2)');

      for (let move = 1; move < builds.length; move++) {
        const keyed = [
          ...callsOn('moving', { add: 1 }, { idempotencyKey: `add ${move}` }),
          ...callsOn('moving', { add: 9, refusedOn: pod.name }, { idempotencyKey: `refused ${move}` }),
        ];
        const outcomes = await askAll(pod, keyed);
        expect(outcomes).toMatchObject([
          ...KEYS.map(() => ({ reply: { count: move } })),
          ...KEYS.map(() => ({ error: `refused: by ${pod.name}` })),
        ]);
        const expectAlarmsKeptBy = await setAlarms(
          pod,
          'moving',
          KEYS.map((key) => `${move}${key.slice(1)}`),
        );

        const next = await addPod(move);
        await set.converged();
        expect(await pod.terminate()).toEqual({ drained: true, code: 0 });
        await set.converged();
        pod = next;

        await expect
          .poll(async () => (await set.status()).starts)
          .toEqual([{ result: 'warm', shards: `0-${SHARDS - 1}` }]);
        await expectAlarmsKeptBy(pod);
        expect(await askAll(pod, keyed)).toEqual(outcomes);
        expect(await askAll(pod, callsOn('moving', {}))).toMatchObject(
          KEYS.map(() => ({ reply: { count: move, pod: pod.name } })),
        );
        // Each owner starts these, so it is its own SDK that writes them for the next.
        expect(await askAll(pod, callsOn('moving-rich', { add: 1 }))).toMatchObject(
          KEYS.map(() => ({ reply: { count: move, rich } })),
        );
      }
    });
  },
);
