import type { Node } from '../../api/swarmkit.js';
import { DEFAULT_ENGINE_ADDRESS } from '../../engine/client.js';
import { kindOfNode } from '../../model/capabilities.js';
import { OVERLAY } from '../../model/networks.js';
import type { Context } from '../context.js';
import { Exit } from '../errors.js';
import type { Flags } from '../flags.js';
import { printJson, wantsJson } from '../listing.js';
import { displayName } from '../lookup.js';
import { type Line, toned } from '../output/text.js';
import { plural } from '../output/units.js';
import { findingsOf, hasMoved, usersOf } from './findings.js';
import { type Survey, survey } from './survey.js';

interface Step {
  readonly what: string;
  readonly commands: readonly string[];
}

/** Nodes choose their own names, and these lines get pasted into a shell. */
const quoted = (word: string): string => (/^[\w.:@/[\]-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

export function stepsFor(survey: Survey): Step[] {
  const { nodes, networks, services } = survey;
  const managers = nodes.filter(({ managerStatus }) => managerStatus);
  const leader = managers.find(({ managerStatus }) => managerStatus?.leader) ?? managers[0];
  const overlays = networks.filter(
    (network) => network.Driver === OVERLAY && usersOf(network, services).length > 0 && !hasMoved(network, survey),
  );
  const stock = (node: Node): boolean => kindOfNode(node) === 'docker';
  if (!nodes.some(stock)) return [];
  const demoted = [...managers.filter((node) => node !== leader), ...(leader ? [leader] : [])].filter(stock);
  const joined = !managers.every(stock);
  const join = `swarmd --join-addr ${quoted(leader?.managerStatus?.addr ?? 'MANAGER:2377')} --join-token TOKEN --listen-remote-api 0.0.0.0:2377`;
  const steps = [
    {
      what: "Back up a stock manager's /var/lib/docker/swarm, and print the managers' token.",
      commands: joined ? [] : ['docker swarm join-token -q manager'],
    },
    {
      what: 'Join Starling managers, one at a time, on hosts whose Engine is in no swarm. Three bear the loss of one.',
      commands: joined ? [] : [join],
    },
    {
      what: "When `swarmctl node ls` shows Starling's managers REACHABLE, demote the stock ones. No container restarts.",
      commands: demoted.map((node) => `swarmctl node demote ${quoted(displayName(node) || node.id)}`),
    },
    {
      what: "Once Starling's nodes have room for them, move each overlay network. Its tasks restart.",
      commands: overlays.map(({ Name }) => `swarmctl migrate network ${quoted(Name)}`),
    },
    {
      what: 'Convert each stock node in turn. The second and fourth commands run on that node.',
      commands: [
        'swarmctl node drain NODE',
        'docker swarm leave',
        'swarmctl node rm --force NODE',
        'swarmd --join-addr MANAGER:2377 --join-token WORKER_TOKEN',
      ],
    },
  ];
  return steps.filter(({ commands }) => commands.length > 0);
}

const TONES = { blocker: 'bad', warning: 'warn', note: 'dim' } as const;

export async function check(context: Context, flags: Flags): Promise<void> {
  const given = flags.text('docker') ?? flags.text('host') ?? (context.io.env.DOCKER_HOST || DEFAULT_ENGINE_ADDRESS);
  const found = await survey(given.includes('://') ? given : `unix://${given}`);
  const findings = findingsOf(found);
  const blockers = findings.filter(({ level }) => level === 'blocker').length;
  const steps = stepsFor(found);
  if (blockers > 0) context.exitCode = Exit.Conflict;
  if (wantsJson(flags)) return printJson(context, { ready: blockers === 0, findings, steps });
  if (steps.length === 0) return context.print('Every node runs Starling: there is nothing to migrate.');
  const counts = [
    plural(found.nodes.length, 'node'),
    plural(found.services.length, 'service'),
    plural(found.networks.length, 'network'),
    plural(found.secretCount, 'secret'),
    plural(found.configs.length, 'config'),
  ];
  context.printAll([
    `This swarm has ${counts.join(', ')}. Nothing was changed.`,
    '',
    ...findings.flatMap(({ level, subject, problem, advice }): Line[] => [
      [toned(level.toUpperCase().padEnd(9), TONES[level]), `${subject}: ${problem}.`],
      `         ${advice.charAt(0).toUpperCase()}${advice.slice(1)}.`,
    ]),
    ...(findings.length > 0 ? [''] : []),
    blockers > 0
      ? toned(`Mend the ${plural(blockers, 'blocker')} first. The steps are then:`, 'bad')
      : toned('Nothing blocks the move. The steps:', 'good'),
    ...steps.flatMap(({ what, commands }, i) => [
      '',
      `${i + 1}. ${what}`,
      ...commands.map((command) => `     ${command}`),
    ]),
  ]);
}
