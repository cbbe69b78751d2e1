// Certificates and roles between Starling and stock Docker, with either kind leading.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { certificatesOf } from '../support/lifecycle.js';
import { eventually, eventuallyPasses } from '../support/wait.js';
import { Lab } from './support/lab.js';

let lab;
beforeAll(async () => {
  lab = await Lab.up(3);
});
afterAll(() => lab?.down());

const NODES = '{{.Hostname}} {{.Status}} {{.ManagerStatus}}';

function nodesAre(docker, ...expected) {
  return eventuallyPasses(async () => {
    const lines = (await docker('node', 'ls', '--format', NODES)).split('\n');
    expect(lines.map((line) => line.trim()).sort()).toEqual(expected);
  });
}

/** Rotates the root, and waits until every node says that it trusts the new one. */
async function rotateRoot(docker, meanwhile = async () => {}) {
  const before = await docker('swarm', 'ca');
  await docker('swarm', 'ca', '--rotate', '--detach');
  await meanwhile();
  await eventually(async () => (await docker('swarm', 'ca')) !== before);
  await eventuallyPasses(async () =>
    expect(await docker('node', 'ls', '--format', '{{.TLSStatus}}')).toMatch(/^(Ready\n?)+$/),
  );
}

describe('under our leader, a stock node', () => {
  const ours = (...args) => lab.hosts[0].starling(...args);

  test('joins, and renews in a root rotation', async () => {
    const [h1, h2] = lab.hosts;
    await h1.swarmd.start();
    await h2.docker('swarm', 'join', '--token', (await h1.swarmd.tokens()).worker, h1.swarmd.address);
    await nodesAre(ours, 'h1 Ready Leader', 'h2 Ready');
    await rotateRoot(ours);
  });

  test('is promoted, takes the unlock key, follows another rotation, and is demoted', async () => {
    const [h1, h2] = lab.hosts;
    await ours('swarm', 'update', '--autolock=true');
    await ours('node', 'promote', 'h2');
    await nodesAre(ours, 'h1 Ready Leader', 'h2 Ready Reachable');
    expect(await eventually(() => h2.docker('swarm', 'unlock-key', '-q'))).toBe(
      await ours('swarm', 'unlock-key', '-q'),
    );
    await rotateRoot(ours);
    await ours('node', 'demote', 'h2');
    await nodesAre(ours, 'h1 Ready Leader', 'h2 Ready');
    await eventually(
      async () =>
        (await h2.docker('info', '--format', '{{.Swarm.ControlAvailable}} {{.Swarm.LocalNodeState}}')) ===
        'false active',
    );
    await Promise.all([h2.docker('swarm', 'leave'), ours('swarm', 'leave', '--force')]);
    await h1.swarmd.stop();
  });
});

describe('under a stock leader, our node', () => {
  const stock = (...args) => lab.hosts[1].docker(...args);

  test('joins, also during a root rotation, and renews after it has missed the start of one', async () => {
    const [h1, h2, h3] = lab.hosts;
    await stock('swarm', 'init', '--advertise-addr', h2.ip, '--autolock');
    const flags = ['--join-addr', `${h2.ip}:2377`, '--join-token', await stock('swarm', 'join-token', '-q', 'worker')];
    await h1.swarmd.start(...flags);
    await nodesAre(stock, 'h1 Ready', 'h2 Ready Leader');
    await h1.swarmd.stop();
    const issuer = () =>
      stock('node', 'inspect', 'self', '--format', '{{json .Description.TLSInfo.CertIssuerPublicKey}}');
    const before = await issuer();
    await rotateRoot(stock, async () => {
      await eventually(async () => (await issuer()) !== before);
      await h3.swarmd.start(...flags);
      await h1.swarmd.start();
    });
    await nodesAre(stock, 'h1 Ready', 'h2 Ready Leader', 'h3 Ready');
  });

  test('is promoted, takes the unlock key, follows another rotation, and is demoted', async () => {
    const [h1] = lab.hosts;
    await stock('node', 'promote', 'h1');
    await nodesAre(stock, 'h1 Ready Reachable', 'h2 Ready Leader', 'h3 Ready');
    await rotateRoot(stock);
    await h1.swarmd.stop();
    await h1.swarmd.start();
    expect((await h1.swarmd.state()).state).toBe('locked');
    await h1.swarmd.stop();
    await h1.swarmd.start('--unlock-key', await eventually(() => lab.hosts[1].docker('swarm', 'unlock-key', '-q')));
    await eventually(() => stock('node', 'demote', 'h1'));
    await nodesAre(stock, 'h1 Ready', 'h2 Ready Leader', 'h3 Ready');
    await eventually(() => certificatesOf(h1.swarmd).role === 'swarm-worker');
  });
});
