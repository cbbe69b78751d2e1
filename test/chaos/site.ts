// Three Debian hosts under steady requests. h1 manages, h2 has the client, and h3 has a pinned database.
// Each has one task of `web`.
import { spawn } from 'node:child_process';
import { realpathSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { DebianHosts } from '../lab/support/hosts.js';
import { eventually } from '../support/wait.js';

const CLIENT = realpathSync(fileURLToPath(new URL('client.cjs', import.meta.url)));
export const INTERVAL_MS = 50;
const SERVER = `busybox sh -c 'trap exit TERM; httpd -f -h /etc & wait'`;
const QUICK = '--detach --no-resolve-image --network net --restart-delay 1s --update-monitor 500ms';

export class Site {
  /** Every request so far, in the order of its end. */
  requests = [];

  /** `stock` runs Docker's own Swarm, by name only: its virtual IPs and mesh need IPVS. */
  static async up({ stock = false } = {}) {
    const site = new Site(await DebianHosts.up(3), stock);
    try {
      await site.#start();
    } catch (error) {
      await site.down();
      throw error;
    }
    return site;
  }

  constructor(lab, stock) {
    const [h1, h2, h3] = lab.hosts;
    Object.assign(this, { lab, stock, h1, h2, h3 });
  }

  /** Runs a script in which `docker` reaches the cluster's manager. */
  manage = (text) => (this.stock ? this.h1.exec('sh', '-ec', text) : this.h1.shell(text));

  /** Stock's agent is a part of its Engine, which is frozen so that its containers run on. */
  stopAgent = (host) =>
    host.shell(this.stock ? 'systemctl kill --kill-whom=main -s STOP docker' : 'systemctl stop starling');
  startAgent = (host) =>
    host.shell(this.stock ? 'systemctl kill --kill-whom=main -s CONT docker' : 'systemctl start starling');

  async pidOf(host, service) {
    const [id] = await eventually(async () => {
      const ids = await host.containers(service);
      return ids.length > 0 && ids;
    });
    return host.docker('inspect', '--format', '{{.State.Pid}}', id);
  }

  /** Resolves once every node and task is back, and each path has answered for a second. */
  async settled() {
    await eventually(async () => {
      const states = await this.manage(
        `docker node ls --format '{{.Status}}'; docker service ls --format '{{.Name}}={{.Replicas}}'`,
      );
      if (states.match(/Ready/g)?.length !== 3 || !/db=1\/1/.test(states) || !/web=3\/3/.test(states)) {
        throw new Error(`the cluster has not settled: ${states}`);
      }
      const count = (Object.keys(this.paths).length * 1000) / INTERVAL_MS;
      const last = this.requests.slice(-count);
      const wrong = last.find(({ error, path, backends }) => error || (path === 'name' && backends !== 3));
      if (wrong) throw new Error(`requests have not settled: ${JSON.stringify(wrong)}`);
      return last.length === count;
    }, 90_000);
  }

  async down() {
    this.client?.stdin.end();
    await this.lab.down();
  }

  async #start() {
    const { lab, h1, h2, h3, stock } = this;
    if (stock) {
      await h1.docker('swarm', 'init', '--advertise-addr', h1.ip);
      const token = await h1.docker('swarm', 'join-token', '--quiet', 'worker');
      for (const host of [h2, h3]) await host.docker('swarm', 'join', '--token', token, `${h1.ip}:2377`);
    } else await lab.formCluster({ managers: 1, workers: 2 });
    const create = `docker service create ${QUICK} ${stock ? '--endpoint-mode dnsrr' : ''}`;
    await this.manage(`
      docker network create --driver overlay net
      ${create} --name web --replicas 3 --replicas-max-per-node 1 ${stock ? '' : '--publish 8080:80'} ${SERVER}
      ${create} --name db --constraint node.hostname==h3 ${SERVER}
      ${create} --name client --constraint node.hostname==h2 busybox sleep 1d`);
    const pid = await this.pidOf(h2, 'client');
    this.paths = { name: { name: 'tasks.web' }, db: { name: 'tasks.db' } };
    if (!stock) {
      const [web] = JSON.parse(await h1.starling('service', 'inspect', 'web'));
      const net = await h1.starling('network', 'inspect', '--format', '{{.Id}}', 'net');
      const [address] = web.Endpoint.VirtualIPs.find(({ NetworkID }) => NetworkID === net).Addr.split('/');
      Object.assign(this.paths, { vip: { address }, mesh: { address: h2.ip, port: 8080 } });
    }
    const settings = JSON.stringify({ intervalMs: INTERVAL_MS, paths: this.paths });
    const [program, ...args] = [...(await h2.enter()), 'nsenter', '-t', pid, '-n', 'node', CLIENT, settings];
    this.client = spawn(program, args, { stdio: ['pipe', 'pipe', 'inherit'] });
    this.client.stdin.on('error', () => {});
    createInterface(this.client.stdout).on('line', (line) => this.requests.push(JSON.parse(line)));
    await this.settled();
  }
}
