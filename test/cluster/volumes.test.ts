// The life of a cluster volume, between a leader's parts, two nodes' and two CSI plugins in processes of their own.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, beforeEach, expect, it } from 'vitest';
import { nodePlugins } from '../../src/agent/volumes/node-plugins.js';
import { NodeVolumes } from '../../src/agent/volumes/node-volumes.js';
import {
  ControlDefinition,
  DispatcherDefinition,
  Mount_Type,
  Node,
  Task,
  TaskSpec,
  TaskState,
  VolumeSpec,
} from '../../src/api/swarmkit.js';
import { startControlApi } from '../../src/controlapi/control-api.js';
import { startDispatcher } from '../../src/dispatcher/dispatcher.js';
import { startVolumes } from '../../src/manager/volumes/controller.js';
import { chooseVolumes } from '../../src/manager/volumes/placement.js';
import { Plugins } from '../../src/plugins/plugins.js';
import { localChannel } from '../../src/rpc/local.js';
import { systemRuntime } from '../../src/runtime/runtime.js';
import { childController } from '../../src/runtime/signals.js';
import { collect } from '../support/control.js';
import { recordingLogger } from '../support/runtime.js';
import { soloStore, soloTerm } from '../support/store.js';
import { eventually } from '../support/wait.js';

const dir = mkdtempSync(join(tmpdir(), 'csi-'));
const storage = join(dir, 'storage');
const runtime = systemRuntime(recordingLogger());
const solo = soloStore(runtime);
const view = solo.store.committed;
const children = {};
const nodes = {};
let bindings;

const pluginsOf = (nodeId) => new Plugins(runtime, { socketFolder: join(dir, nodeId) });
const channelOf = (nodeId) => localChannel(runtime.clock, bindings, { identity: { nodeId }, address: '' });
const control = () => channelOf('leader').client(ControlDefinition);
const journal = () => readFileSync(join(storage, 'journal'), 'utf8').trim().split('\n');
const failing = (method, on = true) => (on ? writeFileSync : rmSync)(join(storage, `fail-${method}`), on ? '' : {});

/** Starts what a restarted agent would, with nothing remembered. */
async function startNode(nodeId) {
  nodes[nodeId]?.life.abort();
  const life = childController();
  const { signal } = life;
  const plugins = nodePlugins({ plugins: pluginsOf(nodeId), unmanaged: ['disk'], folder: join(dir, nodeId) });
  const node = { life, tasks: new Set() };
  node.volumes = new NodeVolumes({ runtime, plugins, signal, secret() {}, inUse: () => false, onPluginReady() {} });
  nodes[nodeId] = node;
  const channel = channelOf(nodeId);
  const dispatcher = channel.client(DispatcherDefinition);
  const description = Node.fromPartial({ description: { csiInfo: await node.volumes.describe(signal) } }).description;
  const session = collect(() => dispatcher.session({ sessionId: '', description }, { signal }));
  const { sessionId } = await eventually(() => session.messages[0]);
  node.volumes.report({ id: sessionId, channel, signal }).catch(() => {});
  collect(async function* () {
    for await (const message of dispatcher.assignments({ sessionId }, { signal })) {
      for (const { assignment } of message.changes) node.tasks.add(assignment.task?.id);
      yield node.volumes.apply(message);
    }
  });
}

async function elect(...nodeIds) {
  solo.elect();
  const term = soloTerm(runtime, solo);
  startVolumes(term, pluginsOf('a'));
  bindings = [...startControlApi(term), ...startDispatcher(term)];
  await Promise.all(nodeIds.map(startNode));
}

async function create(name, fields = {}) {
  const spec = VolumeSpec.fromPartial({
    annotations: { name },
    driver: { name: 'disk' },
    accessMode: { mount: {} },
    ...fields,
  });
  return (await control().createVolume({ spec })).volume.id;
}

const specFor = (source) =>
  TaskSpec.fromPartial({ container: { mounts: [{ type: Mount_Type.CLUSTER, source, target: '/v' }] } });
const choose = (nodeId, source) => chooseVolumes(solo.head, specFor(source), view.get('node', nodeId));

async function assign(id, nodeId, source) {
  await eventually(() => typeof choose(nodeId, source) !== 'string');
  const fields = {
    id,
    nodeId,
    spec: specFor(source),
    desiredState: TaskState.RUNNING,
    status: { state: TaskState.ASSIGNED },
  };
  await solo.head.transact((tx) => tx.create('task', Task.fromPartial({ ...fields, volumes: choose(nodeId, source) })));
}

const pathOn = (nodeId, volumeId, progress = () => {}) =>
  nodes[nodeId].volumes.pathOf(volumeId, progress, nodes[nodeId].life.signal);

async function startPlugin(id) {
  const script = fileURLToPath(new URL('../../examples/plugins/csi.js', import.meta.url));
  const options = { env: { ...process.env, CSI_NODE: id } };
  if (children[id]?.kill()) await once(children[id], 'exit');
  children[id] = spawn(process.execPath, [script, join(dir, id, 'disk.sock'), storage], options);
  children[id].stderr.pipe(process.stderr);
  await once(children[id].stdout, 'data');
}

beforeAll(async () => {
  mkdirSync(storage);
  for (const id of ['a', 'b']) {
    mkdirSync(join(dir, id));
    await solo.head.transact((tx) => tx.create('node', Node.fromPartial({ id })));
  }
  await Promise.all(['a', 'b'].map(startPlugin));
  await elect('a', 'b');
});

beforeEach(() => writeFileSync(join(storage, 'journal'), ''));

afterAll(async () => {
  solo.depose();
  for (const { life } of Object.values(nodes)) life.abort();
  await Promise.all(Object.values(children).map((child) => child.kill() && once(child, 'exit')));
  rmSync(dir, { recursive: true, force: true });
});

