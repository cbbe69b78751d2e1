// Bundles the simulation, which runs it much faster than a TypeScript loader does, and starts it.
// `--plant` instead builds it once with each planted bug, and fails unless every one is caught.
import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { build } from 'esbuild';
import { PLANTED_BUGS } from './planted-bugs.js';

const SEEDS_TO_CATCH_A_BUG = '1500';

function planting([file, pattern, replacement]) {
  const source = readFileSync(file, 'utf8');
  if (!pattern.test(source)) throw new Error(`${file} no longer contains ${pattern}`);
  const load = ({ path }) =>
    path === resolve(file) ? { contents: source.replace(pattern, replacement), loader: 'ts' } : undefined;
  return { name: 'plant', setup: (esbuild) => esbuild.onLoad({ filter: /\.ts$/ }, load) };
}

async function simulate(args, plugins, stdio) {
  // Inside node_modules, so that the bundle finds the packages.
  mkdirSync('node_modules/.cache', { recursive: true });
  const folder = mkdtempSync('node_modules/.cache/simulation-');
  const outfile = join(folder, 'main.mjs');
  try {
    const entryPoints = ['test/simulation/main.ts'];
    await build({
      entryPoints,
      outfile,
      plugins,
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
      target: 'node20',
      sourcemap: true,
    });
    const maps = args.includes('--seed') ? ['--enable-source-maps'] : [];
    return spawnSync(process.execPath, [...maps, '--max-semi-space-size=64', outfile, ...args], {
      stdio,
      encoding: 'utf8',
    });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

const args = process.argv.slice(2);
if (args[0] === '--plant') {
  for (const [name, bug] of Object.entries(PLANTED_BUGS).filter(([each]) => each.includes(args[1] ?? ''))) {
    const { stdout } = await simulate(['--count', SEEDS_TO_CATCH_A_BUG], [planting(bug)], 'pipe');
    const [caught, seed] = /^seed (\d+) failed: .*/m.exec(stdout) ?? [];
    const blameless = caught && (await simulate(['--from', seed, '--count', '1'], [], 'pipe')).status === 0;
    console.log(`${name}: ${!caught ? 'NOT CAUGHT' : blameless ? caught : `seed ${seed} FAILS WITHOUT THE BUG TOO`}`);
    if (!blameless) process.exitCode = 1;
  }
} else process.exitCode = (await simulate(args, [], 'inherit')).status ?? 1;
