// Our programs against the real kernel, in a namespace with no Engine.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { closeSockets, openSockets } from '../../../src/agent/network/dns/sockets.js';
import { Commands, TOOL_ENV } from '../../../src/agent/network/kernel/commands.js';
import { Flows } from '../../../src/agent/network/kernel/flows.js';
import { KeptCommands } from '../../../src/agent/network/kernel/kept-commands.js';
import { meshLayout } from '../../../src/agent/network/kernel/mesh-layout.js';
import { addressesOf, lookInside } from '../../../src/agent/network/kernel/sandbox.js';
import { disguiseLookalikes } from '../../../src/agent/network/kernel/task-routes.js';
import { MeshTasks } from '../../../src/agent/network/mesh-tasks.js';
import { Network, Task } from '../../../src/api/swarmkit.js';
import { run } from '../../support/commands.js';
import { eventually } from '../../support/wait.js';

async function newNamespace() {
  const holder = spawn('unshare', ['--net', 'sh', '-c', 'ip link set lo up; echo; exec cat']);
  onTestFinished(() => holder.kill());
  await once(holder.stdout, 'data');
  return { pid: holder.pid, path: `/proc/${holder.pid}/ns/net` };
}

/** The processes in it, besides the one that holds it. */
async function programsIn({ pid }) {
  const listed = await run(['pgrep', '--ns', `${pid}`, '--nslist', 'net', '--list-name']);
  return listed.split('\n').filter((line) => !line.startsWith(`${pid} `));
}

/** From here to the end of the test, only these programs are installed. */
async function onlyWith(...programs) {
  const [folder, { PATH }] = [mkdtempSync(join(tmpdir(), 'starling-path-')), TOOL_ENV];
  for (const name of programs) symlinkSync(await run(['sh', '-c', `command -v ${name}`]), join(folder, name));
  TOOL_ENV.PATH = folder;
  onTestFinished(() => {
    TOOL_ENV.PATH = PATH;
    rmSync(folder, { recursive: true });
  });
}

function isNonBlocking({ _handle: { fd } }) {
  const [, flags] = /flags:\s+(\d+)/.exec(readFileSync(`/proc/self/fdinfo/${fd}`, 'utf8'));
  return (Number.parseInt(flags, 8) & constants.O_NONBLOCK) !== 0;
}

test('a burst of changes goes through one process of each tool, and those end afterwards', async () => {
  const namespace = await newNamespace();
  const kept = new KeptCommands(namespace.path);
  await kept.batch('ip', ['link add br0 type bridge', 'link add v0 master br0 type veth peer name v1']);
  const change = (i) =>
    Promise.all([
      kept.batch('ip', [`address add 10.0.0.${i}/32 dev br0`]),
      kept.batch('bridge', [`fdb replace 02:00:00:00:00:0${i} dev v0 master static`]),
      kept.batch('nft', ['add table ip t\nadd set ip t s { type mark; }', `add element ip t s { ${i} }`]),
    ]);
  await change(1);
  const programs = await programsIn(namespace);
  expect(programs.map((line) => line.split(' ')[1]).sort()).toEqual(['bridge', 'ip', 'nft']);
  await Promise.all([2, 3, 4].map(change));
  expect(await programsIn(namespace)).toEqual(programs);
  expect(addressesOf((await lookInside(namespace.path)).links)).toHaveLength(5);
  expect((await kept.run(['bridge', 'fdb'])).match(/02:00:00:00:00:0/g)).toHaveLength(4);
  expect((await kept.run(['nft', 'list ruleset'])).match(/0x0/g)).toHaveLength(4);
  await eventually(async () => (await programsIn(namespace)).length === 0);
});

test('a change that fails says why, leaves no half of a transaction, and does not hurt the next', async () => {
  const kept = new KeptCommands((await newNamespace()).path);
  await expect(kept.batch('ip', ['link set nothing up'])).rejects.toThrow('ip: Cannot find device "nothing"');
  await expect(kept.batch('bridge', ['fdb del 02:00:00:00:00:01 dev nothing'])).rejects.toThrow('Cannot find device');
  await expect(kept.batch('nft', ['add table ip half', 'delete chain ip half none'])).rejects.toThrow('nft: Error');
  await kept.batch('ip', ['link add br0 type bridge']);
  await kept.batch('nft', ['add table ip whole']);
  expect(await kept.run(['nft', 'list tables'])).toBe('table ip whole\n');
});