it('moves a volume between nodes with its data, each step after the one before', async () => {
  const volumeId = await create('data');
  await assign('t1', 'a', 'data');
  writeFileSync(join(await pathOn('a', volumeId), 'file'), 'kept');
  await control().removeTask({ taskId: 't1' });
  await assign('t2', 'b', 'data');
  expect(readFileSync(join(await pathOn('b', volumeId), 'file'), 'utf8')).toBe('kept');
  await control().removeTask({ taskId: 't2' });
  await eventually(() => view.get('volume', volumeId).publishStatus.length === 0);
  await control().removeVolume({ volumeId, force: false });
  await eventually(() => !view.get('volume', volumeId));
  const steps = [
    'ControllerPublish',
    'NodeStage',
    'NodePublish',
    'NodeUnpublish',
    'NodeUnstage',
    'ControllerUnpublish',
  ];
  const visit = (nodeId) => steps.map((step) => `${step}Volume ${nodeId}`);
  expect(journal()).toEqual(['CreateVolume', ...visit('a'), ...visit('b'), 'DeleteVolume']);
  expect(existsSync(join(storage, 'id-data'))).toBe(false);
});

it('keeps a single-writer volume on one node through a failure, a restart and a new leader at every step', async () => {
  const volumeId = await create('careful');
  await assign('t3', 'a', 'careful');
  await pathOn('a', volumeId);
  const steps = ['NodeUnpublishVolume', 'NodeUnstageVolume', 'ControllerUnpublishVolume'];
  for (const step of steps) failing(step);
  await control().removeTask({ taskId: 't3' });
  for (const step of steps) {
    const { lines } = runtime.log;
    lines.length = 0;
    await elect('a', 'b');
    await eventually(() => lines.some(({ message }) => message.includes('the array is offline')));
    expect(choose('b', 'careful')).toBe('volume careful is still published on node a');
    failing(step, false);
  }
  await assign('t4', 'b', 'careful');
  await pathOn('b', volumeId);
  expect(journal().filter((line) => line.startsWith('VIOLATION'))).toEqual([]);
});

it('waits for a node that is away, until the operator removes it', async () => {
  const volumeId = view.byName('volume', 'careful').id;
  await elect('a');
  await control().removeTask({ taskId: 't4' });
  expect(choose('a', 'careful')).toBe('volume careful is still published on node b');
  await control().removeNode({ nodeId: 'b', force: true });
  await assign('t5', 'a', 'careful');
  await pathOn('a', volumeId);
  expect(journal().slice(0, 2)).toEqual(['ControllerUnpublishVolume b', 'ControllerPublishVolume a']);
});

it('asks the tasks of a drained volume to stop', async () => {
  const { id: volumeId, meta, spec } = view.byName('volume', 'careful');
  await control().updateVolume({ volumeId, volumeVersion: meta.version, spec: { ...spec, availability: 2 } });
  expect(view.get('task', 't5')).toMatchObject({
    desiredState: TaskState.SHUTDOWN,
    status: { state: TaskState.ASSIGNED },
  });
});

it('says which plugin fails at each step, and goes on once it works', async () => {
  for (const step of ['CreateVolume', 'ControllerPublishVolume', 'NodeStageVolume']) failing(step);
  const volumeId = await create('flaky');
  await eventually(() => choose('a', 'flaky').includes('plugin "disk": CreateVolume: the array is offline'));
  failing('CreateVolume', false);
  await assign('t6', 'a', 'flaky');
  await eventually(() => view.get('task', 't6').status.err.includes('plugin "disk": ControllerPublishVolume'));
  expect(nodes.a.tasks.has('t6')).toBe(false);
  failing('ControllerPublishVolume', false);
  const progress = [];
  const mounted = pathOn('a', volumeId, (message) => progress.push(message));
  await eventually(() => progress.some((message) => message.includes('plugin "disk": mounting')));
  failing('NodeStageVolume', false);
  await mounted;
  expect([nodes.a.tasks.has('t6'), view.get('task', 't6').status.err]).toEqual([true, '']);
});

it('removes a volume that its plugin refuses, or whose plugin is missing', async () => {
  const refused = await create('refused', { driver: { name: 'disk', options: { password: 'x' } } });
  const missing = await create('missing', { driver: { name: 'nothing' } });
  await eventually(() => choose('a', 'refused').includes('wrong password'));
  await eventually(() => choose('a', 'missing').includes('plugin "nothing" not found'));
  for (const volumeId of [refused, missing]) await control().removeVolume({ volumeId, force: false });
  await eventually(() => !view.get('volume', refused) && !view.get('volume', missing));
});

it.each([
  ['CreateVolume', 'INVALID_ARGUMENT'],
  ['CreateVolume', 'OUT_OF_RANGE'],
  ['ControllerPublishVolume', 'UNIMPLEMENTED'],
  ['NodeStageVolume', 'ALREADY_EXISTS'],
])('asks for %s once if the answer is %s, and again when the plugin has restarted', async (step, status) => {
  const { lines } = runtime.log;
  const name = status.toLowerCase();
  writeFileSync(join(storage, `fail-${step}`), status);
  const volumeId = await create(name);
  const assigned = assign(name, 'a', name);
  const complaints = () =>
    lines.filter((line) => JSON.stringify(line).includes(volumeId) && /offline/.test(line.message));
  await eventually(() => complaints().length >= 3);
  expect(readFileSync(join(storage, 'failures'), 'utf8').split(status)).toHaveLength(2);
  expect(complaints()[2].message).toContain('not repeated until it changes or the plugin restarts');
  failing(step, false);
  await startPlugin('a');
  await assigned;
  await pathOn('a', volumeId);
});
