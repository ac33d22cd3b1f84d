import { writeSync } from 'node:fs';
import { messageOf } from '../../core/errors.js';
import { MarkFile } from './mark-file.js';

function tryWriting(file: MarkFile): void {
  try {
    file.rewriteHeader();
  } catch {
    // Only a crash matters. A full disk must not stop the sidecar, which reports it with each check.
  }
}

try {
  const file = new MarkFile(process.argv[2] ?? '');
  tryWriting(file);
  await file.close();
} catch (error) {
  writeSync(process.stdout.fd, messageOf(error));
  process.exitCode = 1;
}
