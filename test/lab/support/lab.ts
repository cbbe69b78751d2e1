// Hosts in network namespaces, each with a real Docker Engine. See lab.sh.
import { cpSync, existsSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { attempt, run } from '../../support/commands.js';
import { Daemon, formCluster, leaderOf } from '../../support/daemon.js';

const SCRIPT = fileURLToPath(new URL('lab.sh', import.meta.url));
const NAME = process.env.LAB ?? 'starling-lab';

/** The Engine of this run, unless a file asks for another: `oldest`, `current` or `containerd`. See lab.sh. */
export const ENGINE = process.env.LAB_ENGINE || 'oldest';

const script = (...args) => run([SCRIPT, ...args], { env: { LAB: NAME } });

export class Host {
  #initPid;

  constructor(number) {
    this.name = `h${number}`;
    this.ip = `192.0.2.${number}`;
    this.dir = join('/tmp', NAME, this.name);
    /** The Engine's own socket, and the one on which swarmd serves the Engine API. */
    this.engineSocket = join(this.dir, 'docker.sock');
    this.starlingSocket = join(this.dir, 'starling.sock');
    this.swarmd = new Daemon({
      name: this.name,
      dir: this.dir,
      address: `${this.ip}:2377`,
      args: ['--listen-engine-api', `unix://${this.starlingSocket}`],
      // Linux shares the cores among sessions first. So swarmd has its own, as each Engine does, and as under systemd.
      wrapper: async () => [...(await this.enter()), 'setsid'],
    });
  }

  /** The start of a command that runs on this host. */
  async enter() {
    this.#initPid ??= await script('pid', this.name);
    return ['nsenter', '-t', this.#initPid, '-n', '-m', '-u', '-p', `--wd=${process.cwd()}`];
  }

  async exec(...command) {
    return run([...(await this.enter()), ...command]);
  }

  async tryExec(...command) {
    return attempt([...(await this.enter()), ...command]);
  }

  /** The docker client, straight at the Engine. */
  docker(...args) {
    return run(['docker', '-H', `unix://${this.engineSocket}`, ...args]);
  }

  /** The docker client, through swarmd. */
  starling(...args) {
    return run(['docker', '-H', `unix://${this.starlingSocket}`, ...args]);
  }

  tryStarling(...args) {
    return attempt(['docker', '-H', `unix://${this.starlingSocket}`, ...args]);
  }

  /** The full IDs of the running containers, of one service if it is named. */
  async containers(service = '') {
    const label = `label=com.docker.swarm.service.name${service && `=${service}`}`;
    return (await this.docker('ps', '--quiet', '--no-trunc', '--filter', label)).split('\n').filter(Boolean).sort();
  }

  /** Cuts the power. After `boot`, start swarmd again. */
  async crash() {
    await script('crash', this.name);
    await this.swarmd.exited;
    await this.swarmd.stop();
    this.#initPid = undefined;
  }

  boot = () => script('boot', this.name);
  cut = () => script('cut', this.name);
  heal = () => script('heal', this.name);
  stopEngine = (signal = 'TERM') => script('stop-engine', this.name, signal);
  startEngine = () => script('start-engine', this.name);
}

export class Lab {
  /** Boots h1 to hN, with no swarmd running yet. Call `down` when done. */
  static async up(count, { engine = ENGINE } = {}) {
    if (process.getuid() !== 0) throw new Error('the lab needs root');
    await script('down');
    await run([SCRIPT, 'up', String(count)], { env: { LAB: NAME, LAB_ENGINE: engine } });
    return new Lab(count);
  }

  constructor(count) {
    this.hosts = Array.from({ length: count }, (_, i) => new Host(i + 1));
  }

  /** Starts swarmd on the first hosts, and resolves once all of them are ready. */
  formCluster({ managers = this.hosts.length, workers = 0 } = {}) {
    return formCluster(
      this.hosts.slice(0, managers + workers).map(({ swarmd }) => swarmd),
      managers,
    );
  }

  async leader() {
    const leader = await leaderOf(this.hosts.map(({ swarmd }) => swarmd));
    return this.hosts.find(({ swarmd }) => swarmd === leader);
  }

  /** With LAB_LOGS set to a folder, the hosts' logs are kept there. */
  async down() {
    for (const host of process.env.LAB_LOGS ? this.hosts : []) {
      mkdirSync(process.env.LAB_LOGS, { recursive: true });
      for (const log of ['swarmd.log', 'dockerd.log'].filter((name) => existsSync(join(host.dir, name)))) {
        cpSync(join(host.dir, log), join(process.env.LAB_LOGS, `${host.name}-${log}`));
      }
    }
    await script('down');
    await Promise.all(this.hosts.map(({ swarmd }) => swarmd.exited?.then(() => swarmd.stop())));
  }
}
