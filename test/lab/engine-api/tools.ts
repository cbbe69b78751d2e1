// What Portainer, Swarmpit, CapRover and Traefik ask of the Docker socket, in their order and their spelling, and the
// fields that they then read. The stack of fixtures/proxy.yml runs as `edge`, on one manager and one worker.
import { beforeAll, expect, test } from 'vitest';
import { filters } from '../../support/http.js';
import { eventually } from '../../support/wait.js';

const filtered = (path, values) => `${path}?${filters(values)}`;
const base64 = (text) => Buffer.from(text).toString('base64');
const SLEEPER = { Image: 'busybox', Args: ['sh', '-c', 'echo up; exec sleep 1d'], StopGracePeriod: 1e8 };

export function toolSequences(connect) {
  let apis;
  let api;
  beforeAll(async () => {
    apis = await connect();
    api = apis.manager;
  });

  const tasksOf = (service) => api.get(filtered('/tasks', { service: [service], 'desired-state': ['running'] }));
  const runningTask = (service, wanted = (_) => true) =>
    eventually(
      async () => (await tasksOf(service)).find((task) => task.Status.State === 'running' && wanted(task)),
      20_000,
    );

  async function change(kind, id, edit, query = '') {
    const { Spec, Version } = await api.get(`/${kind}/${id}${query}`);
    edit(Spec);
    return api.post(`/${kind}/${id}/update?version=${Version.Index}`, Spec);
  }

  test.each(['manager', 'worker'])(
    "Portainer's agent, which finds its role, its address and its peers, on a %s",
    async (role) => {
      const [own, container] = [apis[role], apis.agents[role]];
      const { Name, Swarm } = await own.get('/info');
      expect(Swarm).toMatchObject({ NodeID: expect.stringMatching(/^\w{25}$/), ControlAvailable: role === 'manager' });
      if (role === 'manager') expect((await own.get(`/nodes/${Swarm.NodeID}`)).ManagerStatus.Leader).toBe(true);
      expect((await api.get(`/nodes/${Swarm.NodeID}`)).Description.Hostname).toBe(Name);

      const { Config, NetworkSettings } = await own.get(`/containers/${container.slice(0, 12)}/json`);
      expect(Config.Labels['com.docker.swarm.service.name']).toBe('edge_agent');
      const seen = {};
      for (const [name, { NetworkID, IPAddress }] of Object.entries<any>(NetworkSettings.Networks)) {
        const { Scope, Driver, Ingress, Labels } = await own.get(`/networks/${NetworkID}`);
        expect(Object.keys(Labels ?? {}).filter((label) => label.startsWith('starling.'))).toEqual([]);
        if (Scope === 'swarm') seen[name] = { Driver, Ingress, IPAddress };
      }
      const task = await api.get(`/tasks/${Config.Labels['com.docker.swarm.task.id']}`);
      const { Addresses } = task.NetworksAttachments.find(({ Network }) => Network.Spec.Name === 'edge_default');
      expect(seen.edge_default).toEqual({ Driver: 'overlay', Ingress: false, IPAddress: Addresses[0].split('/')[0] });
      expect(Object.keys(seen).filter((name) => !seen[name].Ingress)).toEqual(['edge_default']);

      // The snapshot, which the server merges from every node.
      expect(await own.get('/networks')).toContainEqual(expect.objectContaining({ Name: 'ingress', Ingress: true }));
      expect((await own.get('/containers/json?all=1')).map(({ Id }) => Id)).toContain(container);
      expect((await own.get('/images/json')).flatMap(({ RepoTags }) => RepoTags)).toContain('busybox:latest');
      expect(await own.get('/volumes')).toHaveProperty('Volumes');
    },
  );

  test("Portainer's server, which takes a snapshot, lists a stack and forces an update", async () => {
    expect((await api.get('/swarm')).ID).toBe((await api.get('/info')).Swarm.Cluster.ID);
    for (const { Description } of await api.get('/nodes')) {
      expect(Description.Resources.NanoCPUs).toBeGreaterThan(0);
      expect(Description.Resources.MemoryBytes).toBeGreaterThan(0);
    }
    const ofStack = { label: ['com.docker.stack.namespace=edge'] };
    expect(await api.get(filtered('/services', ofStack))).toHaveLength(3);
    expect((await api.get(filtered('/tasks', ofStack))).length).toBeGreaterThanOrEqual(4);

    const before = await runningTask('edge_site');
    const forced = await change(
      'services',
      before.ServiceID,
      (spec) => spec.TaskTemplate.ForceUpdate++,
      '?insertDefaults=true',
    );
    expect(forced.Warnings).toBeNull();
    const after = await runningTask('edge_site', ({ ID }) => ID !== before.ID);
    expect(after.Status.ContainerStatus.ContainerID).toMatch(/^[0-9a-f]{64}$/);
  });

  test('Traefik, which joins services, networks, tasks and nodes', async () => {
    const networks = await api.get(filtered('/networks', { scope: { swarm: true } }));
    const { ID, Endpoint, Spec } = (await api.get('/services')).find((each) => each.Spec.Name === 'edge_site');
    expect(Spec.EndpointSpec.Mode).toBe('vip');
    const network = networks.find(({ Id }) => Id === Endpoint.VirtualIPs[0].NetworkID);
    expect(network.Name).toBe('edge_default');
    const [task] = await api.get(filtered('/tasks', { service: { [ID]: true }, 'desired-state': { running: true } }));
    expect(task.NetworksAttachments[0].Network.ID).toBe(network.Id);
    expect((await api.get(`/nodes/${task.NodeID}`)).Status.Addr).toMatch(/^192\.0\.2\.[12]$/);
  });

  test('Swarmpit, which sends null for all that a form leaves empty', async () => {
    const config = await api.post('/configs/create', { Name: 'pit', Data: base64('x') });
    const File = { GID: '0', Mode: 292, Name: 'pit', UID: '0' };
    const nothing = { NanoCPUs: null, MemoryBytes: null };
    const rollout = { Parallelism: 1, Delay: 0, Order: 'stop-first', FailureAction: 'pause' };
    const { ID, Warnings } = await api.post('/services/create', {
      Name: 'pit',
      Labels: { 'swarmpit.service.deployment.autoredeploy': 'false' },
      TaskTemplate: {
        ContainerSpec: {
          ...SLEEPER,
          ...{ Command: null, Hostname: null, Isolation: null, TTY: null, Healthcheck: null, Sysctls: {}, Hosts: [] },
          Mounts: [{ ReadOnly: false, Source: '/etc', Target: '/host', Type: 'bind', VolumeOptions: null }],
          Configs: [{ ConfigName: 'pit', ConfigID: config.ID, File }],
        },
        LogDriver: { Name: 'json-file', Options: {} },
        Resources: { Limits: nothing, Reservations: nothing },
        RestartPolicy: { Condition: 'any', Delay: 5e9, Window: null, MaxAttempts: 0 },
        Placement: { Constraints: [] },
        Networks: [{ Target: 'edge_default', Aliases: null }],
      },
      Mode: { Replicated: { Replicas: 1 } },
      UpdateConfig: rollout,
      RollbackConfig: rollout,
      EndpointSpec: { Ports: [] },
    });
    expect(Warnings).toBeNull();
    const { NodeID, ID: taskId } = await runningTask(ID);
    const onNode = await api.get(filtered('/tasks', { node: [NodeID], 'desired-state': ['running'] }));
    expect(onNode.map((task) => task.ID)).toContain(taskId);
    const logs = await api.send('GET', `/services/${ID}/logs?details=true&stdout=true&stderr=true&timestamps=true`);
    expect(logs.text).toMatch(new RegExp(`Z com\\.docker\\.swarm\\.node\\.id=${NodeID},\\S+task\\.id=${taskId} up`));
    await change('nodes', NodeID, (spec) => Object.assign(spec, { Name: null, Labels: { pit: 'yes' } }));
    expect((await api.get(`/nodes/${NodeID}`)).Spec.Labels).toEqual({ pit: 'yes' });
    await api.delete(`/services/${ID}`);
  });

  test('CapRover, which pins a service to its node and then adds a network and a secret', async () => {
    const { NodeID } = (await api.get('/info')).Swarm;
    expect((await api.get('/swarm')).JoinTokens.Worker).toMatch(/^SWMTKN-1-/);
    expect((await api.send('GET', '/networks/captain')).status).toBe(404);
    await api.post('/networks/create', { Name: 'captain', CheckDuplicate: true, Driver: 'overlay', Attachable: true });
    await api.post('/services/create', {
      name: 'srv-captain--app',
      TaskTemplate: {
        ContainerSpec: {
          ...SLEEPER,
          Mounts: [{ Source: '/etc', Target: '/host', Type: 'bind', Consistency: 'default' }],
        },
        Placement: { Constraints: [`node.id == ${NodeID}`] },
        LogDriver: { Name: 'json-file', Options: { 'max-size': '512m' } },
      },
      EndpointSpec: { Ports: ['tcp', 'udp'].map((Protocol) => ({ Protocol, TargetPort: 80, PublishedPort: 8100 })) },
    });
    await api.post('/secrets/create', { Name: 'captain-salt', Labels: {}, Data: base64('salt') });
    const secret = (await api.get('/secrets?name=captain-salt')).find(({ Spec }) => Spec.Name === 'captain-salt');
    const { Id } = await api.get('/networks/captain');
    await runningTask('srv-captain--app');
    await change('services', 'srv-captain--app', (spec) => {
      const File = { Name: 'captain-salt', UID: '0', GID: '0', Mode: 292 };
      spec.TaskTemplate.ContainerSpec.Secrets = [{ File, SecretID: secret.ID, SecretName: 'captain-salt' }];
      spec.TaskTemplate.Networks = [{ Target: Id }];
      Object.assign(spec, { version: 1, authconfig: {}, UpdateConfig: { Order: 'start-first' } });
    });
    const task = await runningTask('srv-captain--app', ({ Spec }) => Spec.ContainerSpec.Secrets);
    expect(task.NodeID).toBe(NodeID);
    const container = await api.get(`/containers/${task.Status.ContainerStatus.ContainerID}/json`);
    expect(container.NetworkSettings.Networks.captain.NetworkID).toBe(Id);
    const logs = await api.send('GET', '/services/srv-captain--app/logs?tail=500&follow=false&stdout=true&stderr=true');
    expect(logs.text).toContain('up\n');
    await api.delete('/services/srv-captain--app');
  });
}
