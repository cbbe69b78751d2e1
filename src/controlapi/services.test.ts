import { beforeEach, describe, expect, test } from 'vitest';
import { controlPlane, serviceSpec } from '../../test/support/control.js';
import { Code } from '../api/errors.js';
import { Node, NodeStatus_State, TaskState, UpdateStatus_UpdateState } from '../api/swarmkit.js';

let plane;
let control;
beforeEach(async () => {
  const ready = { state: NodeStatus_State.READY };
  plane = await controlPlane({ nodes: ['a', 'b'].map((id) => ({ id, status: ready })) });
  control = plane.control;
});

const refusal = (code, text) => ({ code, message: expect.stringContaining(text) });
const target = (service) => ({ serviceId: service.id, serviceVersion: service.meta.version });
const update = async (service, fields, name = service.spec.annotations.name) =>
  (await control.updateService({ ...target(service), spec: serviceSpec(name, fields) })).service;
const rollBack = async (service) => (await control.updateService({ ...target(service), rollback: 1 })).service;

test('a service is stored as given, and defaults are shown only on request', async () => {
  const { id, specVersion } = await plane.createService('web');
  expect(specVersion.index).toBe(0);
  expect((await control.getService({ serviceId: id })).service.spec.update).toBeUndefined();
  const { spec } = (await control.getService({ serviceId: id, insertDefaults: true })).service;
  expect(spec).toMatchObject({ update: { parallelism: 1 }, task: { restart: { delay: { seconds: 5 } } } });
  await control.removeService({ serviceId: id });
  await expect(control.getService({ serviceId: id })).rejects.toMatchObject(
    refusal(Code.NotFound, `service ${id} not found`),
  );
});

test('a name is taken in any letter case', async () => {
  await plane.createService('web');
  await expect(plane.createService('WEB')).rejects.toMatchObject(refusal(Code.AlreadyExists, 'already exists'));
});

test('no read sees a write that is not committed, and a deposed leader answers none', async () => {
  plane.solo.hold();
  plane.solo.head.write((tx) => tx.create('service', { id: 'web', spec: serviceSpec('web'), pendingDelete: false }));
  expect((await control.listServices()).services).toEqual([]);
  plane.solo.depose();
  await expect(control.listServices()).rejects.toMatchObject({ code: Code.Unavailable });
});

describe('updates', () => {
  test('the spec version is the version from before, and a stale version is refused', async () => {
    const first = await plane.createService('web');
    const second = await update(first, { container: { image: 'busybox:v2' } });
    expect(second).toMatchObject({ specVersion: { index: first.meta.version.index }, previousSpec: first.spec });
    await expect(update(first, {})).rejects.toMatchObject(refusal(Code.Unknown, 'update out of sequence'));
  });

  test('neither the name nor the mode can change', async () => {
    const service = await plane.createService('web');
    await expect(update(service, {}, 'other')).rejects.toMatchObject(refusal(Code.Unimplemented, 'renaming'));
    await expect(update(service, { global: {} })).rejects.toMatchObject(refusal(Code.Unimplemented, 'mode change'));
  });

  test('a rollback swaps the specs with their versions', async () => {
    const first = await plane.createService('web');
    await expect(rollBack(first)).rejects.toMatchObject(refusal(Code.FailedPrecondition, 'previous spec'));
    const second = await update(first, { container: { image: 'busybox:v2' } });
    expect(await rollBack(second)).toMatchObject({
      spec: first.spec,
      specVersion: { index: 0 },
      previousSpec: second.spec,
      previousSpecVersion: second.specVersion,
      updateStatus: { state: UpdateStatus_UpdateState.ROLLBACK_STARTED },
    });
  });

  test('each update of a job starts a new run', async () => {
    const job = await plane.createService('job', { globalJob: {} });
    expect(job.jobStatus.jobIteration.index).toBe(0);
    expect((await update(job, { globalJob: {} })).jobStatus.jobIteration.index).toBe(1);
  });
});

describe.each(['secret', 'config'])('a reference to a %s never dangles', (kind) => {
  const using = (reference) => ({ container: { [`${kind}s`]: [reference] } });
  const remove = (reference) => (kind === 'secret' ? control.removeSecret : control.removeConfig)(reference);

  test('it cannot be removed while in use, nor be rolled back to once removed', async () => {
    const reference = await plane.createFile(kind, 'token');
    const service = await plane.createService('web', using(reference));
    await expect(remove(reference)).rejects.toThrow(`${kind} 'token' is in use by the following service: web`);
    const without = await update(service, {});
    await remove(reference);
    await plane.createFile(kind, 'token');
    await expect(rollBack(without)).rejects.toMatchObject(refusal(Code.InvalidArgument, `${kind} not found: token`));
    await expect(plane.createService('other', using(reference))).rejects.toThrow(`${kind} not found: token`);
  });
});

