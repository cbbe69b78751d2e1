// Our worker on h2, under a stock Docker manager on h1.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';
import { IDLE, localImage } from './support/services.js';

let lab, stock, ours;

beforeAll(async () => {
  lab = await Lab.up(2);
  [stock, ours] = lab.hosts;
  await stock.docker('swarm', 'init', '--advertise-addr', stock.ip, '--availability', 'drain');
  const token = await stock.docker('swarm', 'join-token', '--quiet', 'worker');
  await ours.swarmd.start('--join-addr', `${stock.ip}:2377`, '--join-token', token);
});

afterAll(() => lab?.down());

const states = () => stock.docker('service', 'ps', 'web', '--format', '{{.Node}} {{.CurrentState}} {{.Error}}');

test('runs tasks with secrets and configs, gives their logs, and outlasts a restart of either side', async () => {
  const file = (text) => {
    writeFileSync(join(stock.dir, 'payload'), text);
    return join(stock.dir, 'payload');
  };
  await stock.docker('secret', 'create', 'key', file('hidden\n'));
  await stock.docker('config', 'create', '--template-driver', 'golang', 'motd', file('on {{.Node.Hostname}}\n'));
  const flags = '--no-resolve-image --quiet --detach --name web --secret key --config motd --restart-delay 0s';
  await stock.docker(
    'service',
    'create',
    ...flags.split(' '),
    await localImage(ours),
    'sh',
    '-c',
    `cat /run/secrets/key /motd; ${IDLE}`,
  );
  await eventuallyPasses(async () => expect(await states()).toMatch(/^h2 Running/));
  await eventuallyPasses(async () =>
    expect(await stock.docker('service', 'logs', '--raw', 'web')).toBe('hidden\non h2'),
  );
  const [first] = await ours.containers('web');

  await ours.swarmd.stop('SIGKILL');
  await ours.swarmd.start();
  await stock.stopEngine();
  await stock.startEngine();
  await eventually(() => stock.docker('service', 'scale', '--detach', 'web=2'));
  await eventuallyPasses(async () => expect((await states()).match(/h2 Running/g)).toHaveLength(2));
  expect(await ours.containers('web')).toContain(first);

  await ours.docker('kill', first);
  await eventuallyPasses(async () => expect(await states()).toMatch(/h2 Failed .*non-zero exit \(137\)/));
  await stock.docker('service', 'rm', 'web');
  await eventually(async () => (await ours.docker('ps', '--all', '--quiet')) === '');
});
