import { symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { unfinishedRanges } from '../../../examples/scanner/dev-cluster.js';
import { readFindings, saveOutcome } from '../../../examples/scanner/findings.js';
import { MATCH_LIMITS, matchFile } from '../../../examples/scanner/match.js';
import { compilePattern } from '../../../examples/scanner/pattern.js';
import { folderWith, runSpecIn, scanInProcess, workInProcess } from '../../support/scanner.js';

async function* chunksOf(content, size) {
  const bytes = Buffer.from(content);
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

const match = (content, pattern, limits = {}, chunkSize = 1001) =>
  matchFile(chunksOf(content, chunkSize), compilePattern(pattern), { ...MATCH_LIMITS, ...limits });

describe('patterns', () => {
  test.each([
    ['^\\p{Lu}+$', 'ÉЖ'],
    ['\\u{1F511}', '🔑'],
    ['^.$', '🔑'],
    ['^[🔑🔒]$', '🔒'],
    ['\\p{L}\\-\\"\\_', 'é-"_'],
    ['^[\\w-.]+$', 'a-b.c'],
    ['a{', 'a{'],
    ['[a\\-c]]', '-]'],
    ['\\\\p{', '\\p{'],
    ['[\\ud800-\\udbff]', '🔑'],
  ])('%s matches %s', (source, text) => expect(text).toMatch(compilePattern(source)));

  test('-i folds the case of any script', () => {
    expect('ПАРОЛЬ 𐐀').toMatch(compilePattern('пароль 𐐨', true));
    expect('ПАРОЛЬ').not.toMatch(compilePattern('пароль'));
  });

  test('a Unicode property is never read as plain letters', () => {
    expect(() => compilePattern('\\p{Nope}')).toThrow('Invalid property name');
    expect(() => compilePattern('\\p{L}[\\w-.]')).toThrow('Invalid character class');
  });
});

describe('encodings', () => {
  const text = `\ufeffclé\r\n${'hay🔑\n'.repeat(2000)}clé`;

  test.each([
    ['UTF-8', Buffer.from(text)],
    ['UTF-16LE', Buffer.from(text, 'utf16le')],
    ['UTF-16BE', Buffer.from(text, 'utf16le').swap16()],
  ])('%s is read, however it is cut into chunks', async (_, bytes) => {
    expect(await match(bytes, '^clé$', {}, 333)).toEqual({ lines: [1, 2002] });
  });

  test.each([
    ['a zero byte after the first chunk', `needle\n${'x'.repeat(7000)}\0`],
    ['UTF-32', Buffer.from('fffe00006e000000', 'hex')],
  ])('%s counts as binary', async (_, content) => {
    expect(await match(content, 'n')).toEqual({ lines: [], skip: { reason: 'binary' } });
  });

  test('line ends of CR alone are counted, since anchors miss them', async () => {
    expect(await match('hay\rkey\r', '^key')).toEqual({ lines: [], skip: { reason: 'returns' } });
    expect(await match('50%\r100%\nkey', '^key')).toEqual({ lines: [2] });
  });

  test('Latin-1 is counted only where it could hide a match', async () => {
    const bytes = Buffer.from('clé\nkey', 'latin1');
    expect(await match(bytes, 'key')).toEqual({ lines: [2] });
    expect(await match(bytes, 'key|clé')).toEqual({ lines: [2], skip: { reason: 'encoding' } });
  });
});

describe('a line that is too long to test whole', () => {
  const limits = { lineLength: 10_000, context: 100 };
  const unsure = { lines: [], skip: { reason: 'long', detail: 'line 2' } };
  const line = `a${'x'.repeat(40_000)}z`;

  test.each([
    '^x',
    'x$',
    '\\bx',
    'x\\b',
    'ax*x\\b',
    '(?<!a|x)x',
    'x(?![xz])',
    'z(?<=^x*z)',
    'a(?=x*$)',
    '^x+$',
  ])('%s does not match at a cut', async (pattern) =>
    expect(await match(`\n${line}\n`, pattern, limits)).toEqual(unsure),
  );

  test.each(['^a', 'z$', 'a.*', '[$^a]x', '(?<a$>z)'])(
    '%s matches, and later lines keep their numbers',
    async (it) => {
      expect(await match(`\n${line}\r\n\naxz`, it, limits)).toEqual({ lines: [2, 4] });
    },
  );

  test('a short match is found wherever it lies', async () => {
    for (let at = 9880; at < 10_030; at += 3) {
      const text = `${' '.repeat(at)}needle${' '.repeat(12_000)}`;
      expect(await match(text, '(?<= )\\bneedle\\b(?= )', limits), `at ${at}`).toEqual({ lines: [1] });
    }
  });

  test('a match that spans the pieces is not lost in silence', async () => {
    expect(await match(`\n${line}`, 'ax+z', limits)).toEqual(unsure);
  });

  test('by default, a line of 20 MiB is tested whole', async () => {
    const text = `a${'x'.repeat(20 * 2 ** 20)}z`;
    expect(await match(text, '^ax+z$', {}, 65_536)).toEqual({ lines: [1] });
  });
});

describe('a pattern that is too slow', () => {
  const slow = 'a'.repeat(60);

  test('costs only the line, which is named', async () => {
    expect(await match(`ab\n${slow}\nab`, '^(a+)+b', { lineMs: 300 })).toEqual({
      lines: [1, 3],
      skip: { reason: 'slow', detail: 'line 2' },
    });
  });

  test('ends a file that has used up its time', async () => {
    expect(await match(`ab\n${`${slow}\n`.repeat(9)}`, '^(a+)+b', { fileMs: 300 })).toEqual({
      lines: [1],
      skip: { reason: 'slow', detail: 'line 2, all from line 3' },
    });
  });
});

describe('the closing count', () => {
  test('is exact when every range is done twice, and names any byte of a path', async () => {
    const dir = folderWith({ a: 'Needle', b: '\0', c: '\0' });
    symlinkSync('a', join(dir, 'link'));
    for (const name of ['\xff', '\xfe\n']) writeFileSync(Buffer.from(`${dir}/${name}`, 'latin1'), 'needle');
    async function runManifest(file) {
      await Promise.all([workInProcess(runSpecIn(file)), workInProcess(runSpecIn(file))]);
      return [];
    }
    expect(await scanInProcess(dir, ['-i', '--show-skipped', '.', 'needle'], { runManifest })).toEqual({
      code: 0,
      stdout: 'a:1\n"\\xfe\\n":1\n\xff:1\n',
      stderr:
        'skipped b: binary file\nskipped c: binary file\nskipped link: symbolic link\nleft out: 3\n  binary file: 2\n  symbolic link: 1\n',
    });
  });

  test('forgets a failure that a replay did not meet', async () => {
    const [dir, key] = [folderWith(), Buffer.from('a')];
    await saveOutcome(dir, key, { lines: [], skip: { reason: 'unreadable' } });
    await saveOutcome(dir, key, { lines: [] });
    expect(await readFindings(dir)).toEqual([]);
  });

  test('has the ranges that were given up, and not those that were parked for a counted file', () => {
    const ranges = [
      { id: '0', state: 'Done' },
      { id: '1', state: 'Parked', reason: 'Other', detail: 'skipped EIO: a' },
      { id: '2', state: 'Parked', reason: 'Poisoned' },
      { id: '3', state: 'Active' },
    ];
    expect(unfinishedRanges(ranges)).toEqual(['range 2: Poisoned', 'range 3: Active']);
    expect(unfinishedRanges([])).toEqual(['the run did not end as Done']);
  });
});
