import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { expect, it, onTestFinished } from 'vitest';
import { ControlDefinition } from '../../src/api/swarmkit.js';
import { dialSocket } from '../../src/rpc/connection.js';
import { freePort } from '../support/cluster.js';
import { SWARMD } from '../support/commands.js';
import { eventually } from '../support/wait.js';

function isAlive(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

it('serves the example from three replicas, survives the kill that it suggests, and leaves nothing behind', async () => {
  const port = await freePort();
  const demo = spawn(process.execPath, [SWARMD, 'demo', '--port', String(port)], {
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const exited = once(demo, 'exit');
  onTestFinished(() => demo.kill('SIGINT') && exited);
  let output = '';
  demo.stdout.on('data', (text) => {
    output += text;
  });
  const [, socket, leader] = await eventually(() => /SWARM_SOCKET=(\S+).*kill -9 (\d+)/s.exec(output), 100_000);
  const page = () => fetch(`http://127.0.0.1:${port}/`).then((response) => response.text());
  const answers = new Set();
  await eventually(async () => answers.add(await page()).size === 3);
  for (const answer of answers) expect(answer).toMatch(/^Hello from replica [123] on node-[123]\n$/);

  const channel = dialSocket(socket);
  const pids = (await channel.client(ControlDefinition).listTasks({})).tasks.map(({ status }) => status.container.pid);
  channel.close();
  process.kill(Number(leader), 'SIGKILL');
  await eventually(() => !isAlive(Number(leader)));
  expect(await eventually(page)).toContain('Hello');

  demo.kill('SIGINT');
  expect(await exited).toEqual([0, null]);
  await eventually(() => !pids.some(isAlive));
  expect(existsSync(socket)).toBe(false);
  await expect(page()).rejects.toThrow();
});
