// Managers of both kinds behind one interface. Each call goes to that manager's own socket.
import { ConfigSpec } from '../../../src/api/swarmkit.js';
import { httpApi } from '../../support/http.js';
import { eventually } from '../../support/wait.js';

const CALL = { timeoutMs: 20_000 };

export function ours(host) {
  const { swarmd } = host;
  return {
    host,
    kind: 'starling',
    join: (through, token) => swarmd.start('--join-addr', `${through.host.ip}:2377`, '--join-token', token),
    async create(name, data) {
      const spec = ConfigSpec.create({ annotations: { name }, data });
      return (await swarmd.control.createConfig({ spec }, CALL)).config.id;
    },
    async list() {
      const { configs } = await swarmd.control.listConfigs({}, CALL);
      return configs.map(({ id, spec, meta }) => `${id} ${spec.annotations.name} ${meta.version.index}`).sort();
    },
    stop: (signal = 'KILL') => swarmd.stop(`SIG${signal}`),
    start: () => swarmd.start(),
    async secede() {
      await swarmd.stop('SIGKILL');
      await swarmd.start('--force-new-cluster');
    },
  };
}

export function stock(host) {
  async function api(method, path, body = undefined) {
    const { status, json } = await httpApi(host.engineSocket).send(method, path, body);
    if (status >= 300) throw new Error(json.message);
    return json;
  }
  return {
    host,
    kind: 'stock',
    join: (through, token) => host.docker('swarm', 'join', '--token', token, `${through.host.ip}:2377`),
    create: async (name, data) =>
      (await api('POST', '/configs/create', { Name: name, Data: data.toString('base64') })).ID,
    list: async () =>
      (await api('GET', '/configs')).map(({ ID, Spec, Version }) => `${ID} ${Spec.Name} ${Version.Index}`).sort(),
    stop: (signal = 'KILL') => host.stopEngine(signal),
    start: () => host.startEngine(),
    async secede() {
      const init = () => host.docker('swarm', 'init', '--force-new-cluster', '--advertise-addr', host.ip);
      await init().catch(async (error) => {
        if (!error.message.includes('context deadline exceeded')) throw error;
        // Docker gives its manager 15 s to stop, which connections to a lost peer can outlast. A new Engine has none.
        await host.stopEngine('KILL');
        await host.startEngine();
        await init();
      });
    },
  };
}

/** Waits until the leader reaches all of these managers, and gives it. */
export function leaderOfAll(managers) {
  const { swarmd } = managers.find(({ kind }) => kind === 'starling').host;
  return eventually(async () => {
    const { nodes } = await swarmd.control.listNodes({}, { timeoutMs: 2000 });
    const reachable = nodes.map((node) => node.managerStatus).filter((status) => status?.reachability === 2);
    const { addr } = reachable.find(({ leader }) => leader);
    return reachable.length === managers.length && managers.find(({ host }) => addr === `${host.ip}:2377`);
  });
}

export class Writes {
  acknowledged = [];
  #made = 0;

  async through(manager, data = Buffer.from('x')) {
    this.acknowledged.push(await manager.create(`write-${this.#made++}`, data));
    return true;
  }

  /**
   * What each of four managers holds by itself, which ends the cluster. Reads go to the leader, so each must lead a
   * cluster of its own to show it.
   */
  async heldByEach(managers) {
    const [first, second] = managers.filter(({ kind }) => kind === 'starling');
    const writer = managers.find(({ kind }) => kind === 'stock');
    for (const away of [first, second]) {
      await away.stop('TERM');
      // With one away the other three must all take a write. The second tells them that the first is committed.
      for (let i = 0; i < 2; i++) await eventually(() => writer.create(`padding-${this.#made++}`, Buffer.from('x')));
      if (away === first) await away.start().then(() => leaderOfAll(managers));
    }
    await Promise.all(managers.map(({ host }) => host.cut()));
    const secede = async (manager) => {
      await manager.secede();
      return (await eventually(manager.list)).filter((line) => !line.includes(' padding-'));
    };
    return Promise.all(managers.map(secede));
  }

  missingFrom(objects) {
    const present = new Set(objects.map((line) => line.split(' ')[0]));
    return this.acknowledged.filter((id) => !present.has(id));
  }
}
