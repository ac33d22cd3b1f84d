import { execFileSync } from 'node:child_process';
import { chromium } from 'playwright-core';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { WebsocketProvider } from 'y-websocket';
import { Doc } from 'yjs';
import { readAssignments, shardOfKey } from '../../core/resource/assignments.js';
import { Balancer } from '../../dev/balancer.js';
import { plainAccess } from '../../kube/access.js';
import { KubeClient } from '../../kube/client.js';
import { SHARD_SETS } from '../../kube/resources.js';
import { act, startExample } from '../support/dev.js';
import { metric, serverSentEvents, until } from '../support/http.js';
import { sql } from '../support/postgres.js';
import { isRunning, Scope } from '../support/processes.js';
import { storedText } from './yjs-pods.js';

const scope = new Scope();
const pageErrors = [];
let browser, cluster, client;
/** The running pods, as the live page lists them. */
let pods;

beforeAll(async () => {
  const executablePath =
    process.env.CHROMIUM ?? execFileSync('sh', ['-c', 'command -v chromium'], { encoding: 'utf8' }).trim();
  ({ cluster } = await startExample(scope, 'rooms', [], { DATABASE_URL: '' }));
  browser = await chromium.launch({
    executablePath,
    args: ['--disable-quic'],
    ignoreDefaultArgs: ['--disable-back-forward-cache'],
  });
  scope.defer(() => browser.close());
  client = new KubeClient(plainAccess(cluster.api.url));
  scope.defer(() => client.close());

  const stop = new AbortController();
  const following = (async () => {
    for await (const state of serverSentEvents(`${cluster.ui.url}/state`, stop.signal)) ({ pods } = state);
  })();
  scope.defer(() => {
    stop.abort();
    return expect(following).rejects.toThrow('abort');
  });
  await until('the list of pods', () => pods !== undefined);
});
afterAll(() => scope.close());

const readSet = async () =>
  readAssignments(await client.get(SHARD_SETS, { namespace: 'default', name: 'rooms' }));
const parityOf = (pod) => Number(pod.split('-')[1]) % 2;

/** An address for the even pods, or for the odd ones, so that two browsers never share a door, however often they reconnect. */
function addressOfHalf(parity) {
  const balancer = new Balancer(() =>
    pods
      .filter(({ name }) => parityOf(name) === parity)
      .map(({ ingressUrl }) => Number(new URL(ingressUrl).port)),
  );
  scope.defer(() => balancer.close());
  return balancer.listen(0);
}

/** By the sidecars' own count: 0 if an even pod's door has a connection, and 1 if an odd pod's has. */
async function halvesEntered() {
  const halves = new Set();
  for (const { pod, address } of (await readSet()).members)
    if ((await metric(`http://${address}`, 'shardset_sidecar_ingress_connections')) > 0)
      halves.add(parityOf(pod));
  return [...halves].sort();
}

/** Each has a context of its own, so nothing but the server can carry an edit. */
async function visit(url, room) {
  const page = await (await browser.newContext()).newPage();
  page.on('pageerror', (error) => pageErrors.push(error.message));
  page.on('console', (line) => /Content.Security.Policy/.test(line.text()) && pageErrors.push(line.text()));
  const frames = [];
  page.on('websocket', (socket) => socket.on('framereceived', ({ payload }) => frames.push(payload)));
  await page.goto(`${url}/?room=${room}`);
  const status = () => page.getByRole('status').innerText();
  const warning = () => page.locator('[role=alert]').innerText();
  const editor = page.getByRole('textbox', { name: "The room's text" });
  const text = () =>
    editor.evaluate((element) =>
      [...element.querySelectorAll('.cm-line')]
        .map((line) => (line.querySelector('.cm-placeholder') ? '' : line.textContent))
        .join('\n'),
    );
  return { page, editor, status, warning, frames, typed: '', text };
}

async function open(url, room) {
  const user = await visit(url, room);
  await expect.poll(user.status).toMatch(/^Connected to rooms-/);
  await user.editor.focus();
  return user;
}

async function ownerOf(room) {
  const set = await readSet();
  return set.owners[shardOfKey(set, room)]?.pod;
}

