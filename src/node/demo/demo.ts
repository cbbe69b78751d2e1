// `swarmd demo`: three real managers on loopback, and an example service.
import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { mkdtemp, readFile, rm } from 'node:fs/promises';
import { type AddressInfo, createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join, relative } from 'node:path';
import { failedPrecondition, invalidArgument, messageOf } from '../../api/errors.js';
import { AccessTokensDefinition, LocalNodeDefinition } from '../../api/starling.js';
import {
  ControlDefinition,
  NodeStatus_State,
  RestartPolicy_RestartCondition,
  ServiceSpec,
} from '../../api/swarmkit.js';
import { toDuration } from '../../api/time.js';
import { type Connection, dialSocket } from '../../rpc/connection.js';
import { listen } from '../../rpc/listeners.js';
import { systemClock } from '../../runtime/clock.js';
import { packagePath } from '../../runtime/package.js';
import { sleep } from '../../runtime/waiting.js';

const NAMES = ['node-1', 'node-2', 'node-3'];
const REPLICAS = 3;
const TIMEOUT_MS = 90_000;

const say = (text: string): boolean => process.stdout.write(`${text}\n`);

async function waitFor(what: string, signal: AbortSignal, check: () => Promise<boolean>): Promise<void> {
  const deadline = systemClock.monotonic() + TIMEOUT_MS;
  while (!(await check())) {
    if (systemClock.monotonic() > deadline) throw failedPrecondition(`gave up waiting for ${what}`);
    await sleep(systemClock, 50, signal);
    signal.throwIfAborted();
  }
}

class DemoNode {
  readonly socket: string;
  readonly connection: Connection;
  readonly #folder: string;
  #child: ChildProcess | undefined;

  constructor(
    root: string,
    readonly name: string,
  ) {
    this.#folder = join(root, name);
    this.socket = `${this.#folder}.sock`;
    this.connection = dialSocket(this.socket);
  }

  get pid(): number | undefined {
    return this.#child?.pid;
  }

  async start(flags: readonly string[], signal: AbortSignal): Promise<void> {
    this.#fork(flags);
    await waitFor(this.name, signal, async () => {
      if (!this.#running) {
        const lastLine = (await readFile(`${this.#folder}.log`, 'utf8')).trim().split('\n').at(-1);
        throw failedPrecondition(`${this.name} did not start: ${lastLine}`);
      }
      return (
        (
          await this.connection
            .client(LocalNodeDefinition)
            .getState({})
            .catch(() => undefined)
        )?.started === true
      );
    });
  }

