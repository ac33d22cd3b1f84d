import { expect, test } from 'vitest';
import { MemberKey } from '../../../sidecar/auth/member-key.js';

const [sender, receiver, stranger] = [new MemberKey(), new MemberKey(), new MemberKey()];
const set = { members: [{ keyHash: sender.keyHash }, {}] };
const proof = sender.proofFor('pod');

test("a listed member's proof names it, for as long as it is listed", () => {
  expect(receiver.signerOf(proof, 'pod', set)).toBe(sender.keyHash);
  expect(receiver.signerOf(proof, 'pod', { members: [] })).toBeUndefined();
  expect(receiver.signerOf(proof, 'pod', undefined)).toBeUndefined();
});

test.each([
  ['made for another pod', sender.proofFor('other')],
  ['from a stranger', stranger.proofFor('pod')],
  [
    "with a member's key and a stranger's signature",
    stranger.proofFor('pod').replace(/^[^.]+/, proof.split('.')[0]),
  ],
  ['that is cut short', proof.slice(0, -1)],
  ['that is missing', undefined],
])('a proof %s counts for nothing', (_what, given) => {
  expect(receiver.signerOf(given, 'pod', set)).toBeUndefined();
});
