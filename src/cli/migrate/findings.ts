// What stands in the way of moving a stock swarm, and what would be different afterwards.

import { messageOf } from '../../api/errors.js';
import { labelsOf, nameOf, own } from '../../api/objects.js';
import {
  Mount_Type,
  type Node,
  NodeStatus_State,
  RaftMemberStatus_Reachability,
  type Service,
  UpdateStatus_UpdateState as Update,
} from '../../api/swarmkit.js';
import { kindOfNode } from '../../model/capabilities.js';
import { checkServiceLabels, SERVICE_LABELS } from '../../model/labels.js';
import { needsIngress, networksOf, OVERLAY } from '../../model/networks.js';
import { checkServiceSpec } from '../../model/spec/service.js';
import { warningsOf } from '../../model/spec/warnings.js';
import { isGlobal } from '../../model/tasks.js';
import { checkPayloadTemplate } from '../../model/template/check.js';
import { displayName } from '../lookup.js';
import { plural } from '../output/units.js';
import type { DockerNetwork, Survey } from './survey.js';

export interface Finding {
  /** A blocker must be mended before any manager joins. A warning does not carry over as it is. */
  readonly level: 'blocker' | 'warning' | 'note';
  readonly subject: string;
  readonly problem: string;
  readonly advice: string;
}

type Found = readonly [level: Finding['level'], problem: string, advice: string];

const about = (subject: string, found: Iterable<Found>): Finding[] =>
  [...found].map(([level, problem, advice]) => ({ level, subject, problem, advice }));

const TRIED_VERSION = '20.10';

const isStock = (node: Node): boolean => kindOfNode(node) === 'docker';

function refusal(check: () => unknown): string | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    return messageOf(error);
  }
}

function* ofSwarm({ swarm, nodes }: Survey): Generator<Found> {
  if (swarm.JoinTokens?.Manager?.startsWith('SWMTKN-2-1-'))
    yield ['blocker', 'it requires FIPS mode, which Starling does not have', 'stay on Docker'];
  if (swarm.RootRotationInProgress)
    yield ['blocker', 'its root certificate is being rotated', 'wait until `docker swarm ca` ends'];
  if (swarm.Spec?.EncryptionConfig?.AutoLockManagers) {
    yield ['note', 'its managers are auto-locked', 'the same key unlocks the new ones, with `swarmctl cluster unlock`'];
  }
  for (const { URL } of swarm.Spec?.CAConfig?.ExternalCAs ?? [])
    yield ['note', `the CA at ${URL} signs its certificates`, 'let the new managers reach it'];
  const versions = new Set(
    nodes
      .filter(isStock)
      .map(({ description }) => description?.engine?.engineVersion ?? '')
      .filter(Boolean),
  );
  for (const version of [...versions].filter((each) => !each.startsWith(`${TRIED_VERSION}.`)).sort()) {
    const older = Number.parseInt(version, 10) < Number.parseInt(TRIED_VERSION, 10);
    const problem = `it has nodes on Docker ${version}, and Starling is tested beside ${TRIED_VERSION}`;
    yield ['warning', problem, older ? 'upgrade them first' : 'try the move on a copy of the swarm first'];
  }
}

function* ofNode({ managerStatus, status, description }: Node): Generator<Found> {
  if (managerStatus && managerStatus.reachability !== RaftMemberStatus_Reachability.REACHABLE) {
    yield [
      'blocker',
      'this manager is out of reach, so a change of managers could lose the quorum',
      'start it, or demote and remove it',
    ];
  } else if (status?.state !== NodeStatus_State.READY) {
    yield [
      'warning',
      'it is down, and will only look for the managers that it knew',
      'start it before the last stock manager is demoted, or remove it',
    ];
  }
  const os = description?.platform?.os;
  if (os && os !== 'linux')
    yield ['warning', `it runs ${os}, and swarmd runs containers on Linux`, 'keep it as a stock worker'];
}

