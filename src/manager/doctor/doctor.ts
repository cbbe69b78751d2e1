// Examines the cluster: each node looks at itself, then sends datagrams to some others, which say what arrived.

import { type Binding, bind } from '../../api/calls.js';
import {
  DataPathLink,
  DoctorDefinition,
  type ExamineResponse,
  NodeExamination,
  type ProbeDatagram,
  type ProbeOrder,
} from '../../api/starling.js';
import { NodeStatus_State } from '../../api/swarmkit.js';
import { backupHealth } from '../../model/assess/backups.js';
import { kindOfNode } from '../../model/capabilities.js';
import { DEFAULT_VXLAN_PORT } from '../../model/defaults.js';
import { dataPathOf } from '../../model/networks.js';
import { clusterOf } from '../../model/view.js';
import { unlessAborted } from '../../runtime/signals.js';
import { sleep } from '../../runtime/waiting.js';
import type { Term } from '../../store/term.js';
import { type Answer, ProbeRelay } from './relay.js';

/** Every pair is tried up to nine nodes. Beyond that the cost must not grow with the square. */
const PEERS_PER_NODE = 8;
const NODES_AT_ONCE = 200;
const SMALL = 64;
/** Each is sent twice, and given time to arrive, so that one lost datagram is no finding. */
const COPIES = 2;
const TRAVEL_MS = 300;

interface Patient {
  readonly result: NodeExamination;
  readonly address: string;
}

interface Route {
  readonly from: Patient;
  readonly to: Patient;
  readonly mtu: number;
}

export function startDoctor(term: Term): Binding[] {
  const relay = new ProbeRelay(term.runtime);
  let running: Promise<ExamineResponse> | undefined;
  const examine = (): Promise<ExamineResponse> => {
    running ??= examineCluster(term, relay).finally(() => {
      running = undefined;
    });
    return unlessAborted(running, term.head.signal);
  };
  return [relay.binding, bind(DoctorDefinition, { examine })];
}

function routesAmong(patients: readonly Patient[]): Route[] {
  const peers = patients.filter(({ address, result }) => address && result.facts);
  const count = Math.min(PEERS_PER_NODE, peers.length - 1);
  return peers.flatMap((from, i) =>
    Array.from({ length: count }, (_, k): Route => {
      const to = peers[(i + 1 + Math.floor((k * (peers.length - 1)) / count)) % peers.length] as Patient;
      return { from, to, mtu: Math.min(from.result.facts?.mtu ?? 0, to.result.facts?.mtu ?? 0) };
    }),
  );
}

function grouped(routes: readonly Route[], end: 'from' | 'to'): Map<Patient, Route[]> {
  const groups = new Map<Patient, Route[]>();
  for (const route of routes) groups.set(route[end], [...(groups.get(route[end]) ?? []), route]);
  return groups;
}

async function examineCluster({ runtime, store, head, membership }: Term, relay: ProbeRelay): Promise<ExamineResponse> {
  await head.barrier();
  const dataPathPort = clusterOf(store.committed)?.VXLANUDPPort || DEFAULT_VXLAN_PORT;
  const managers = membership.members().map(({ address }) => address);
  const patients = store.committed
    .all('node')
    .filter((node) => node.status?.state === NodeStatus_State.READY && kindOfNode(node) === 'starling')
    .map(
      (node): Patient => ({
        result: NodeExamination.create({ nodeId: node.id }),
        address: dataPathOf(node)?.address ?? '',
      }),
    );

  async function askEach(
    orders: readonly (readonly [Patient, Partial<ProbeOrder>])[],
  ): Promise<Map<Patient, Answer | undefined>> {
    const answers = new Map<Patient, Answer | undefined>();
    const queue = orders.values();
    const work = async (): Promise<void> => {
      for (const [patient, order] of queue) {
        if (!head.signal.aborted)
          answers.set(patient, await relay.ask(patient.result.nodeId, { ...order, dataPathPort }));
      }
    };
    await Promise.all(Array.from({ length: NODES_AT_ONCE }, work));
    return answers;
  }

  const looks = await askEach(patients.map((each) => [each, { look: { managers, dataPathAddress: each.address } }]));
  for (const [{ result }, answer] of looks) {
    if (!answer) continue;
    // As in NTP: the node's own time at work is taken out, and the rest of the round trip is the error.
    const [out, back] = [answer.startedMs - answer.askedMs, answer.answeredMs - answer.finishedMs];
    Object.assign(result, {
      facts: answer.facts,
      clockOffsetMs: (out - back) / 2,
      clockErrorMs: Math.abs(out + back) / 2,
    });
  }

  const routes = routesAmong(patients);
  const datagramsOf = ({ from, to, mtu }: Route): ProbeDatagram[] =>
    (mtu > 0 ? [SMALL, mtu] : [SMALL]).flatMap((size) =>
      Array(COPIES).fill({ from: from.address, to: to.address, size, sourcePort: 0 }),
    );
  const sent = await askEach(
    [...grouped(routes, 'from')].map(([from, own]) => [from, { send: own.flatMap(datagramsOf) }]),
  );
  const along = ({ from, to }: Route, answer: Answer | undefined): ProbeDatagram[] =>
    answer?.datagrams.filter((each) => each.from === from.address && each.to === to.address).slice(0, 2 * COPIES) ?? [];
  if (routes.length > 0) await sleep(runtime.clock, TRAVEL_MS, head.signal);
  const expected = [...grouped(routes, 'to')].map(
    ([to, own]) => [to, { expect: own.flatMap((route) => along(route, sent.get(route.from))) }] as const,
  );
  const seen = await askEach(expected);

  for (const route of routes) {
    const [sender, receiver] = [sent.get(route.from), seen.get(route.to)];
    const sizes = along(route, receiver).map(({ size }) => size);
    route.from.result.links.push(
      DataPathLink.create({
        toNodeId: route.to.result.nodeId,
        smallArrived: sizes.includes(SMALL),
        largeArrived: sizes.includes(route.mtu),
        triedMtu: route.mtu,
        untested: !sender || !receiver ? 'a node stopped answering' : sender.error || receiver.error,
      }),
    );
  }
  return { nodes: patients.map(({ result }) => result), backups: backupHealth(store.committed, runtime.clock.now()) };
}
