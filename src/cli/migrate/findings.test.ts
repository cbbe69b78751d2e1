import { expect, test } from 'vitest';
import { Node, NodeStatus_State, RaftMemberStatus_Reachability, Service, Task } from '../../api/swarmkit.js';
import { stepsFor } from './check.js';
import { findingsOf } from './findings.js';

const { REACHABLE, UNREACHABLE } = RaftMemberStatus_Reachability;

const node = (hostname, fields = {}, engineVersion = '20.10.24') =>
  Node.create({
    status: { state: NodeStatus_State.READY },
    description: { hostname, engine: { engineVersion } },
    ...fields,
  });

const service = (name, { labels = {}, container = {}, networks = [], ...fields } = {}) =>
  Service.create({
    spec: {
      annotations: { name, labels },
      task: { container: { image: 'a', ...container }, networks },
      replicated: {},
      ...fields,
    },
  });

const swarm = (fields) => ({
  swarm: {},
  nodes: [node('m1', { managerStatus: { leader: true, addr: '192.0.2.1:2377', reachability: REACHABLE } })],
  services: [service('plain')],
  tasks: [],
  configs: [],
  networks: [{ Id: 'i', Name: 'ingress', Driver: 'overlay', Ingress: true }],
  unreadable: [],
  ...fields,
});

const overlay = (fields = {}) => ({ Id: 'n', Name: 'back', Driver: 'overlay', ...fields });

test('a plain swarm has no findings', () => {
  expect(findingsOf(swarm())).toEqual([]);
});

test.each([
  [{ swarm: { RootRotationInProgress: true } }, 'blocker swarm: its root certificate'],
  [{ swarm: { JoinTokens: { Manager: 'SWMTKN-2-1-a-b' } } }, 'blocker swarm: it requires FIPS'],
  [{ nodes: [node('m2', { managerStatus: { reachability: UNREACHABLE } })] }, 'blocker node m2: this manager is out'],
  [{ nodes: [node('w', {}, '19.03.1')] }, 'warning swarm: it has nodes on Docker 19.03.1'],
  [{ networks: [overlay({ IPAM: { Driver: 'infoblox' } })] }, 'blocker network back: the plugin infoblox'],
  [{ networks: [overlay({ Options: { encrypted: '' } })] }, 'warning network back: it is encrypted'],
  [
    { networks: [overlay()], tasks: [Task.create({ networks: [{ network: { id: 'n' } }] })] },
    'warning network back: it has 1 plain container',
  ],
  [{ services: [service('a', { container: { oomScoreAdj: 5000 } })] }, 'warning service a: Starling would refuse'],
  [
    { services: [service('a', { labels: { 'starling.corn': '' } })] },
    'note service a: label "starling.corn" is unknown',
  ],
  [
    { services: [service('a', { container: { mounts: [{ type: 1, source: 'db', target: '/db' }] } })] },
    'note service a: its data',
  ],
  [
    { services: [service('a', { endpoint: { ports: [{ targetPort: 80 }] } })] },
    'note network ingress: published ports',
  ],
])('%j', (fields, expected) => {
  const found = findingsOf(swarm(fields)).map(({ level, subject, problem }) => `${level} ${subject}: ${problem}`);
  expect(found).toEqual([expect.stringContaining(expected)]);
});

test('the steps demote the leader last, move only networks in use, and quote names', () => {
  const base = swarm({
    networks: [overlay(), overlay({ Id: 'u', Name: 'unused' })],
    services: [service('a', { networks: [{ target: 'n' }] })],
  });
  const nodes = [...base.nodes, node('a;b', { managerStatus: { reachability: REACHABLE } })];
  const commands = stepsFor({ ...base, nodes }).flatMap((step) => step.commands);
  expect(commands.filter((command) => /demote|migrate/.test(command))).toEqual([
    "swarmctl node demote 'a;b'",
    'swarmctl node demote m1',
    'swarmctl migrate network back',
  ]);
});

test('what is done already is left out', () => {
  const ours = Node.create({
    id: 's1',
    status: { state: NodeStatus_State.READY },
    managerStatus: { reachability: REACHABLE },
    description: { hostname: 's1', engine: { labels: { 'starling.executor': 'docker' } } },
  });
  const base = swarm({
    networks: [overlay()],
    services: [service('a', { networks: [{ target: 'n' }] })],
    tasks: [Task.create({ serviceId: 'a', nodeId: 's1', networks: [{ network: { id: 'n' } }] })],
  });
  const halfway = { ...base, nodes: [...base.nodes, ours] };
  expect(findingsOf(halfway)).toEqual([]);
  expect(stepsFor(halfway).map(({ commands }) => commands[0])).toEqual([
    'swarmctl node demote m1',
    'swarmctl node drain NODE',
  ]);
  expect(stepsFor({ ...base, nodes: [ours] })).toEqual([]);
});
