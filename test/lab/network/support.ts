// Services that run program.cjs, and ways to run its client on hosts and in containers.
import { spawn } from 'node:child_process';
import { existsSync, realpathSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { NetworkSpec, ServiceSpec, TaskState } from '../../../src/api/swarmkit.js';
import { toDuration } from '../../../src/api/time.js';
import { eventually } from '../../support/wait.js';
import { localImage } from '../support/services.js';

const PROGRAM = fileURLToPath(new URL('program.cjs', import.meta.url));
/** Busybox gets this machine's Node, with the libraries that it needs. */
const BINDS = [
  [process.execPath, '/node'],
  [PROGRAM, '/program.cjs'],
  ...['/lib', '/lib64'].filter(existsSync).map((folder) => [realpathSync(folder), folder]),
];
export const WITH_NODE = BINDS.flatMap(([source, target]) => ['--volume', `${source}:${target}:ro`]);

export const [TCP, UDP] = [0, 1];
export const HEALTHY_ONCE_LISTENING = {
  test: ['CMD-SHELL', 'test ! -e /tmp/sick && wget -qO /dev/null http://127.0.0.1/'],
  interval: toDuration(700),
  retries: 1000,
};

/** Where the client can run. `ask` takes calls such as `['get', 'web']`, and gives their results. */
export class Client {
  constructor(command, exec) {
    Object.assign(this, { command, exec });
  }

  static async on(host) {
    return new Client([...(await host.enter()), process.execPath, PROGRAM], (...args) => host.exec(...args));
  }

  static in(host, containerId) {
    const docker = ['docker', '-H', `unix://${host.engineSocket}`, 'exec', '--interactive', containerId];
    return new Client([...docker, '/node', '/program.cjs'], (...args) => host.docker('exec', containerId, ...args));
  }

  /** For the calls that go on until their input ends. */
  begin(...calls) {
    const [program, ...args] = this.command;
    const child = spawn(program, [...args, JSON.stringify(calls)], { stdio: ['pipe', 'pipe', 'inherit'] });
    const lines = createInterface(child.stdout)[Symbol.asyncIterator]();
    const next = async () => JSON.parse((await lines.next()).value);
    child.stdin.on('error', () => {});
    return {
      next,
      say: (line) => child.stdin.write(`${line}\n`) && next(),
      end: () => child.stdin.end() && next(),
    };
  }

  ask(...calls) {
    return this.begin(...calls).end();
  }

  async one(...call) {
    return (await this.ask(call))[0];
  }
}

export class Networks {
  /** The first host's manager takes the calls. */
  static async on(hosts) {
    const networks = new Networks();
    networks.hosts = hosts;
    networks.manager = hosts[0];
    networks.image = 'localhost:5999/busybox:latest';
    await Promise.all(hosts.map(async (host) => host.docker('tag', await localImage(host), networks.image)));
    return networks;
  }

  get control() {
    return this.manager.swarmd.control;
  }

  async network(name, spec = {}) {
    const request = { spec: NetworkSpec.fromPartial({ annotations: { name }, ...spec }) };
    return (await this.control.createNetwork(request)).network;
  }

  /** `networks` are networks, or attachment configs. `ports` are `[published, target, protocol, mode]`. */
  async service(name, { replicas = 1, on, networks = [], ports = [], labels, mode, container, ...rest } = {}) {
    const spec = ServiceSpec.fromPartial({
      annotations: { name, labels },
      replicated: { replicas },
      ...rest,
      task: {
        restart: { condition: 2, delay: toDuration(200) },
        placement: { constraints: on ? [`node.hostname==${on.name}`] : [] },
        networks: networks.map((network) => (network.target ? network : { target: network.id })),
        container: {
          image: this.image,
          command: ['/node', '/program.cjs', 'serve'],
          env: ['TASK={{.Service.Name}}.{{.Task.Slot}}', 'VERSION=1'],
          mounts: BINDS.map(([source, target]) => ({ source, target, readonly: true })),
          ...container,
        },
      },
      endpoint: {
        mode,
        ports: ports.map(([publishedPort, targetPort, protocol, publishMode]) => ({
          publishedPort,
          targetPort,
          protocol,
          publishMode,
        })),
      },
    });
    return (await this.control.createService({ spec })).service;
  }

  async update({ id: serviceId }, change) {
    const { service } = await this.control.getService({ serviceId, insertDefaults: false });
    const spec = structuredClone(service.spec);
    change(spec);
    return this.control.updateService({ serviceId, serviceVersion: service.meta.version, spec, rollback: 0 });
  }

  remove(...services) {
    return Promise.all(services.map(({ id }) => this.control.removeService({ serviceId: id })));
  }

  async tasks({ id }) {
    const { tasks } = await this.control.listTasks({});
    return tasks.filter(({ serviceId }) => serviceId === id).sort((a, b) => a.slot - b.slot);
  }

  /** Waits for the replicas, and gives each task with its `host`, its `client` and its addresses by network name. */
  async running(service, count = service.spec.replicated.replicas) {
    const tasks = await eventually(async () => {
      const all = await this.tasks(service);
      const up = all.filter(
        (task) => task.status.state === TaskState.RUNNING && task.desiredState === TaskState.RUNNING,
      );
      if (up.length !== count) throw new Error(`not ${count} running: ${JSON.stringify(all.map((t) => t.status))}`);
      return up;
    }, 45_000);
    const { nodes } = await this.control.listNodes({});
    return tasks.map((task) => {
      const { hostname } = nodes.find(({ id }) => id === task.nodeId).description;
      const host = this.hosts.find(({ name }) => name === hostname);
      const { containerId } = task.status.container;
      const ips = task.networks.map((on) => [on.network.spec.annotations.name, on.addresses.map(bare)]);
      return { ...task, host, containerId, client: Client.in(host, containerId), ips: Object.fromEntries(ips) };
    });
  }

  /** Waits for a task of the service that has an error, and gives it. */
  complaint(service) {
    return eventually(async () => (await this.tasks(service)).find(({ status }) => status.err)?.status.err);
  }
}

export const bare = (address) => address.split('/')[0];

export const vipsOf = ({ endpoint }, { id }) =>
  endpoint.virtualIps.filter(({ networkId }) => networkId === id).map(({ addr }) => bare(addr));

/** All that the data plane may have left on a host, but for its note of docker_gwbridge, which a member keeps. */
export async function leftovers(host) {
  const script = `ls /run/netns 2>/dev/null; ip -o link | grep -oE '(starling0|st[ce][0-9a-f]{12}|vxlan[0-9]*)'
    nft list tables | grep starling; iptables -S | grep starling; pgrep -a 'starling-(dns|relay|deputy)|^nft$|wireguard-go'
    ls /run/starling-network 2>/dev/null | grep -v gateway-bridge; true`;
  const networks = await host.docker('network', 'ls', '--filter', 'label=starling.network.id', '--format', '{{.Name}}');
  return `${await host.exec('sh', '-c', script)}\n${networks}`.split('\n').filter(Boolean);
}