/** What a new tab shows as soon as it is connected. */
async function textOf(room) {
  const { page, text } = await open(cluster.ingress.url, room);
  return text().finally(() => page.context().close());
}

/** Leaves the room with this text stored, and with no tab. */
async function write(room, text) {
  const { page } = await open(cluster.ingress.url, room);
  await page.keyboard.insertText(text);
  await expect.poll(() => storedText(cluster.databaseUrl, room)).toBe(text);
  await page.context().close();
}

const paste = ({ editor }, text) =>
  editor.evaluate((element, pasted) => {
    const clipboardData = new DataTransfer();
    clipboardData.setData('text/plain', pasted);
    element.dispatchEvent(new ClipboardEvent('paste', { clipboardData, bubbles: true, cancelable: true }));
  }, text);

/** A tab, and another client of the same room whose edits the test can place exactly. */
async function openWithPeer(room, initial) {
  const doc = new Doc();
  const provider = new WebsocketProvider(`${cluster.ingress.url.replace('http', 'ws')}/rooms`, room, doc, {
    WebSocketPolyfill: WebSocket,
    disableBc: true,
  });
  const user = await open(cluster.ingress.url, room);
  onTestFinished(() => {
    provider.destroy();
    doc.destroy();
    return user.page.context().close();
  });
  const peer = doc.getText('text');
  const bothShow = (text) =>
    expect.poll(async () => [await user.text(), peer.toJSON()], { timeout: 10_000 }).toEqual([text, text]);
  peer.insert(0, initial);
  await bothShow(initial);
  return { user, peer, awareness: provider.awareness, bothShow };
}

/** Numbered words, so that one that is lost, doubled or misplaced shows. */
async function keepTyping(user, word, signal) {
  for (let count = 0; !signal.aborted; count++) {
    await user.page.keyboard.type(` ${word}${count}`, { delay: 40 });
    user.typed += ` ${word}${count}`;
  }
}

/** A pod with too many shards gives up its highest, so this room moves when a pod is added. */
function roomOnLastShard(set) {
  for (let count = 0; ; count++)
    if (shardOfKey(set, `plans-${count}`) === set.spec.shards - 1) return `plans-${count}`;
}

test('two browsers edit one text through different pods, and lose none of it as the set is scaled and rolled', async () => {
  const room = roomOnLastShard(await readSet());
  const ownerNow = () => ownerOf(room);
  await write('closed', 'written before every move');
  const alice = await open(await addressOfHalf(0), room);
  await expect.poll(halvesEntered).toEqual([0]);
  const bob = await open(await addressOfHalf(1), room);
  expect(await halvesEntered()).toEqual([0, 1]);
  const carol = await open(cluster.ingress.url, 'elsewhere');

  // Each has a line, and a caret at its end that the other's edits must not disturb.
  const [aliceLine, bobLine] = ['<img src=x onerror="throw 1"> é😀', '</textarea> &amp;'];
  await alice.page.keyboard.insertText(`${aliceLine}\n${bobLine}`);
  await expect.poll(bob.text).toBe(`${aliceLine}\n${bobLine}`);
  for (const key of ['Control+Home', 'End']) await alice.page.keyboard.press(key);
  await bob.page.keyboard.press('Control+End');
  const stop = new AbortController();
  const typing = Promise.all(
    Object.entries({ alice, bob, carol }).map(([word, user]) => keepTyping(user, word, stop.signal)),
  );
  scope.defer(() => {
    stop.abort();
    return typing;
  });

  /** The room must move, and edits must then pass both ways through its new owner. */
  async function change(action, pod, expectedPods) {
    const before = await ownerNow();
    await act(cluster, action, pod);
    await expect
      .poll(
        async () =>
          (await readSet()).members
            .filter(({ grants }) => grants.size > 0)
            .map((each) => each.pod)
            .sort(),
        { timeout: 90_000 },
      )
      .toEqual(expectedPods);
    await expect.poll(async () => [undefined, before].includes(await ownerNow())).toBe(false);
    for (const user of [alice, bob])
      await expect.poll(async () => (await user.status()) === `Connected to ${await ownerNow()}`).toBe(true);
    const [byAlice, byBob] = [alice.typed, bob.typed];
    await expect.poll(alice.text).toContain(byBob);
    await expect.poll(bob.text).toContain(byAlice);
  }
  await change('add', undefined, ['rooms-0', 'rooms-1', 'rooms-2', 'rooms-3']);
  expect(await ownerNow()).toBe('rooms-3');
  await change('delete', 'rooms-3', ['rooms-0', 'rooms-1', 'rooms-2']);
  await change('roll', undefined, ['rooms-4', 'rooms-5', 'rooms-6']);
  // The last old pod's door stays open for a while after its shards have gone.
  for (const { sidecarPid } of cluster.pods) await expect.poll(() => isRunning(sidecarPid)).toBe(false);
  stop.abort();
  await typing;

  const whole = `${aliceLine}${alice.typed}\n${bobLine}${bob.typed}`;
  for (const user of [alice, bob]) await expect.poll(user.text).toBe(whole);
  expect(await alice.page.locator('img').count()).toBe(0);
  expect(await carol.text()).toBe(carol.typed);
  // Nor was it ever sent to her. Yjs puts text on the wire as it is.
  const wasSentText = ({ frames }) => frames.some((frame) => /onerror|alice|bob/.test(frame.toString()));
  expect([bob, carol].map(wasSentText)).toEqual([true, false]);
  await carol.page.context().close();
  expect(await halvesEntered()).toEqual([0, 1]);

  // The last owner has it all, with no help from a browser.
  for (const { page } of [alice, bob]) await page.context().close();
  await expect.poll((await open(cluster.ingress.url, room)).text).toBe(whole);
  expect(await textOf('closed')).toBe('written before every move');
  expect(pageErrors).toEqual([]);
});

