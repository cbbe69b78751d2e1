import { execFileSync } from 'node:child_process';

/** Tests with real processes run the programs in dist/, as users do. */
export default function build() {
  execFileSync(process.execPath, ['scripts/build.js'], { stdio: 'inherit' });
}
