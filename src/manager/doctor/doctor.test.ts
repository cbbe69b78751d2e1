import { expect, test } from 'vitest';
import { controlPlane } from '../../../test/support/control.js';
import { answerProbes } from '../../agent/doctor/probes.js';
import { DoctorDefinition } from '../../api/starling.js';
import { Node, NodeStatus_State } from '../../api/swarmkit.js';
import { capabilityLabels } from '../../model/capabilities.js';
import { DATA_PATH_LABELS } from '../../model/networks.js';
import { localChannel } from '../../rpc/local.js';
import { childController } from '../../runtime/signals.js';
import { startDoctor } from './doctor.js';

/** Nodes 1 to `count` on a network that delivers the datagrams that `passes` lets through. */
async function examine(count, { passes = () => true, skew = {}, silent = [] } = {}) {
  let bindings;
  const plane = await controlPlane({ parts: [(term) => (bindings = startDoctor(term))] });
  const channelOf = (nodeId) => localChannel(plane.clock, bindings, { identity: { nodeId }, address: '' });
  const life = childController();
  const delivered = new Set();
  let ports = 0;
  for (let i = 1; i <= count; i++) {
    const id = `n${i}`;
    const labels = { ...capabilityLabels({ executor: 'docker' }), [DATA_PATH_LABELS.address]: `10.0.0.${i}` };
    const node = Node.create({ id, status: { state: NodeStatus_State.READY }, description: { engine: { labels } } });
    await plane.write((tx) => tx.create('node', node));
    if (silent.includes(id)) continue;
    const machine = {
      disks: async () => [],
      tryToConnect: async () => '',
      interfaceWith: async () => ({ interfaceName: 'eth0', mtu: 1500 }),
      async send(datagram) {
        if (passes(datagram)) delivered.add(ports + 1);
        return ++ports;
      },
      arrived: async (expected) => expected.filter(({ sourcePort }) => delivered.has(sourcePort)),
    };
    const clock = { now: () => plane.clock.now() + (skew[id] ?? 0) };
    answerProbes(clock, machine)({ channel: channelOf(id), signal: life.signal }).catch(() => {});
  }
  const { nodes } = await plane.clock.run(channelOf('leader').client(DoctorDefinition).examine({}));
  life.abort();
  const links = nodes.flatMap(({ nodeId, links }) =>
    links.map((link) => ({ ...link, path: `${nodeId}>${link.toNodeId}` })),
  );
  return { nodes: Object.fromEntries(nodes.map((node) => [node.nodeId, node])), links };
}

const paths = (links) => links.map(({ path }) => path).sort();

test('it finds the one blocked direction, the one small MTU and the one wrong clock', async () => {
  const passes = ({ from, to, size }) =>
    !(from === '10.0.0.1' && to === '10.0.0.2') && !(to === '10.0.0.3' && size > 1400);
  const { nodes, links } = await examine(3, { passes, skew: { n2: -5000 } });
  expect(links).toHaveLength(6);
  expect(paths(links.filter((link) => !link.smallArrived))).toEqual(['n1>n2']);
  expect(paths(links.filter((link) => link.smallArrived && !link.largeArrived))).toEqual(['n1>n3', 'n2>n3']);
  expect([nodes.n1.clockOffsetMs, nodes.n2.clockOffsetMs].map(Math.round)).toEqual([0, -5000]);
});

test('a node that does not answer is left out of the paths', async () => {
  const { nodes, links } = await examine(3, { silent: ['n3'] });
  expect(nodes.n3.facts).toBeUndefined();
  expect(paths(links.filter((link) => link.largeArrived))).toEqual(['n1>n2', 'n2>n1']);
});

test('in a large cluster each node sends to eight others, and hears from eight', async () => {
  const { links } = await examine(30);
  expect(new Set(paths(links)).size).toBe(30 * 8);
  expect(links.filter(({ toNodeId }) => toNodeId === 'n7')).toHaveLength(8);
});