test("Back and Forward show each room's own name over its text, and edits go to that room", async () => {
  await write('first', 'one');
  await write('second', 'two');
  const { page, editor, text } = await open(cluster.ingress.url, 'first');
  const name = page.getByRole('textbox', { name: 'Room', exact: true });
  const shows = (...expected) =>
    expect.poll(async () => [await name.inputValue(), await text()], { timeout: 10_000 }).toEqual(expected);
  await name.fill('second');
  await name.press('Enter');
  await shows('second', 'two');
  await name.fill('never-opened');
  await page.goBack();
  await shows('first', 'one');
  await editor.press('Control+End');
  await page.keyboard.type('!');
  await expect.poll(() => storedText(cluster.databaseUrl, 'first')).toBe('one!');
  await page.goForward();
  await shows('second', 'two');
  await page.context().close();
});

test("undo and redo take back one's own edits, and nobody else's", async () => {
  const { user, peer, bothShow } = await openWithPeer('undone', 'old ');
  const { keyboard } = user.page;
  await keyboard.press('Control+End');
  await keyboard.insertText('mine');
  await bothShow('old mine');
  peer.insert(8, ' after');
  peer.insert(0, 'before ');
  await bothShow('before old mine after');
  await keyboard.press('Control+z');
  await bothShow('before old  after');
  // There is nothing more of one's own to undo.
  for (const key of ['Control+z', 'Control+z', 'Control+Shift+Z']) await keyboard.press(key);
  await bothShow('before old mine after');
});

/** Composes にほ between b and c. `finish` turns it into 日本. */
async function startComposing(room) {
  const opened = await openWithPeer(room, 'top\nabcd\nend');
  const { user, bothShow } = opened;
  for (const key of ['Control+Home', 'ArrowDown', 'ArrowRight', 'ArrowRight'])
    await user.page.keyboard.press(key);
  const devTools = await user.page.context().newCDPSession(user.page);
  const compose = (text) =>
    devTools.send('Input.imeSetComposition', {
      text,
      selectionStart: text.length,
      selectionEnd: text.length,
    });
  await compose('に');
  await compose('にほ');
  await bothShow('top\nabにほcd\nend');
  async function finish() {
    await compose('日本');
    await devTools.send('Input.insertText', { text: '日本' });
  }
  return { ...opened, finish };
}

test('edits in other lines show while a word is being composed, and leave it whole', async () => {
  const { peer, bothShow, finish } = await startComposing('composed');
  peer.insert(11, 'Y\n');
  peer.insert(3, '\nX');
  await bothShow('top\nX\nabにほcd\nY\nend');
  await finish();
  await bothShow('top\nX\nab日本cd\nY\nend');
});

