// Installs the dependencies if they are missing, so that a fresh clone needs only `npm start` or `npm test`.
import { execSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';

const { dependencies, devDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const names = Object.keys({ ...dependencies, ...devDependencies });

if (!names.every((name) => existsSync(`node_modules/${name}/package.json`))) {
  // `npm install --global` from a git URL would pass its own flags on to this install.
  execSync('npm ci --ignore-scripts --include=dev --global=false --dry-run=false --prefix .', {
    stdio: ['ignore', process.stderr, process.stderr],
  });
}
