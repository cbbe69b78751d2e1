// Three managers and a worker as real processes: the proxy to the leader, restarts, and clear errors.
import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import * as grpc from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { Code } from '../../src/api/errors.js';
import { ConfigSpec, ControlDefinition, WatchDefinition, WatchRequest } from '../../src/api/swarmkit.js';
import { openKeys } from '../../src/ca/key-store.js';
import { dial } from '../../src/rpc/connection.js';
import { systemDisk } from '../../src/runtime/disk.js';
import { packagePath } from '../../src/runtime/package.js';
import { systemRuntime } from '../../src/runtime/runtime.js';
import { startCluster } from '../support/cluster.js';
import { attempt } from '../support/commands.js';
import { recordingLogger } from '../support/runtime.js';
import { runningTasks, sleepers } from '../support/specs.js';
import { eventually } from '../support/wait.js';

let cluster;
let managers;
let worker;
let web;

const follower = async () => {
  const leader = await cluster.leader();
  return managers.find((each) => each !== leader && each.running);
};
const keysOf = ({ stateDir }) =>
  openKeys({ runtime: systemRuntime(recordingLogger()), disk: systemDisk, folder: join(stateDir, 'keys') });
const pidsOf = (tasks) => tasks.map(({ status }) => status.container.pid).sort();

beforeAll(async () => {
  cluster = await startCluster({ managers: 3, workers: 1 });
  managers = cluster.nodes.slice(0, 3);
  worker = cluster.nodes[3];
  web = (await (await follower()).control.createService({ spec: sleepers('web', 4) })).service;
});
afterAll(() => cluster?.destroy());

describe('a follower', () => {
  it('proxies writes, and the tasks are spread', async () => {
    const { control } = await follower();
    await eventually(async () => (await runningTasks(control, web.id)).length === 4);
    expect(new Set((await runningTasks(control, web.id)).map(({ nodeId }) => nodeId)).size).toBe(4);
  });

  it('carries large messages both ways at once', async () => {
    const { control } = await follower();
    const echo = async (i) => {
      const spec = ConfigSpec.create({ annotations: { name: `large-${i}` }, data: Buffer.alloc(450_000, i) });
      const { config } = await control.createConfig({ spec }, { timeoutMs: 60_000 });
      await control.removeConfig({ configId: config.id });
      return config.spec.data.equals(spec.data);
    };
    expect(await Promise.all(Array.from({ length: 40 }, (_, i) => echo(i)))).not.toContain(false);
  });

  it('proxies streams', async () => {
    const { control } = managers[0];
    const request = WatchRequest.create({ entries: [{ kind: 'service', action: 1 }] });
    const messages = (await follower()).client(WatchDefinition).watch(request)[Symbol.asyncIterator]();
    expect((await messages.next()).value.events).toEqual([]);
    const { service } = await control.createService({ spec: sleepers('watched', 0) });
    expect((await messages.next()).value.events[0].object.service.id).toBe(service.id);
    await messages.return();
  });

  it('answers an independent client that knows only proto/, and reflection', async () => {
    const load = (file, folder) =>
      grpc.loadPackageDefinition(loadSync(file, { includeDirs: [folder], keepCase: true }));
    const options = { 'grpc.ssl_target_name_override': 'swarm-manager' };
    const target = [
      `unix:${(await follower()).socket}`,
      grpc.credentials.createSsl(null, null, null, { rejectUnauthorized: false }),
      options,
    ];
    const control = new (load('docker/swarmkit/v1/control.proto', packagePath('proto')).docker.swarmkit.v1.Control)(
      ...target,
    );
    const reply = await new Promise((resolve, reject) =>
      control.GetService({ service_id: web.id }, (error, value) => (error ? reject(error) : resolve(value))),
    );
    expect(reply.service.spec.annotations.name).toBe('web');

    const protos = packagePath('node_modules/@grpc/reflection/build/proto');
    const reflection = new (load('grpc/reflection/v1/reflection.proto', protos).grpc.reflection.v1.ServerReflection)(
      ...target,
    );
    const call = reflection.ServerReflectionInfo();
    call.write({ list_services: '*' });
    call.end({ file_containing_symbol: 'docker.swarmkit.v1.Control' });
    const [listing, file] = await call.toArray();
    expect(listing.list_services_response.service).toContainEqual({ name: 'docker.swarmkit.v1.Control' });
    expect(Buffer.concat(file.file_descriptor_response.file_descriptor_proto).includes('CreateService')).toBe(true);
    control.close();
    reflection.close();
  });
});