describe('published ports', () => {
  beforeEach(() => control.createNetwork({ spec: { annotations: { name: 'ingress' }, ingress: true } }));

  const port = (publishMode, protocol = 0) => ({
    endpoint: { ports: [{ publishedPort: 8080, targetPort: 80, publishMode, protocol }] },
  });

  test('only host-mode ports, or different protocols, can share a number', async () => {
    await plane.createService('one', port(1));
    await plane.createService('two', port(1));
    await plane.createService('udp', port(0, 1));
    await expect(plane.createService('mesh', port(0))).rejects.toThrow(
      /port '8080' is already in use .* host-published/,
    );
    await expect(plane.createService('late', port(1, 1))).rejects.toThrow(/by service 'udp' .* as an ingress port/);
  });

  test('a rollback cannot take back a port that another service now has', async () => {
    const moved = await update(await plane.createService('old', port(0)), {});
    await plane.createService('new', port(0));
    await expect(rollBack(moved)).rejects.toThrow("already in use by service 'new'");
  });
});

test('a setting that an older manager would drop is refused by name until that manager is gone', async () => {
  const description = { hostname: 'old', engine: { engineVersion: '20.10.24+dfsg1' } };
  await plane.write((tx) => tx.create('node', Node.fromPartial({ id: 'stock', description })));
  const ours = plane.members;
  plane.setMembers([...ours, { nodeId: 'stock', address: '192.0.2.2:2377', reachable: true, implementation: 'stock' }]);
  const fields = { container: { privileges: { seccomp: { mode: 1 } } } };
  await expect(plane.createService('web', fields)).rejects.toThrow(/seccomp .* the manager old runs Docker 20.10/);
  await plane.createService('known', { container: { capabilityAdd: ['CAP_CHOWN'] } });
  plane.setMembers(ours);
  await plane.createService('web', fields);
});

describe('status', () => {
  const running = { state: TaskState.RUNNING };
  const figures = async ({ id }) => {
    const [status] = (await control.listServiceStatuses({ services: [id] })).statuses;
    return `${status.runningTasks}/${status.desiredTasks}, ${status.completedTasks} done`;
  };

  test('a task on a node that is down does not count as running', async () => {
    const service = await plane.createService('web');
    await plane.addTask('t', 'a', { serviceId: service.id, status: running });
    expect(await figures(service)).toBe('1/1, 0 done');
    await plane.change('node', 'a', { status: { state: NodeStatus_State.DOWN, message: '', addr: '' } });
    expect(await figures(service)).toBe('0/1, 0 done');
  });

  test('a global service wants one task for each node, also while one replaces another', async () => {
    const { id: serviceId } = await plane.createService('agent', { global: {} });
    await plane.addTask('old', 'a', { serviceId, status: running });
    await plane.addTask('new', 'a', { serviceId });
    await plane.addTask('waiting', 'b', { serviceId, desiredState: TaskState.READY });
    expect(await figures({ id: serviceId })).toBe('1/2, 0 done');
  });

  test('a job counts only its current run', async () => {
    const mode = { replicatedJob: { maxConcurrent: 2, totalCompletions: 4 } };
    const job = await update(await plane.createService('job', mode), mode);
    const status = { state: TaskState.COMPLETE };
    for (const index of [0, 1])
      await plane.addTask(`t${index}`, 'a', { serviceId: job.id, status, jobIteration: { index } });
    expect(await figures(job)).toBe('0/2, 1 done');
  });
});

test('tasks are listed by every filter', async () => {
  const web = await plane.createService('web', { annotations: { name: 'web', labels: { tier: 'front' } } });
  const ofWeb = { serviceId: web.id, serviceAnnotations: web.spec.annotations };
  await plane.addTask('t1', 'a', { ...ofWeb, slot: 1, spec: web.spec.task });
  const older = { container: { image: 'old' } };
  await plane.addTask('t2', 'b', { ...ofWeb, slot: 2, spec: older, desiredState: TaskState.SHUTDOWN });
  await plane.addTask('x3', 'a', { spec: { attachment: {} } });
  const ids = async (filters) => (await control.listTasks({ filters })).tasks.map(({ id }) => id).join();
  expect(await ids(undefined)).toBe('t1,t2,x3');
  expect(await ids({ serviceIds: [web.id, web.id] })).toBe('t1,t2');
  expect(await ids({ serviceIds: [web.id], nodeIds: ['a'] })).toBe('t1');
  expect(await ids({ nodeIds: ['a'] })).toBe('t1,x3');
  expect(await ids({ names: ['web.2.t2'] })).toBe('t2');
  expect(await ids({ namePrefixes: ['web.1'] })).toBe('t1');
  expect(await ids({ idPrefixes: ['x'] })).toBe('x3');
  expect(await ids({ labels: { tier: '' } })).toBe('t1,t2');
  expect(await ids({ desiredStates: [TaskState.SHUTDOWN] })).toBe('t2');
  expect(await ids({ runtimes: ['attachment'] })).toBe('x3');
  expect(await ids({ upToDate: true })).toBe('t1');
  await control.removeTask({ taskId: 't1' });
  expect(await ids({})).toBe('t2,x3');
});
