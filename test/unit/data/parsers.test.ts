import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { FormatError } from '../../../core/errors.js';
import { formatToken, parseToken } from '../../../core/fence/token.js';
import { MAX_TOKEN_BYTES } from '../../../core/limits.js';
import { readLines } from '../../../core/data/lines.js';
import { packEpochs, unpackEpochs } from '../../../core/resource/epochs.js';
import { formatRanges, parseRanges } from '../../../core/resource/ranges.js';
import { formatLink, parseChain } from '../../../core/routing/chain.js';
import { percentDecoded } from '../../../core/routing/paths.js';
import { formatHandle, parseHandle } from '../../../core/sessions/handle.js';
import { caseCount } from '../../support/length.js';

const RUNS = { numRuns: caseCount(100, 500) };
const epoch = fc.oneof(
  fc.integer({ min: 1, max: 200 }),
  fc.integer({ min: 1, max: Number.MAX_SAFE_INTEGER }),
);

/** Valid text with a few slips of the hand, which reaches deeper into a parser than noise does. */
function mistyped(valid) {
  const slip = fc.tuple(
    fc.nat(),
    fc.nat(2),
    fc.string({ unit: fc.constantFrom(...'0019,-+:*/.ev_ \n٣'), maxLength: 2 }),
  );
  const slipped = fc.tuple(valid, fc.array(slip, { maxLength: 2 })).map(([text, slips]) =>
    slips.reduce((result, [place, dropped, typed]) => {
      const at = place % (result.length + 1);
      return result.slice(0, at) + typed + result.slice(at + dropped);
    }, text),
  );
  return fc.oneof({ arbitrary: slipped, weight: 9 }, { arbitrary: fc.string({ unit: 'binary' }), weight: 1 });
}

/** `reference` is a second, naive reading of the format. It returns nothing for text that breaks it. */
function expectAgreement(texts, parse, reference, refusal) {
  const outcomes = new Set();
  fc.assert(
    fc.property(texts, (text) => {
      const expected = reference(text);
      outcomes.add(expected ? 'read' : 'refused');
      if (expected) expect(parse(text)).toEqual(expected);
      else expect(() => parse(text)).toThrow(refusal);
    }),
    RUNS,
  );
  expect(outcomes).toEqual(new Set(['read', 'refused']));
}

const isWhole = (text, least, most = Number.MAX_SAFE_INTEGER) =>
  Number.isInteger(+text) && `${+text}` === text && +text >= least && +text <= most;

test('any text is either exactly the shards that it names, or refused', () => {
  const reference = (text) => {
    const shards = [];
    for (const part of text === '' ? [] : text.split(',')) {
      const [first, last, ...rest] = part.split('-');
      if (rest.length > 0 || !isWhole(first, (shards.at(-1) ?? -1) + 1, 99)) return undefined;
      if (last !== undefined && !isWhole(last, Math.max(1, +first), 99)) return undefined;
      for (let shard = +first; shard <= +(last ?? first); shard++) shards.push(shard);
    }
    return shards;
  };
  const valid = fc.uniqueArray(fc.oneof(fc.nat(9), fc.nat(99))).map(formatRanges);
  expectAgreement(mistyped(valid), (text) => parseRanges(text, 100), reference, FormatError);
});

test('any text is either exactly one epoch for each shard, or refused', () => {
  const digits = '0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ-_';
  const reference = (text) => {
    if (isWhole(text, 1)) return Array(8).fill(+text);
    const [, lowest, width, runs] = /^(\d+)\+([1-9]):(.+)$/.exec(text) ?? [];
    if (!runs || !isWhole(lowest, 1)) return undefined;
    const epochs = [];
    for (let rest = runs; rest !== '';) {
      const values = [...rest.slice(0, +width)].map((digit) => digits.indexOf(digit));
      const [counted = '', count = '1'] = /^\*(\d+),/.exec(rest.slice(+width)) ?? [];
      if (values.length < +width || values.includes(-1) || !isWhole(count, 1, 8)) return undefined;
      const value = BigInt(lowest) + values.reduce((sum, digit) => sum * 64n + BigInt(digit), 0n);
      epochs.push(...Array(+count).fill(Number(value)));
      rest = rest.slice(+width + counted.length);
    }
    return epochs.length === 8 && epochs.every(Number.isSafeInteger) ? epochs : undefined;
  };
  const valid = fc
    .tuple(fc.array(epoch, { minLength: 8, maxLength: 8 }), fc.nat(8))
    .map(([epochs, equal]) => packEpochs(epochs.fill(epochs[0], 0, equal)));
  expectAgreement(mistyped(valid), (text) => unpackEpochs(text, 8), reference, FormatError);
});

