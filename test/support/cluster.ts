// Real swarmd processes on loopback, with the process executor. They need neither root nor Docker.
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { killProcessTasks } from '../../src/agent/executors/process/executor.js';
import { Daemon, formCluster, leaderOf } from './daemon.js';

/** Below the kernel's ephemeral range, so that no outgoing connection takes the port of a stopped daemon. */
const [FIRST_PORT, PORTS, PORTS_PER_PROCESS] = [10_000, 20_000, 50];
let nextPort = process.pid * PORTS_PER_PROCESS;

export async function freePort() {
  for (;;) {
    const port = FIRST_PORT + (nextPort++ % PORTS);
    const server = createServer();
    const free = await new Promise((resolve) => {
      server.once('error', () => resolve(false)).listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
    });
    if (free) return port;
  }
}

export class LoopbackCluster {
  dir = mkdtempSync(join(tmpdir(), 'starling-'));
  /** Named n1, n2 and so on, in order. */
  nodes = [];

  /** A daemon that is not started yet. */
  async add(...args) {
    const address = `127.0.0.1:${await freePort()}`;
    const name = `n${this.nodes.length + 1}`;
    const own = ['--executor', 'process', '--hostname', name];
    const daemon = new Daemon({ name, dir: join(this.dir, name), address, args: [...own, ...args] });
    this.nodes.push(daemon);
    return daemon;
  }

  leader() {
    return leaderOf(this.nodes);
  }

  async destroy() {
    await Promise.all(this.nodes.map((node) => node.stop('SIGKILL')));
    // Tasks outlive their swarmd by design.
    await Promise.all(this.nodes.map(({ stateDir }) => killProcessTasks(join(stateDir, 'agent', 'processes'))));
    if (process.env.TEST_LOG) console.log(`kept ${this.dir}`);
    else rmSync(this.dir, { recursive: true, force: true, maxRetries: 5 });
  }
}

/** Resolves once every node is ready. Call `destroy` when done. */
export async function startCluster({ managers = 1, workers = 0, args = [] } = {}) {
  const cluster = new LoopbackCluster();
  try {
    for (let i = 0; i < managers + workers; i++) await cluster.add(...args);
    await formCluster(cluster.nodes, managers);
    return cluster;
  } catch (error) {
    await cluster.destroy();
    throw error;
  }
}
