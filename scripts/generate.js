// Rewrites the files that are derived from the source. A test fails when they are out of date.
import { writeFileSync } from 'node:fs';
import { GENERATED_FILES } from './generated-files.js';

for (const [file, contents] of Object.entries(GENERATED_FILES)) writeFileSync(file, contents);