describe('a clear error', () => {
  async function refusal(...flags) {
    const daemon = await cluster.add();
    const { code, stderr } = await attempt(await daemon.command(...flags));
    expect(code).toBe(1);
    return stderr.trim().split('\n').at(-1);
  }

  it('for a wrong token', async () => {
    const token = (await managers[0].tokens()).worker;
    const wrong = `${token.slice(0, -1)}${token.endsWith('a') ? 'b' : 'a'}`;
    expect(await refusal('--join-addr', (await follower()).address, '--join-token', wrong)).toMatch(
      /^swarmd: .*valid join token/i,
    );
  });

  it('for a busy port', async () => {
    const { address } = managers[0];
    expect(await refusal('--listen-remote-api', address)).toBe(
      `swarmd: cannot listen on ${address}: the address is already in use`,
    );
  });

  it('for a second swarmd on one state directory', async () => {
    expect(await refusal('--state-dir', worker.stateDir)).toContain(`${worker.stateDir}: another swarmd is using it`);
    expect((await worker.state()).state).toBe('active');
  });

  it('for a worker or a stranger that calls the Control API', async () => {
    const { address } = await follower();
    const { tls } = await keysOf(worker);
    for (const [options, cause] of [
      [tls, 'is a worker'],
      [{ ca: tls.ca }, 'none was shown'],
    ]) {
      const channel = dial(address, options);
      await expect(channel.client(ControlDefinition).listNodes({})).rejects.toMatchObject({
        code: Code.PermissionDenied,
        message: expect.stringContaining(cause),
      });
      channel.close();
    }
    expect((await worker.tryCtl('node', 'ls')).stderr).toContain('this node is a worker');
  });

  it('for a name in use and a stale version', async () => {
    const { control } = await follower();
    await expect(control.createService({ spec: sleepers('WEB', 1) })).rejects.toMatchObject({
      code: Code.AlreadyExists,
    });
    const update = { serviceId: web.id, serviceVersion: { index: 1 }, spec: web.spec, rollback: 0 };
    await expect(control.updateService(update)).rejects.toThrow('update out of sequence');
  });
});

it('keeps its keys, log and socket to their owner', () => {
  const { stateDir, socket } = managers[0];
  const files = ['keys', 'log'].flatMap((folder) =>
    readdirSync(join(stateDir, folder)).map((name) => join(stateDir, folder, name)),
  );
  expect(files.length).toBeGreaterThan(1);
  for (const path of [socket, ...files]) expect([path, statSync(path).mode & 0o777]).toEqual([path, 0o600]);
  expect(statSync(stateDir).mode & 0o777).toBe(0o700);
});

it('hands leadership over on SIGTERM, and refuses no write meanwhile', async () => {
  const [leader, { control }] = [await cluster.leader(), await follower()];
  let stopped = false;
  const stopping = leader.stop().finally(() => {
    stopped = true;
  });
  for (let i = 0; !stopped; i++) await control.createService({ spec: sleepers(`during-${i}`, 0) });
  expect(await stopping).toBe(0);
  await leader.start();
});

it('resumes without the join flags after every process is killed, and restarts no task', async () => {
  const before = pidsOf(await runningTasks(managers[0].control, web.id));
  await Promise.all(cluster.nodes.map((node) => node.stop('SIGKILL')));
  await Promise.all([...managers, worker].map((node) => node.start()));
  await managers[0].nodesReady(4);
  expect(pidsOf(await runningTasks(managers[0].control, web.id))).toEqual(before);
  for (const pid of before) expect(process.kill(pid, 0)).toBe(true);
});

it('names the missing managers once quorum is lost', async () => {
  const [survivor, ...lost] = managers;
  await Promise.all(lost.map((node) => node.stop('SIGKILL')));
  const message = await eventually(() =>
    survivor.control.listNodes({}).then(
      () => false,
      ({ message }) => message.includes('does not have a leader') && message,
    ),
  );
  for (const { address } of lost) expect(message).toContain(address);
});