  /** A node that the user killed is started once more, since only it knows the tasks that it left running. */
  async stop(): Promise<void> {
    this.connection.close();
    if (!this.#child) return;
    if (!this.#running) this.#fork(['--standby']);
    const exited = once(this.#child, 'exit');
    if (this.#child.connected) this.#child.disconnect();
    this.#child.kill('SIGCONT');
    await exited;
  }

  get #running(): boolean {
    return this.#child?.exitCode === null && this.#child.signalCode === null;
  }

  #fork(flags: readonly string[]): void {
    const own = ['--state-dir', this.#folder, '--hostname', this.name, '--executor', 'process'];
    const listeners = ['--listen-remote-api', '127.0.0.1:0', '--listen-control-api', this.socket];
    const log = openSync(`${this.#folder}.log`, 'a');
    // Detached, so that Ctrl-C reaches the demo alone and the nodes stop in good order.
    this.#child = fork(new URL('demo-node.js', import.meta.url), [...own, ...listeners, ...flags], {
      detached: true,
      stdio: ['ignore', log, log, 'ipc'],
    });
    closeSync(log);
  }
}

function exampleService(port: number): ServiceSpec {
  return ServiceSpec.create({
    annotations: { name: 'web' },
    replicated: { replicas: REPLICAS },
    task: {
      container: {
        image: 'example',
        command: [process.execPath, packagePath('examples', 'web-server.js')],
        env: ['TASK_SLOT={{.Task.Slot}}', 'NODE_NAME={{.Node.Hostname}}'],
      },
      restart: { condition: RestartPolicy_RestartCondition.ANY, delay: toDuration(1000) },
    },
    endpoint: { ports: [{ targetPort: 80, publishedPort: port }] },
  });
}

/** Gives the dashboard's link. The last node serves it, so that it outlives the first leader. */
async function deploy(nodes: readonly DemoNode[], port: number, signal: AbortSignal): Promise<string> {
  const [founder, ...others] = nodes as [DemoNode, ...DemoNode[]];
  await founder.start([], signal);
  const control = founder.connection.client(ControlDefinition);
  const token = (await control.listClusters({})).clusters[0]?.rootCa?.joinTokens?.manager ?? '';
  const address = (await control.listNodes({})).nodes[0]?.managerStatus?.addr ?? '';
  const ui = `127.0.0.1:${await freePort(0)}`;
  const flagsOf = (node: DemoNode): string[] => (node === nodes.at(-1) ? ['--listen-ui', ui] : []);
  await Promise.all(
    others.map((node) => node.start(['--join-addr', address, '--join-token', token, ...flagsOf(node)], signal)),
  );
  const { secret } = await founder.connection
    .client(AccessTokensDefinition)
    .createAccessToken({ name: 'demo', role: 'admin' });
  await waitFor('the nodes to be ready', signal, async () =>
    (await control.listNodes({})).nodes.every(({ status }) => status?.state === NodeStatus_State.READY),
  );
  const { service } = await control.createService({ spec: exampleService(port) });
  await waitFor('the example service', signal, async () => {
    const { statuses } = await control.listServiceStatuses({ services: [service?.id ?? ''] });
    if (statuses[0]?.runningTasks !== REPLICAS) return false;
    return fetch(`http://127.0.0.1:${port}/`).then(
      (response) => response.ok,
      () => false,
    );
  });
  return `http://${ui}/#token=${secret}`;
}

function advice(nodes: readonly DemoNode[], port: number, root: string, dashboard: string): string {
  const [first, , last] = nodes as [DemoNode, DemoNode, DemoNode];
  const program = packagePath('dist', 'cmd', 'swarmctl.js');
  const swarmctl = program.includes('node_modules') ? 'swarmctl' : `node ${relative(process.cwd(), program)}`;
  return `
The example service answers on http://127.0.0.1:${port}
The dashboard is on ${dashboard}

In another terminal, try:

  export SWARM_SOCKET=${last.socket}
  ${swarmctl} node ls
  ${swarmctl} service ls
  ${swarmctl} task ls
  ${swarmctl} service update web --replicas 6 --env-add GREETING=Hi
  ${swarmctl} service logs web
  kill -9 ${first.pid}    # ${first.name}, the leader: another takes over

The nodes' logs are in ${root}. Ctrl-C stops everything.`;
}

async function checkPort(text: string): Promise<number> {
  const port = Number(text);
  if (!/^\d+$/.test(text) || port < 1 || port > 65_535)
    throw invalidArgument('--port: expected a number from 1 to 65535');
  return freePort(port).catch((error) => {
    throw failedPrecondition(`${messageOf(error)}; choose another with --port`);
  });
}

/** Zero asks for any. */
async function freePort(wanted: number): Promise<number> {
  const server = createServer();
  await listen(server, { host: '127.0.0.1', port: wanted });
  const { port } = server.address() as AddressInfo;
  await once(server.close(), 'close');
  return port;
}

export async function runDemo(portText: string): Promise<void> {
  const port = await checkPort(portText);
  const stop = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) process.on(signal, () => stop.abort());
  process.stdout.on('error', () => stop.abort());
  const root = await mkdtemp(join(tmpdir(), 'starling-demo-'));
  const nodes = NAMES.map((name) => new DemoNode(root, name));
  try {
    say('Starting three managers on this machine…');
    const dashboard = await deploy(nodes, port, stop.signal);
    say(advice(nodes, port, root, dashboard));
    await sleep(systemClock, Number.POSITIVE_INFINITY, stop.signal);
  } catch (error) {
    if (!stop.signal.aborted) throw error;
  } finally {
    say('\nStopping…');
    await Promise.all(nodes.map((node) => node.stop()));
    await rm(root, { recursive: true, force: true, maxRetries: 3 });
  }
}
