import { type Command, flag } from '../command.js';
import { FORMAT_FLAG } from '../listing.js';
import { network } from './network.js';

export const commands: readonly Command[] = [
  {
    name: 'check',
    summary: 'List what would not carry over from a Docker swarm, and the steps of the move. It changes nothing',
    examples: ['migrate check', 'migrate check --docker unix:///var/run/docker.sock --format json'],
    flags: [
      flag('--docker <url>', "a stock manager's Engine (default: $DOCKER_HOST, or unix:///var/run/docker.sock)", {
        aliases: ['engine-addr'],
      }),
      FORMAT_FLAG,
    ],
    run: async (context, _, flags) => (await import('./check.js')).check(context, flags),
  },
  network,
];
