import { beforeEach, expect, test } from 'vitest';
import { SendOrder } from '../../../client/entities/send-order.js';

let order, woken;
beforeEach(() => {
  woken = [];
  order = new SendOrder((queue) => woken.push(queue));
});

/** With no run, it is a message whose handler has ended. */
function ask(run) {
  const message = { key: 'audit', chain: run ? ['link'] : [], options: { sender: 'cart', context: run } };
  order.add(message, run ?? 'the process');
  return message;
}
const newRun = () => ({ isRunning: true });
const leavesAtOnce = (message) => !order.mustWait(message);

/** A handler has waited in vain for a message that cannot get into a shut shard, and has gone ahead. */
function overtake() {
  const [stuck, passing] = [ask(), ask(newRun())];
  expect(leavesAtOnce(passing)).toBe(false);
  order.goAheadIfStuck(passing);
  expect(order.isHeldUp(passing)).toBe(false);
  return { stuck, passing };
}

test('a stuck message holds up one run of its sender, and not each', () => {
  overtake().passing.onSettled();
  for (let runs = 0; runs < 3; runs++) {
    ask();
    const message = ask(newRun());
    expect(leavesAtOnce(message)).toBe(true);
    message.onSettled();
  }
});

test('the next run still waits for the messages that went ahead', () => {
  const { passing } = overtake();
  ask();
  const run = newRun();
  const message = ask(run);
  expect(leavesAtOnce(message)).toBe(false);
  passing.onSettled();
  expect(woken.includes(run)).toBe(true);
  expect(leavesAtOnce(message)).toBe(true);
});

test('the order holds again once the stuck message has an outcome', () => {
  const { stuck, passing } = overtake();
  passing.onSettled();
  ask();
  stuck.onSettled();
  expect(leavesAtOnce(ask(newRun()))).toBe(false);
});
