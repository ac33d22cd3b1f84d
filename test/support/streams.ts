import { randomBytes, randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { until } from './http.js';
import { rawRequest, sha256 } from './scripted-app.js';

export const EVENT_STREAM = { 'content-type': 'text/event-stream' };

/** A path that a ScriptedApp leaves to the test, and that no other call has. */
export const newHoldPath = () => `/hold/${randomUUID()}`;

/** Makes a call, and returns once the app has it. */
export async function holdCall(app, from, key, options) {
  const path = newHoldPath();
  const { outgoing, response } = rawRequest(from.url, `/v1/route/${key}${path}`, options);
  outgoing.end();
  let refusal;
  response.then(({ statusCode }) => (refusal = statusCode)).catch(() => undefined);
  await until(`the call to ${path}`, () => refusal || app.callsTo(path).length > 0);
  const [served] = app.callsTo(path);
  if (!served) throw new Error(`the call got ${refusal}, and did not reach the app`);
  return { path, outgoing, response, served };
}

/** Makes a call whose answer has begun with `first`. The test writes the rest to `writer`. */
export async function beginAnswer(app, from, key, { method = 'GET', headers = {}, first }) {
  const { outgoing, response, served } = await holdCall(app, from, key, { method });
  served.response.writeHead(200, headers).write(first);
  const message = (await response).on('error', () => undefined);
  return { outgoing, message, served, writer: served.response };
}

/** `ended` tells an answer that came to its end from one that was broken off. */
export function read(message) {
  const reader = { text: '' };
  message.setEncoding('latin1').on('data', (chunk) => (reader.text += chunk));
  reader.ended = new Promise((resolve) =>
    message.on('close', () => resolve({ text: reader.text, isComplete: message.readableEnded })),
  );
  return reader;
}

/** Writes what `next` gives as fast as the stream takes it, until it gives nothing or the stream closes. */
export function flood(stream, next) {
  const progress = { bytes: 0 };
  const write = () => {
    for (let chunk; !stream.destroyed && (chunk = next());) {
      progress.bytes += chunk.length;
      if (!stream.write(chunk)) return void stream.once('drain', () => setImmediate(write));
    }
    if (!stream.destroyed) stream.end();
  };
  write();
  return progress;
}

/** Waits until a writer has got no further during many round trips on the path that it uses. */
export async function stalled(bytesWritten, roundTrip) {
  await until('the writer to be held back', async () => {
    const before = bytesWritten();
    for (let count = 0; count < 20; count++) await roundTrip();
    return bytesWritten() === before;
  });
}

/** Longer than the 3 s after which a sender gives up on a member that has left. */
const PAST_FAREWELL_MS = 4000;
const DOWNLOAD_BYTES = 8 * 1024 * 1024;
const SLOW_BYTES_PER_MS = 500;

/**
 * Reads a download slowly while its owner's pod is terminated. Once the owner has left the status, the reader stays slow,
 * or `pauses`, until the sender has given up on it.
 */
export async function downloadThroughTermination({ app, set, owner, from, key, pauses }) {
  const bytes = randomBytes(DOWNLOAD_BYTES);
  const headers = { 'content-length': bytes.length };
  const { message, writer } = await beginAnswer(app, from, key, { headers, first: bytes });
  writer.end();

  let pace = 'slow';
  const changePace = async () => {
    const isListed = async () => (await set.status()).members.some(({ pod }) => pod === owner.name);
    await until('the owner to leave the status', async () => !(await isListed()));
    if (pauses) pace = 'paused';
    await sleep(PAST_FAREWELL_MS);
    pace = 'fast';
  };
  const chunks = [];
  const readAll = async () => {
    for await (const chunk of message) {
      chunks.push(chunk);
      if (pace === 'slow') await sleep(chunk.length / SLOW_BYTES_PER_MS);
      await until('the pause to end', () => pace !== 'paused');
    }
  };
  const [error, { code }] = await Promise.all([
    readAll().catch(({ message }) => message),
    owner.terminate(),
    changePace(),
  ]);
  const received = Buffer.concat(chunks);
  return {
    code,
    sent: { length: bytes.length, sha256: sha256(bytes) },
    received: { length: received.length, sha256: sha256(received), error },
  };
}