describe('tokens', () => {
  test('any text is either exactly the token that it spells, or refused', () => {
    const reference = (text) => {
      const [version, set = '', shard, epoch, sequence, ...rest] = text.split(':');
      const isSet = /^[a-z\d-]{1,63}\/[a-z\d.-]{1,63}$/.test(set);
      const hasNumbers = isWhole(shard, 0, 65_535) && isWhole(epoch, 1) && isWhole(sequence, 1);
      if (version !== 'v1' || rest.length > 0 || !isSet || !hasNumbers) return undefined;
      return { set, shard: +shard, epoch: +epoch, sequence: +sequence };
    };
    const valid = fc
      .record({ set: fc.constant('ns/a.b'), shard: fc.nat(65_535), epoch, sequence: epoch })
      .map(formatToken);
    expectAgreement(mistyped(valid), parseToken, reference, expect.objectContaining({ code: 'bad_token' }));
  });

  test('the limit on length is that of the longest token', () => {
    const most = Number.MAX_SAFE_INTEGER;
    const longest = {
      set: `${'n'.repeat(63)}/${'s'.repeat(63)}`,
      shard: 65_535,
      epoch: most,
      sequence: most,
    };
    expect(formatToken(longest).length).toEqual(MAX_TOKEN_BYTES);
    expect(parseToken(formatToken(longest))).toEqual(longest);
    expect(() => parseToken(`${formatToken(longest)}0`)).toThrow(`longer than ${MAX_TOKEN_BYTES} bytes`);
  });
});

const BAD_REQUEST = expect.objectContaining({ code: 'bad_request' });

test('any text is either exactly the chain that it lists, or refused', () => {
  const consistsOf = (text, characters, least, most) =>
    text.length >= least && text.length <= most && [...text].every((each) => characters.test(each));
  const isLink = (link) => {
    const [shard, hash, id, ...rest] = link.split('.');
    if (id === undefined || rest.length > 0) return false;
    return (
      consistsOf(shard, /[0-9]/, 0, 5) && consistsOf(hash, /[0-9a-z]/, 0, 7) && consistsOf(id, /[\w-]/, 1, 32)
    );
  };
  const reference = (text) => {
    const links = text === '' ? [] : text.split(',').map((link) => link.trim());
    return links.every(isLink) ? links : undefined;
  };
  const link = fc
    .record({ shard: fc.nat(65_535), key: fc.string() })
    .map((target) => formatLink('id-1', target));
  expectAgreement(mistyped(fc.array(link, { maxLength: 3 }).map(String)), parseChain, reference, BAD_REQUEST);
});

test('any text is either exactly the key that it encodes, or refused', () => {
  const reference = (text) => {
    if (/[^ -~]|%(?![\da-f]{2})/i.test(text)) return undefined;
    const bytes = Buffer.from(
      text.replace(/%(..)/g, (_, hex) => String.fromCharCode(parseInt(hex, 16))),
      'latin1',
    );
    return Buffer.from(bytes.toString()).equals(bytes) ? [bytes.toString()] : undefined;
  };
  const valid = fc.string({ unit: 'binary' }).map(encodeURIComponent);
  expectAgreement(mistyped(valid), (text) => [percentDecoded('key', text)], reference, BAD_REQUEST);
});

test('any text is either exactly the session handle that it spells, or none', () => {
  const reference = (text) => {
    const [version, member = '', epoch, secret = '', ...rest] = text.split('.');
    const isWord =
      /^[\w-]+$/.test(member + secret) && member !== '' && member.length <= 200 && secret.length === 22;
    if (
      version !== 'v1' ||
      rest.length > 0 ||
      !isWord ||
      !/^(0|[1-9][0-9]*)$/.test(epoch) ||
      epoch.length > 16
    )
      return undefined;
    return { memberId: Buffer.from(member, 'base64url').toString(), epoch: +epoch, secret };
  };
  const valid = epoch.map((each) =>
    formatHandle({ memberId: 'pod-uid.AbC_12-x', epoch: each, secret: 's'.repeat(22) }),
  );
  expectAgreement(mistyped(valid), (text) => parseHandle(text) ?? expect.fail('none'), reference, 'none');
});

test('any bytes, in any chunks, give exactly their lines up to the first fault', async () => {
  const pieces = ['a', 'é', '🙂', '\n', '\n', '\r', '\ufeff', [0xff], [0xc3]].map((piece) =>
    Buffer.from(piece),
  );
  const streams = fc
    .array(fc.constantFrom(...pieces), { maxLength: 30 })
    .map((parts) => Buffer.concat(parts));
  await fc.assert(
    fc.asyncProperty(streams, fc.array(fc.nat(6)), async (bytes, sizes) => {
      const lines = bytes
        .toString('latin1')
        .split('\n')
        .map((line) => Buffer.from(line, 'latin1'));
      const tail = lines.pop();
      const bad = lines.findIndex((line) => line.length > 10 || !Buffer.from(line.toString()).equals(line));
      const expected = lines
        .slice(0, bad < 0 ? undefined : bad)
        .map((line) => String(line).replace(/^\ufeff/, ''))
        .filter(Boolean);

      let at = 0;
      const chunks = [...sizes.map((size) => bytes.subarray(at, (at += size))), bytes.subarray(at)];
      const read = [];
      const error = await (async () => {
        for await (const line of readLines(chunks, 10)) read.push(line);
      })().catch((thrown) => thrown);
      expect(read).toEqual(expected);
      expect(error).toEqual(bad >= 0 || tail.length > 0 ? expect.any(FormatError) : undefined);
    }),
    RUNS,
  );
});