test.each(['perl', 'nsenter'])('sockets are opened in a namespace with %s alone', async (program) => {
  const { pid, path } = await newNamespace();
  await onlyWith(program);
  const sockets = await openSockets({ path, container: false });
  onTestFinished(() => closeSockets(sockets));
  for (const kind of ['udp', 'tcp'])
    expect(readFileSync(`/proc/${pid}/net/${kind}`, 'utf8')).toContain('00000000:0035');
  // An accept that blocks would stop every answer once the process is out of files.
  expect(isNonBlocking(sockets.tcp)).toBe(true);
  const heard = [once(sockets.udp, 'message'), once(sockets.tcp, 'connection')];
  const send = 'echo question >/dev/udp/127.0.0.1/53; : >/dev/tcp/127.0.0.1/53';
  await run(['nsenter', `--net=${path}`, 'bash', '-c', send]);
  const [[message], [connection]] = await Promise.all(heard);
  connection.destroy();
  expect(String(message)).toBe('question\n');
  await expect(openSockets({ path, container: false })).rejects.toThrow(/in use|EADDRINUSE/);
});

test("one process in a task's container gives it its ingress address and its way back", async () => {
  const [ingress, container] = [await newNamespace(), await newNamespace()];
  const [kept, inside] = [new KeptCommands(ingress.path), new Commands(container.path)];
  await kept.batch('ip', [`link add v0 up type veth peer name eth1 address 02:42:0a:00:00:05 netns ${container.pid}`]);
  await inside.batch('ip', ['link set eth1 up']);
  const ipam = { configs: [{ subnet: '10.0.0.0/24', gateway: '10.0.0.1' }] };
  const spec = { ingress: true, driverConfig: { name: 'overlay' } };
  const network = Network.fromPartial({ id: 'n', spec, ipam });
  const place = { networkId: 'n', taskId: 't', addresses: ['10.0.0.5'], unlisted: '10.0.0.5/24' };
  const endpoint = { ...place, id: 'e', sandbox: container.path };
  const mesh = new MeshTasks({
    directory: { networks: new Map([['n', network]]) },
    endpoints: { get: () => endpoint, all: () => [endpoint] },
    kernel: { commandsIn: () => kept },
  });
  const task = Task.fromPartial({ id: 't', networks: [{ network, addresses: ['10.0.0.5/24'] }] });
  const runs = vi.spyOn(Commands.prototype, 'run');
  onTestFinished(() => runs.mockRestore());
  await mesh.begin(endpoint, 'v0');
  await mesh.join(task);
  expect(runs).toHaveBeenCalledTimes(1);
  // A swarmd that adopts the container joins it again.
  await mesh.join(task);
  expect(await inside.run(['ip', 'route', 'get', '192.0.2.9', 'from', '10.0.0.5'])).toContain('via 10.0.0.1 dev eth1');
  expect((await inside.run(['ip', 'rule'])).match(/21364/g)).toHaveLength(1);
  expect(await kept.run(['nft', 'list ruleset'])).toContain('ip saddr { 10.0.0.0, 10.0.0.5, 10.0.0.255 } snat');
});

test.each([
  ['keeps its address', []],
  ['is given the address of the mesh', ['10.9.0.7/24']],
])('a UDP flow is looked for when its task goes, if its client %s', async (_, moreAddresses) => {
  const [ingress, client] = [await newNamespace(), await newNamespace()];
  const [kept, outside] = [new KeptCommands(ingress.path), new Commands(client.path)];
  await kept.sysctl(['net.ipv4.ip_forward=1']);
  await kept.batch('ip', [
    `link add host0 up type veth peer name eth0 netns ${client.pid}`,
    'address add 10.9.0.1/24 dev host0',
    'link add br0 up type veth peer name task0',
    'link set task0 up',
    'address add 10.0.0.1/24 dev br0',
  ]);
  await outside.batch('ip', ['link set eth0 up', 'address add 10.9.0.2/24 dev eth0']);
  const balance = 'add rule inet starling balance udp dport 53 dnat ip to 10.0.0.5';
  await kept.batch('nft', [meshLayout('node').table(), balance]);
  await disguiseLookalikes(kept, '10.0.0.5', ['10.0.0.5/24', ...moreAddresses]);
  let looked;
  const flows = new Flows(kept, async (_view, _node, _departed, protocols) => {
    looked = protocols;
    return new Set();
  });
  await flows.end();
  await outside.run(['bash', '-c', 'echo question >/dev/udp/10.9.0.1/53']);
  await eventually(async () => (await kept.run(['conntrack', '--dump', '--dst-nat'])).includes('10.0.0.5'));
  await flows.end();
  expect(looked).toEqual(['udp']);
});
