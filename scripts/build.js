// Builds dist/. Types are checked by `npm run typecheck`, not here.
import './install.js';
import './generate.js';
import { execFileSync } from 'node:child_process';
import { chmodSync, readdirSync, rmSync } from 'node:fs';

rmSync('dist', { recursive: true, force: true });
execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', '--noCheck'], { stdio: 'inherit' });
for (const name of readdirSync('dist/cmd')) if (name.endsWith('.js')) chmodSync(`dist/cmd/${name}`, 0o755);
