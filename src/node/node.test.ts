import { cpSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { freePort } from '../../test/support/cluster.js';
import { recordingLogger } from '../../test/support/runtime.js';
import { eventually, eventuallyPasses } from '../../test/support/wait.js';
import { ControlDefinition, NodeRole, SecretSpec } from '../api/swarmkit.js';
import { Rebalancer } from '../manager/scheduler/rebalance.js';
import { clusterOf } from '../model/view.js';
import { systemDisk } from '../runtime/disk.js';
import { systemRuntime } from '../runtime/runtime.js';
import { LeaderHead } from '../store/head.js';
import { LiveConfig } from './config/live-config.js';
import { LocalNode } from './node.js';
import { startNode } from './startup.js';
import { StateDirectory } from './state-directory.js';
import { systemHost } from './system-host.js';

const anyPort = { listenAddress: '127.0.0.1:0' };

function scratch() {
  const folder = mkdtempSync(join(tmpdir(), 'starling-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** As swarmd has it once its sockets answer, and before `start` has read the state directory. */
function nodeIn(folder, flags = {}) {
  const live = new LiveConfig({ executor: 'process', standby: true, ...flags });
  const log = recordingLogger();
  const node = new LocalNode(systemHost(systemRuntime(log), new StateDirectory(systemDisk, folder), live));
  onTestFinished(() => node.stop());
  return { node, log, start: () => startNode(node, live.current, log) };
}

const keysIn = (folder) => readFileSync(join(folder, 'keys', 'keys.json'), 'utf8');

test("an init or a join that comes while swarmd starts or stops leaves its cluster's state alone", async () => {
  const folder = scratch();
  const first = nodeIn(folder).node;
  await first.found(anyPort, {});
  const { nodeId } = first.state();
  await first.stop();
  const keys = keysIn(folder);

  const { node, start } = nodeIn(folder);
  for (const idle of [first, node]) {
    await expect(idle.join({ ...anyPort, remoteAddresses: [], token: 'mistyped' })).rejects.toThrow('already part');
    await expect(idle.found(anyPort, {})).rejects.toThrow('already part');
  }
  expect(keysIn(folder)).toBe(keys);
  await start();
  expect(node.state().nodeId).toBe(nodeId);
});

test('a node that is told to init while swarmd starts does not run twice', async () => {
  const { node, start } = nodeIn(scratch());
  await node.found(anyPort, {});
  const { member } = node;
  await start();
  expect(node.member === member).toBe(true);
});

test('a manager that cannot start after it has joined takes its node out of the cluster', async () => {
  const founder = nodeIn(scratch()).node;
  await founder.found(anyPort, {});
  const { store, replication } = founder.member.manager;
  const [{ address }] = replication.members();
  const token = clusterOf(store.committed).rootCa.joinTokens.manager;
  const joining = nodeIn(scratch()).node.join({ listenAddress: address, remoteAddresses: [address], token });
  await expect(joining).rejects.toThrow('already in use');
  const { nodes } = await founder.channel().client(ControlDefinition).listNodes({});
  expect(nodes.map(({ id }) => id)).toEqual([founder.state().nodeId]);
});

test('--autolock on a cluster that exists and is not locked says that it has no effect', async () => {
  const folder = scratch();
  const first = nodeIn(folder).node;
  await first.found(anyPort, {});
  await first.stop();
  const { log, start } = nodeIn(folder, { standby: false, autolock: true });
  await start();
  expect(log.lines.map(({ message }) => message).join('\n')).toContain('--autolock has no effect');
});

test('a manager that founds a cluster or resumes it warns of nothing', async () => {
  const folder = scratch();
  for (let starts = 0; starts < 2; starts++) {
    const { node, log, start } = nodeIn(folder, { standby: false, 'listen-remote-api': anyPort.listenAddress });
    await start();
    await node.member.agent.ready;
    expect(log.lines.filter(({ level }) => level === 'warn' || level === 'error')).toEqual([]);
    await node.stop();
  }
});

test.each([
  [{ defaultAddressPool: ['fd00::/8'] }, 'invalid base pool fd00::/8'],
  [{ defaultAddressPool: ['10.0.0.0/26'] }, 'Subnet size is too small for pool: 24'],
  [{ subnetSize: 30 }, 'subnet size is out of range: 30'],
  [{ dataPathPort: 80 }, 'not in valid range (1024-49151) : 80'],
])('no front door can found a cluster with %j', async (options, refusal) => {
  const { node } = nodeIn(scratch());
  await expect(node.found(anyPort, options)).rejects.toThrow(refusal);
  expect(node.state().state).toBe('inactive');
});

test('no front door can join without an address', async () => {
  const { node } = nodeIn(scratch());
  await expect(node.join({ ...anyPort, remoteAddresses: [], token: '' })).rejects.toThrow('at least 1 RemoteAddr');
});

test('a manager leaves only by force, whichever front door asks', async () => {
  const { node } = nodeIn(scratch());
  await node.found(anyPort, {});
  await expect(node.leave({ force: false })).rejects.toThrow('Removing the last manager erases all current state');
  expect(node.state().isManager).toBe(true);
  await node.leave({ force: true });
  expect(node.state().state).toBe('inactive');
});

test('a lone manager whose loops fail to start tries again in a new term', async () => {
  const addStage = vi.spyOn(LeaderHead.prototype, 'addStage');
  onTestFinished(() => addStage.mockRestore());
  const { node, log } = nodeIn(scratch());
  await node.found(anyPort, {});
  // The rebalancer is added last, once the scheduler has counted the tasks.
  await eventually(() => addStage.mock.calls.some(([stage]) => stage instanceof Rebalancer));
  addStage.mockImplementationOnce(() => {
    throw new Error('bug');
  });
  addStage.mock.contexts[0].resign();
  await eventually(() => log.errors().length > 0);
  expect((await node.channel().client(ControlDefinition).listNodes({})).nodes).toHaveLength(1);
});

async function threeManagers() {
  const managers = [];
  for (const folder of [scratch(), scratch(), scratch()]) {
    const { node } = nodeIn(folder);
    const listenAddress = `127.0.0.1:${await freePort()}`;
    const [first] = managers;
    if (first) {
      const token = clusterOf(first.node.member.manager.store.committed).rootCa.joinTokens.manager;
      await node.join({ listenAddress, remoteAddresses: [first.listenAddress], token });
    } else await node.found({ listenAddress }, {});
    managers.push({ folder, node, listenAddress, id: node.state().nodeId });
  }
  return managers;
}

const controlOf = (node) => node.channel().client(ControlDefinition);

async function resumed(folder, flags) {
  const { node, start } = nodeIn(folder, flags);
  await start();
  return node;
}

const demote = (node, nodeId) =>
  eventually(async () => {
    const { meta, spec } = (await controlOf(node).getNode({ nodeId })).node;
    return controlOf(node).updateNode({
      nodeId,
      nodeVersion: meta.version,
      spec: { ...spec, desiredRole: NodeRole.WORKER },
    });
  });

const logIsGone = (folder) => eventually(() => !readdirSync(folder).includes('log'));
const formerManagersIn = (folder) => readdirSync(folder).filter((name) => name.startsWith('former-manager'));

test('a demotion that is in its own log leaves a manager no copy of the state', async () => {
  const [a, b] = await threeManagers();
  await eventually(() => b.node.member.manager?.store.committed.get('node', b.id));
  await demote(a.node, b.id);
  await logIsGone(b.folder);
  expect(formerManagersIn(b.folder)).toEqual([]);
});

test('a demotion by a forced manager leaves the newer writes, and the key to them, until the node leaves', async () => {
  const [a, b, c] = await threeManagers();
  await a.node.stop();
  const spec = SecretSpec.fromPartial({ annotations: { name: 'newer' }, data: Buffer.from('x') });
  await eventually(() => controlOf(b.node).createSecret({ spec }));
  for (const { node } of [c, b]) await node.stop();
  await demote(await resumed(a.folder, { 'force-new-cluster': true }), b.id);
  const worker = await resumed(b.folder);
  await logIsGone(b.folder);
  await eventuallyPasses(() => expect(formerManagersIn(b.folder)).toEqual(['former-manager-1']), 5000);

  const copy = scratch();
  cpSync(join(b.folder, 'former-manager-1'), copy, { recursive: true });
  const rescued = await resumed(copy, { 'force-new-cluster': true, 'listen-remote-api': '127.0.0.1:0' });
  expect((await controlOf(rescued).listSecrets({})).secrets).toMatchObject([
    { spec: { annotations: { name: 'newer' } } },
  ]);
  await worker.leave({ force: true });
  expect(formerManagersIn(b.folder)).toEqual([]);
});

test('a working quorum and its workers forget the address of a forced manager', async () => {
  const [a, b, c] = await threeManagers();
  const worker = nodeIn(scratch()).node;
  const token = clusterOf(a.node.member.manager.store.committed).rootCa.joinTokens.worker;
  await worker.join({ ...anyPort, remoteAddresses: [b.listenAddress], token });
  await a.node.stop();
  await eventually(() => [b, c].some(({ node }) => node.member.manager.leads));
  await eventually(() => [b, c].some(({ listenAddress }) => worker.member.agent.session()?.address === listenAddress));
  await resumed(a.folder, { 'force-new-cluster': true });
  for (const node of [b.node, c.node, worker]) {
    const known = () => node.state().managers.map(({ nodeId }) => nodeId);
    await eventuallyPasses(() => expect(known().sort()).toEqual([b.id, c.id].sort()), 20_000);
  }
});
