// Real tunnels between three namespaces. The test is their leader, and is lost in the middle of a rotation.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { attempt, run } from '../support/commands.js';
import { eventually, eventuallyPasses } from '../support/wait.js';

const PROGRAM = fileURLToPath(new URL('tunnel-host.ts', import.meta.url));
const NEVER = 3_600_000;

/** With a PID namespace of its own, nothing that a host starts outlives it. */
function isolated(...command) {
  const flags = ['--net', '--mount', '--pid', '--fork', '--kill-child'];
  const script = ['sh', '-ec', 'mount -t tmpfs run /run; echo; exec "$@"', 'sh'];
  const child = spawn('unshare', [...flags, ...script, ...command], { stdio: ['pipe', 'pipe', 'inherit'] });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

async function cluster() {
  const hub = isolated('cat');
  await once(hub.stdout, 'data');
  const ip = (pid, ...lines) =>
    run(['nsenter', '-t', `${pid}`, '-n', 'ip', '-batch', '-'], { input: lines.join('\n') });
  await ip(hub.pid, 'link add hub up type bridge');
  const start = async (lifetimeMs, i) => {
    const [address, keys] = [`192.0.2.${i + 1}`, []];
    const child = isolated(process.execPath, '--import', 'tsx', PROGRAM, address, `${lifetimeMs}`);
    createInterface(child.stdout).on('line', (line) => line && keys.push(line));
    await eventually(() => keys.length > 0);
    await ip(hub.pid, `link add h${i} up master hub type veth peer name eth0 netns ${child.pid}`);
    await ip(child.pid, `address add ${address}/24 dev eth0`, 'link set eth0 up');
    return { address, keys, child };
  };
  const hosts = await Promise.all([6000, NEVER, NEVER].map(start));
  const tell = (...hearers) => {
    const line = JSON.stringify(Object.fromEntries(hosts.map(({ address, keys }) => [address, keys.at(-1)])));
    for (const { child } of hearers) child.stdin.write(`${line}\n`);
  };
  tell(...hosts);
  const [rotating, ...peers] = hosts;
  /** A refusal has been there and back through the tunnel. */
  const reachesPeers = () =>
    eventuallyPasses(async () => {
      for (const { address } of peers) {
        const tunnel = `--net=/proc/${rotating.child.pid}/root/run/netns/starling-tunnel`;
        const { stderr } = await attempt(['nsenter', tunnel, 'timeout', '1', 'bash', '-c', `: </dev/tcp/${address}/9`]);
        expect(stderr, address).toMatch(/refused/);
      }
    }, 10_000);
  await reachesPeers();
  await eventually(() => rotating.keys.length === 2);
  const peersOf = ({ child }) => run(['nsenter', '-t', `${child.pid}`, '-m', 'wg', 'show', 'starling-wg', 'peers']);
  return { hosts, tell, reachesPeers, peersOf };
}

test.each([
  ['only its peers hear of the new key', [1, 2]],
  ['one peer does not hear of the new key', [0, 1]],
])('a node keeps its peers without a leader if %s', async (_, hearers) => {
  const { hosts, tell, reachesPeers } = await cluster();
  tell(...hearers.map((i) => hosts[i]));
  await eventually(() => hosts[0].keys.length >= 3);
  await reachesPeers();
});

test('peers forget the old key once the new one has held', async () => {
  const { hosts, tell, reachesPeers, peersOf } = await cluster();
  const [old, next] = hosts[0].keys;
  tell(...hosts);
  await eventually(async () => (await peersOf(hosts[1])).includes(next));
  await eventually(async () => !(await peersOf(hosts[1])).includes(old), 20_000);
  await reachesPeers();
});
