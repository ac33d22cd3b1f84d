// The folder of --state. Two scans may share it without a lock: a watermark is true whoever wrote it, so the
// worst that a lost write can do is to have something scanned again.
import { randomUUID } from 'node:crypto';
import { access, constants, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { makeFolder, writeDurably } from './durable.js';
import type { Watermark } from './history.js';
import { OBJECT_ID } from './repositories.js';
import { detailOf } from './skipped.js';

const FORMAT_VERSION = 1;

interface StoredScan {
  pattern: string;
  flags: string;
  /** Relative to the scanned folder, in Latin-1. */
  repository: string;
  watermarks: Watermark[];
}

/** For one repository: the watermarks to set, and those to drop because their commits are gone. */
export interface WatermarkChange {
  repository: string;
  moved: Watermark[];
  gone: Watermark[];
}

function isWatermark(value: Partial<Watermark> | null): boolean {
  return typeof value?.name === 'string' && OBJECT_ID.test(value.id ?? '') && Array.isArray(value.shallow);
}

function isStoredScan(value: Partial<StoredScan> | null): boolean {
  const hasNames = [value?.pattern, value?.flags, value?.repository].every((it) => typeof it === 'string');
  return hasNames && Array.isArray(value?.watermarks) && value.watermarks.every(isWatermark);
}

async function readScans(file: string): Promise<StoredScan[]> {
  const damaged = new Error(`${file} is damaged: remove it to scan everything again`);
  let stored: { formatVersion?: unknown; scans?: StoredScan[] } | null;
  try {
    stored = JSON.parse(await readFile(file, 'utf8')) as typeof stored;
  } catch (error) {
    if (detailOf(error) === 'ENOENT') return [];
    throw error instanceof SyntaxError ? damaged : error;
  }
  const version = stored?.formatVersion;
  if (typeof version === 'number' && version !== FORMAT_VERSION)
    throw new Error(`${file} has format version ${version}, and this scanner reads only ${FORMAT_VERSION}`);
  if (version !== FORMAT_VERSION || !Array.isArray(stored?.scans) || !stored.scans.every(isStoredScan))
    throw damaged;
  return stored.scans;
}

/** Watermarks hold only for the pattern and flags that they were set under. */
export class ScanState {
  private scans: StoredScan[] = [];
  private readonly file: string;

  private constructor(
    private readonly folder: string,
    private readonly pattern: RegExp,
  ) {
    this.file = join(folder, 'state.json');
  }

  static async open(folder: string, pattern: RegExp): Promise<ScanState> {
    try {
      await makeFolder(join(folder, 'findings'));
      await access(folder, constants.W_OK);
    } catch (error) {
      throw new Error(`cannot keep state in ${folder}: ${detailOf(error)}`, { cause: error });
    }
    const state = new ScanState(folder, pattern);
    state.scans = await readScans(state.file);
    return state;
  }

  get knowsOnlyOtherPatterns(): boolean {
    return this.scans.length > 0 && !this.scans.some((scan) => this.isOwn(scan));
  }

  watermarksOf(repository: string): Watermark[] {
    return this.scanOf(repository)?.watermarks ?? [];
  }

  /** Stores the findings, and moves the watermarks only once they are durable. */
  async commit(findings: Buffer, changes: readonly WatermarkChange[], now: Date): Promise<void> {
    const name = `${now.toISOString().replaceAll(':', '')}-${randomUUID().slice(0, 8)}.txt`;
    if (findings.length > 0) await writeDurably(join(this.folder, 'findings', name), findings);
    // Another scan may have ended meanwhile.
    this.scans = await readScans(this.file);
    for (const { repository, moved, gone } of changes) {
      const goneIds = new Set(gone.map(({ id }) => id));
      const kept = this.watermarksOf(repository).filter(({ id }) => !goneIds.has(id));
      const watermarks = [...new Map([...kept, ...moved].map((mark) => [mark.name, mark])).values()];
      const scan = this.scanOf(repository);
      if (scan) scan.watermarks = watermarks;
      else
        this.scans.push({ pattern: this.pattern.source, flags: this.pattern.flags, repository, watermarks });
    }
    const stored = { formatVersion: FORMAT_VERSION, scans: this.scans };
    await writeDurably(this.file, `${JSON.stringify(stored, null, 2)}\n`);
  }

  private isOwn({ pattern, flags }: StoredScan): boolean {
    return pattern === this.pattern.source && flags === this.pattern.flags;
  }

  private scanOf(repository: string): StoredScan | undefined {
    return this.scans.find((scan) => scan.repository === repository && this.isOwn(scan));
  }
}
