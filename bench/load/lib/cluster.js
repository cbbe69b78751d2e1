// One run's view of the cluster: its manager identity, its agents, and what it must remove afterwards.
import { randomBytes } from 'node:crypto';
import { Agent } from './agent.js';
import { Connection } from './connection.js';
import { fetchRoot, join, newKey } from './join.js';
import { now, pool, range, retry, sleep, tally, until } from './util.js';

const JOINS_AT_ONCE = 32;

export class Cluster {
  /** Prefixes the name of everything this run creates. */
  name = `load-${randomBytes(4).toString('hex')}`;
  /** Every failure that the run survived, counted by message. */
  errors = {};
  sessionDrops = 0;
  statusCalls = 0;
  onAssigned = () => {};
  #options;
  #agents = [];
  #nodeIds = [];

  constructor(options, signal) {
    this.#options = options;
    this.signal = signal;
  }

  async connect() {
    const { addrs, bare, managerToken: token } = this.#options;
    const { signal } = this;
    const key = await newKey();
    this.identity = await retry(2 * addrs.length, signal, async (attempt) => {
      if (bare) return {};
      const addr = addrs[(attempt - 1) % addrs.length];
      // Drained, so that no global service gives this node a task.
      return join({
        addr,
        stranger: { ca: await fetchRoot(addr, token) },
        token,
        ...key,
        availability: 'DRAIN',
        signal,
      });
    });
    this.managers = addrs.map((addr) => new Connection(addr, this.identity));
    await this.findLeader();
  }

  /** Stock followers refuse remote Control writes, so the leader must be among the given addresses. */
  async findLeader(signal = this.signal) {
    this.leader = await retry(60, signal, () =>
      Promise.any(
        this.managers.map(async (manager) => {
          const { nodes } = await manager.call('Control/ListNodes', { filters: { roles: ['MANAGER'] } }, 5000);
          if (!nodes.some(({ manager_status: s }) => s?.leader && s.addr === manager.addr))
            throw new Error('not the leader');
          return manager;
        }),
      ).catch(() => {
        throw new Error('none of the given addresses is advertised by a leader');
      }),
    );
  }

  control(method, request, timeoutMs) {
    return this.leader.call(`Control/${method}`, request, timeoutMs);
  }

  /** Resolves to the milliseconds from the first join until every agent has a session. Making keys is not timed. */
  async startAgents(count) {
    const { addrs, bare, workerToken: token } = this.#options;
    const { signal } = this;
    if (!token && !bare) throw new Error('this scenario needs --worker-token');
    const keys = await pool(range(count), 4, signal, newKey);
    const stranger = { ca: this.identity.ca };
    const start = now();
    await pool(range(count), JOINS_AT_ONCE, signal, async (index) => {
      const addr = addrs[index % addrs.length];
      const identity = bare ? {} : await join({ addr, stranger, token, ...keys[index], signal });
      const agent = new Agent({
        addrs,
        index,
        identity,
        description: {
          hostname: `${this.name}-${index}`,
          platform: { architecture: 'x86_64', os: 'linux' },
          resources: { nano_cpus: 64e9, memory_bytes: 2 ** 38 },
          engine: { engine_version: 'simulated', labels: { load: this.name } },
        },
        onTask: (task) => this.onAssigned(task),
        onReport: () => this.statusCalls++,
        onDrop: (error) => {
          this.sessionDrops++;
          tally(this.errors, error);
        },
      });
      this.#nodeIds.push(identity.id);
      this.#agents.push(agent);
      agent.run(signal);
    });
    await until(signal, () => this.#agents.every((agent) => agent.connected));
    return now() - start;
  }

  /** The agents leave one by one, and all return at once. Resolves to the milliseconds that their return takes. */
  async reconnectAgents() {
    let comeBack;
    const back = new Promise((resolve) => {
      comeBack = resolve;
    });
    for (const agent of this.#agents) {
      agent.leaveUntil(back);
      await sleep(1);
    }
    const start = now();
    comeBack();
    await until(this.signal, () => this.#agents.every((agent) => agent.connected));
    return now() - start;
  }

  serviceSpec(suffix, replicas, image = 'busybox:latest') {
    return {
      annotations: { name: `${this.name}-${suffix}` },
      task: { container: { image }, placement: { constraints: [`engine.labels.load==${this.name}`] } },
      replicated: { replicas },
    };
  }

  configSpec(suffix) {
    return { annotations: { name: `${this.name}-${suffix}` }, data: Buffer.alloc(100, 'x') };
  }

  /** The request that lists this run's services or configs. */
  get own() {
    return { filters: { name_prefixes: [this.name] } };
  }

  async cleanUp(signal) {
    if (!this.managers) return;
    await this.findLeader(signal);
    const each = (items, work) => pool(items, 8, signal, work);
    const { services } = await this.control('ListServices', this.own);
    await each(services, ({ id }) => this.control('RemoveService', { service_id: id }));
    const { configs } = await this.control('ListConfigs', this.own);
    await each(configs, ({ id }) => this.control('RemoveConfig', { config_id: id }));
    for (const agent of this.#agents) agent.stop();
    await each(this.#nodeIds, (id) => this.control('RemoveNode', { node_id: id, force: true }));
    await this.control('RemoveNode', { node_id: this.identity.id, force: true });
  }
}