test.for([
  ['at the start of its line', (peer) => peer.insert(4, 'X'), 'top\nXab日本cd\nend'],
  ['just before it', (peer) => peer.insert(6, 'X'), 'top\nabX日本cd\nend'],
  // Both then insert at one place, which Yjs orders by their random ids.
  ['just after it', (peer) => peer.insert(8, 'X'), expect.stringMatching(/^top\nab(日本X|X日本)cd\nend$/)],
  ['at the end of its line', (peer) => peer.insert(10, 'X'), 'top\nab日本cdX\nend'],
  ['that joins the line above', (peer) => peer.delete(3, 1), 'topab日本cd\nend'],
  ['that joins the line below', (peer) => peer.delete(10, 1), 'top\nab日本cdend'],
  ['that deletes everything', (peer) => peer.delete(0, peer.length), '日本'],
])('a word that is being composed outlasts a remote edit %s', async ([where, edit, expected]) => {
  const { user, peer, awareness, bothShow, finish } = await startComposing(where.replaceAll(' ', '-'));
  edit(peer);
  // The tab handles messages in order, so it has the edit once it shows this warning.
  awareness.setLocalState({ warning: 'edited' });
  await expect.poll(user.warning).toBe('edited');
  await finish();
  await bothShow(expected);
});

test("another client's \\r\\n shifts no edit, and a pasted one becomes \\n", async () => {
  const { user, bothShow } = await openWithPeer('returns', 'a\r\nb\r\nc');
  await user.page.keyboard.press('Control+End');
  await paste(user, 'd\r\ne');
  await bothShow('a\r\nb\r\ncd\ne');
});

test('a room with no tab outlives kill -9 of its pod', async () => {
  await write('killed', 'still here');
  const owner = await ownerOf('killed');
  await act(cluster, 'kill', owner);
  await expect.poll(async () => [undefined, owner].includes(await ownerOf('killed'))).toBe(false);
  expect(await textOf('killed')).toBe('still here');
});

test('a room over the limit of a value warns each tab, keeps what was stored, and is saved once it fits', async () => {
  await write('large', 'small');
  const writer = await open(cluster.ingress.url, 'large');
  await paste(writer, 'x'.repeat(1024 * 1024));
  const reader = await open(cluster.ingress.url, 'large');
  for (const { warning } of [writer, reader]) await expect.poll(warning).toMatch(/^Not saved.*1 MiB/);
  expect(await storedText(cluster.databaseUrl, 'large')).toBe('small');

  await writer.page.keyboard.press('Control+a');
  await paste(writer, 'small again');
  for (const { warning } of [writer, reader]) await expect.poll(warning).toBe('');
  expect(await storedText(cluster.databaseUrl, 'large')).toBe('small again');
  for (const { page } of [writer, reader]) await page.context().close();
});

test('while the database is down, a stored room does not open empty, and an open one warns and is saved later', async () => {
  // It is in no sidecar's cache, since only the database has seen its name.
  await write('original', 'stored');
  await sql(
    cluster.databaseUrl,
    "UPDATE shardset_values SET key = 'unread', key_hash = sha256('unread') WHERE key = 'original'",
  );
  const writer = await open(cluster.ingress.url, 'busy');
  const otherDatabase = Object.assign(new URL(cluster.databaseUrl), { pathname: 'template1' }).href;
  await sql(otherDatabase, 'ALTER DATABASE postgres ALLOW_CONNECTIONS false');
  await sql(
    otherDatabase,
    "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = 'postgres'",
  );

  await writer.page.keyboard.insertText('typed in the outage');
  await expect.poll(writer.warning).toMatch(/^Not saved yet/);
  await writer.page.context().close();
  const reader = await visit(cluster.ingress.url, 'unread');
  await expect.poll(reader.status).toMatch(/cannot be opened/);
  expect(await reader.editor.count()).toBe(0);

  await sql(otherDatabase, 'ALTER DATABASE postgres ALLOW_CONNECTIONS true');
  await expect.poll(reader.text).toBe('stored');
  await expect.poll(() => storedText(cluster.databaseUrl, 'busy')).toBe('typed in the outage');
  expect(pageErrors).toEqual([]);
});
