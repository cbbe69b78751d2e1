// The package as a library, imported by its own name as a user would.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, it, onTestFinished } from 'vitest';
import { packagePath } from '../../src/runtime/package.js';
import { attempt, run, SWARMCTL } from '../support/commands.js';
import { eventually } from '../support/wait.js';

it("runs the manual's client against a node with the example executor", async () => {
  const stateDir = mkdtempSync(join(tmpdir(), 'starling-'));
  const node = spawn(process.execPath, [packagePath('examples/timer-executor.js'), stateDir, '127.0.0.1:0']);
  const exited = once(node, 'exit');
  onTestFinished(async () => {
    node.kill('SIGKILL');
    await exited;
    rmSync(stateDir, { recursive: true });
  });
  let log = '';
  node.stderr.on('data', (text) => {
    log += text;
  });
  await eventually(() => log.includes('founded a new cluster'));

  const [, input] = /```js\n(.*?)```/s.exec(readFileSync(packagePath('docs/library.md'), 'utf8'));
  const env = { SWARM_SOCKET: join(stateDir, 'swarmd.sock') };
  const client = await attempt([process.execPath, '--input-type=module'], { input, env, cwd: packagePath() });
  expect(client).toMatchObject({ code: 0, stdout: 'the job has completed\n' });
  expect(await run([process.execPath, SWARMCTL, 'task', 'ls', '--all'], { env })).toContain('timers');
  node.kill('SIGTERM');
  expect(await exited).toEqual([0, null]);
});
