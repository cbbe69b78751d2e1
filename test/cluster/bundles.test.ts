// What the built programs load. The time and memory that this saves are measured in bench/.
import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, it, vi } from 'vitest';
import { packagePath } from '../../src/runtime/package.js';
import { LoopbackCluster } from '../support/cluster.js';
import { run, SWARMCTL, SWARMD } from '../support/commands.js';

const cluster = new LoopbackCluster();
afterAll(() => cluster.destroy());

it('an idle manager loads no library of a feature that is not in use', async () => {
  const [tell, told] = ['tell.cjs', 'loaded'].map((name) => join(cluster.dir, name));
  writeFileSync(
    tell,
    `process.on('exit', () => require('fs').writeFileSync('${told}', \`\${Object.keys(require.cache)}\`))`,
  );
  const manager = await cluster.add();
  vi.stubEnv('NODE_OPTIONS', `--require ${tell}`);
  await manager.start().finally(() => vi.unstubAllEnvs());
  await manager.stop();
  const loaded = readFileSync(told, 'utf8');
  const { dependencies } = JSON.parse(readFileSync(packagePath('package.json'), 'utf8'));
  expect(Object.keys(dependencies).filter((name) => loaded.includes(`node_modules/${name}/`))).toEqual(['level']);
});

/** Runs a program, and gives its output and what it loaded: its bundles, with whether their bytecode was refused. */
async function traced(program, words, flags = []) {
  const ask = `process.argv.splice(1, 1);
    const program = process.argv[1];
    process.on('exit', () => {
      const bundles = Object.entries(require(program)).map(([name, { script }]) => [name, script.cachedDataRejected ?? 'none']);
      const builtins = process.moduleLoadList.map((each) => each.replace('NativeModule ', ''));
      const heapLimit = require('v8').getHeapStatistics().heap_size_limit;
      console.log(JSON.stringify({ bundles: Object.fromEntries(bundles), builtins, heapLimit }));
    });
    require(program)`;
  const file = join(cluster.dir, 'trace.cjs');
  writeFileSync(file, ask);
  const lines = (await run([process.execPath, ...flags, file, program, ...words])).split('\n');
  return { ...JSON.parse(lines.pop()), output: lines.join('\n') };
}

it('swarmctl runs from its saved bytecode, and also when that is cut short or missing', async () => {
  const folder = join(cluster.dir, 'cmd');
  cpSync(packagePath('dist/cmd'), folder, { recursive: true });
  const cache = join(
    folder,
    readdirSync(folder).find((name) => /^swarmctl.*\.cache$/.test(name)),
  );
  const help = () => traced(join(folder, 'swarmctl.js'), ['--help']);
  const output = expect.stringContaining('Usage: swarmctl');
  expect(await help()).toMatchObject({ bundles: { swarmctl: false }, output });
  writeFileSync(cache, readFileSync(cache).subarray(0, 5000));
  expect(await help()).toMatchObject({ bundles: { swarmctl: true }, output });
  rmSync(cache);
  expect(await help()).toMatchObject({ bundles: { swarmctl: 'none' }, output });
});

it('swarmd runs from its saved bytecode under any heap limit, and keeps that limit', async () => {
  const { bundles, heapLimit } = await traced(SWARMD, ['--version'], ['--max-old-space-size=9000']);
  expect(bundles).toEqual({ swarmd: false });
  expect(heapLimit).toBeGreaterThanOrEqual(9000 * 2 ** 20);
});

it('a listing loads only its own bundle, and prints what the whole program does', async () => {
  const manager = await cluster.add();
  await manager.start();
  await manager.ctl(...'service create -d --name s_web -l com.docker.stack.namespace=s --replicas 0 none x'.split(' '));
  const listings = ['service ls', 'service ps', 'node ls', 'node ps', 'stack ls', 'stack ps s', 'stack services s'];
  for (const words of listings.map((line) => line.split(' '))) {
    const small = await traced(SWARMCTL, ['--socket', manager.socket, ...words]);
    const whole = await traced(SWARMCTL, [`--socket=${manager.socket}`, ...words]);
    expect([small.bundles, whole.bundles]).toEqual([{ listings: false }, { swarmctl: false }]);
    expect(small.output).toMatch(/^(ID|Name) /);
    expect(small.output).toBe(whole.output);
    for (const heavy of ['tls', 'http2', 'crypto', 'child_process']) expect(small.builtins).not.toContain(heavy);
  }
  const logs = await traced(SWARMCTL, ['--socket', manager.socket, 'service', 'logs', 's_web']);
  expect(logs.bundles).toEqual({ swarmctl: false, grpc: false });
});
