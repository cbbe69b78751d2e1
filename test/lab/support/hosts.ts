// Whole Debian hosts, on which systemd runs the Engine and swarmd. See hosts.sh.
import { mkdirSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { packagePath } from '../../../src/runtime/package.js';
import { attempt, run } from '../../support/commands.js';
import { eventually } from '../../support/wait.js';

const SCRIPT = fileURLToPath(new URL('hosts.sh', import.meta.url));
const NAME = `${process.env.LAB ?? 'starling-lab'}-hosts`;
/** Every host sees this checkout, read-only and at the same path. */
const CHECKOUT = realpathSync(packagePath('.'));
const ENVIRONMENT = ['DOCKER_HOST=unix:///run/starling.sock', 'SWARM_SOCKET=/var/lib/starling/swarmd.sock'];

const script = (...args) => run([SCRIPT, ...args], { env: { LAB: NAME, SHOW: CHECKOUT }, timeout: 200_000 });

export class DebianHost {
  constructor(number) {
    this.name = `h${number}`;
    this.ip = `192.0.2.${number}`;
    /** This folder has the same path on the host and outside it. */
    this.dir = join('/tmp', NAME, this.name);
  }

  /** The start of a command that runs on this host. */
  async enter() {
    const path = 'PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin';
    return ['nsenter', '-t', await script('pid', this.name), '-a', 'env', '-i', 'HOME=/root', path];
  }

  async exec(...command) {
    return run([...(await this.enter()), ...command]);
  }

  async tryExec(...command) {
    return attempt([...(await this.enter()), ...command]);
  }

  /** Runs a script in which `docker` and `swarmctl` reach swarmd. */
  shell = (text) => this.exec(...ENVIRONMENT, 'sh', '-ec', text);
  /** The docker client, straight at the Engine. */
  docker = (...args) => this.exec('docker', ...args);
  /** The docker client, through swarmd. */
  starling = (...args) => this.exec(...ENVIRONMENT, 'docker', ...args);
  tryStarling = (...args) => this.tryExec(...ENVIRONMENT, 'docker', ...args);
  ctl = (...args) => this.exec(...ENVIRONMENT, 'swarmctl', ...args);
  tryCtl = (...args) => this.tryExec(...ENVIRONMENT, 'swarmctl', ...args);
  log = (unit = 'starling') => this.exec('journalctl', '--no-pager', '--output', 'short-precise', '--unit', unit);

  /** The full IDs of the running containers, of one service if it is named. */
  async containers(service = '') {
    const label = `label=com.docker.swarm.service.name${service && `=${service}`}`;
    return (await this.docker('ps', '--quiet', '--no-trunc', '--filter', label)).split('\n').filter(Boolean).sort();
  }

  /** Runs this checkout's build under the units that we ship. `settings` are added to the config file. */
  async install(settings = {}) {
    await this.shell(`
      for name in swarmd swarmctl; do ln -sf ${CHECKOUT}/dist/cmd/$name.js /usr/local/bin/$name; done
      cd ${CHECKOUT}/examples/systemd
      mkdir -p /etc/starling
      node -p 'JSON.stringify({ ...require("./swarmd.json"), ...${JSON.stringify(settings)} })' >/etc/starling/swarmd.json
      cp *.service /etc/systemd/system/
      systemctl enable --quiet --now *.service`);
    await this.serving();
  }

  serving = () => eventually(() => this.starling('version'));

  /** Cuts the power. After `boot`, systemd starts swarmd again. */
  crash = () => script('crash', this.name);
  boot = () => script('boot', this.name);
  cut = () => script('cut', this.name);
  heal = () => script('heal', this.name);

  /** Shuts down in order, and resolves once the host is off. */
  async powerOff() {
    await this.tryExec('systemctl', 'poweroff');
    await eventually(
      async () => (await attempt([SCRIPT, 'pid', this.name], { env: { LAB: NAME } })).code !== 0,
      120_000,
    );
    await this.crash();
  }
}

export class DebianHosts {
  /** Boots h1 to hN with only Docker on them. Call `down` when done. */
  static async up(count) {
    if (process.getuid() !== 0) throw new Error('the lab needs root');
    await script('down');
    await script('up', String(count));
    return new DebianHosts(count);
  }

  constructor(count) {
    this.hosts = Array.from({ length: count }, (_, i) => new DebianHost(i + 1));
  }

  /** Installs swarmd on the first hosts, and resolves once all of them are ready. */
  async formCluster({ managers = this.hosts.length, workers = 0, settings = {} } = {}) {
    const members = this.hosts.slice(0, managers + workers);
    const [founder, ...others] = members;
    await Promise.all(members.map((host) => host.install(settings)));
    await founder.starling('swarm', 'init', '--advertise-addr', founder.ip);
    await Promise.all(
      others.map(async (host, i) => {
        const token = await founder.starling('swarm', 'join-token', '--quiet', i + 1 < managers ? 'manager' : 'worker');
        await host.starling('swarm', 'join', '--token', token, `${founder.ip}:2377`);
      }),
    );
    const statuses = () => founder.starling('node', 'ls', '--format', '{{.Status}}');
    await eventually(async () => (await statuses()).match(/Ready/g)?.length === members.length);
  }

  /** With LAB_LOGS set to a folder, the logs of the hosts that are on are kept there. */
  async down() {
    for (const host of process.env.LAB_LOGS ? this.hosts : []) {
      mkdirSync(process.env.LAB_LOGS, { recursive: true });
      const text = await host.exec('journalctl', '--no-pager', '--output', 'short-precise').catch(String);
      writeFileSync(join(process.env.LAB_LOGS, `${host.name}-journal.log`), text);
    }
    await script('down');
  }
}