function* ofService(service: Service, { services, networks, nodes }: Survey): Generator<Found> {
  const { spec, updateStatus } = service;
  const find = (name: string): Service | undefined =>
    services.find((each) => nameOf(each).toLowerCase() === name.toLowerCase());
  const refused = refusal(() => checkServiceLabels(checkServiceSpec(spec), find));
  if (refused)
    yield ['warning', `Starling would refuse an update of it: ${refused}`, 'correct that now, or in its next update'];
  else for (const warning of warningsOf(spec)) yield ['note', warning, 'correct that in its next update'];
  const labels = SERVICE_LABELS.filter((label) => own(labelsOf(service), label) !== undefined);
  if (labels.length > 0 && nodes.some((node) => node.managerStatus?.leader && isStock(node)))
    yield ['note', `Docker ignores ${labels.join(', ')}`, 'it takes effect once a Starling manager leads'];
  if (updateStatus?.state === Update.UPDATING || updateStatus?.state === Update.ROLLBACK_STARTED) {
    yield ['note', 'it is being updated', 'let that finish, so that no restart is mistaken for an effect of the move'];
  }
  const onOverlay = networksOf(spec).some(({ target }) =>
    networks.some(({ Id, Driver }) => Id === target && Driver === OVERLAY),
  );
  if (isGlobal(spec) && (onOverlay || needsIngress(spec))) {
    yield [
      'warning',
      'it is global and on an overlay network, so it runs on one kind of node only',
      'expect no task of it on the other kind until every node is moved',
    ];
  }
  const mounts = spec?.task?.container?.mounts ?? [];
  const kept = mounts.filter(({ type, source, readonly, volumeOptions }) => {
    const driver = volumeOptions?.driverConfig;
    const remote = (driver?.name || 'local') !== 'local' || own(driver?.options, 'type') !== undefined;
    return (
      source &&
      !readonly &&
      (type === Mount_Type.BIND ? !source.endsWith('.sock') : type === Mount_Type.VOLUME && !remote)
    );
  });
  if (kept.length > 0) {
    yield [
      'note',
      `its data stays on its hosts (${kept.map(({ source }) => source).join(', ')})`,
      'convert those hosts in place, and keep it there with a constraint',
    ];
  }
}

export function usersOf(network: DockerNetwork, services: readonly Service[]): Service[] {
  return services.filter(({ spec }) =>
    network.Ingress ? needsIngress(spec) : networksOf(spec).some(({ target }) => target === network.Id),
  );
}

/** Whether the network's tasks are on Starling's nodes already. */
export function hasMoved(network: DockerNetwork, { nodes, tasks }: Survey): boolean {
  const ours = new Set(nodes.filter((node) => !isStock(node)).map(({ id }) => id));
  return tasks.some((task) => ours.has(task.nodeId) && task.networks.some((each) => each.network?.id === network.Id));
}

function* ofNetwork(network: DockerNetwork, survey: Survey): Generator<Found> {
  const { services, tasks } = survey;
  if (hasMoved(network, survey)) return;
  const ipam = network.IPAM?.Driver || 'default';
  if (!['default', 'null'].includes(ipam)) {
    yield [
      'blocker',
      `the plugin ${ipam} hands out its addresses, and Starling's managers call no IPAM plugins`,
      'move its services to a network with the default IPAM driver',
    ];
  }
  if (network.Driver !== OVERLAY) {
    if (['bridge', 'host', 'macvlan', 'ipvlan'].includes(network.Driver)) return;
    yield [
      'warning',
      `Starling treats the driver ${network.Driver} as local to each node, and allocates nothing for it`,
      'if it spans hosts, move its services to an overlay network',
    ];
    return;
  }
  if (own(network.Options ?? {}, 'encrypted') !== undefined) {
    yield [
      'warning',
      "it is encrypted with IPsec, which Starling's nodes do not use",
      'install wireguard-tools on them, and wireguard-go where the kernel has no WireGuard',
    ];
  }
  const users = usersOf(network, services).map(nameOf).sort();
  if (users.length > 0) {
    const what = network.Ingress
      ? 'published ports answer on one kind of node only'
      : 'its traffic does not cross between the two kinds of node';
    yield [
      'note',
      `${what} (${users.join(', ')})`,
      `they stay on stock nodes until \`swarmctl migrate network ${network.Name}\` restarts them on Starling's`,
    ];
  }
  const attached = tasks.filter(
    (task) => !task.serviceId && task.networks.some((each) => each.network?.id === network.Id),
  );
  if (attached.length > 0) {
    yield [
      'warning',
      `it has ${plural(attached.length, 'plain container')}, which no move takes along`,
      'start them again on a Starling node once the network has moved',
    ];
  }
}

const LEVELS: readonly Finding['level'][] = ['blocker', 'warning', 'note'];

export function findingsOf(survey: Survey): Finding[] {
  if (!survey.nodes.some(isStock)) return [];
  const found = [
    ...about('swarm', ofSwarm(survey)),
    ...survey.unreadable.flatMap(([subject, reason]) =>
      about(subject, [['blocker', `Starling cannot read it: ${reason}`, 'change or remove it']]),
    ),
    ...survey.nodes.flatMap((node) => about(`node ${displayName(node) || node.id}`, ofNode(node))),
    ...survey.services.flatMap((service) => about(`service ${nameOf(service)}`, ofService(service, survey))),
    ...survey.networks.flatMap((network) => about(`network ${network.Name}`, ofNetwork(network, survey))),
    ...survey.configs.flatMap((config) => {
      const refused = refusal(() => config.spec && checkPayloadTemplate(config.spec));
      return about(
        `config ${nameOf(config)}`,
        refused
          ? [['warning', `Starling's nodes cannot expand it: ${refused}`, 'rewrite it before its tasks move']]
          : [],
      );
    }),
  ];
  return found.sort((a, b) => LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level));
}
