import { packageVersion } from '../runtime/package.js';
import type { Command } from './command.js';

export const command: Command = {
  name: 'version',
  summary: 'Print the version',
  examples: ['version'],
  run: async (context) => context.print(`swarmctl starling ${packageVersion()}`),
};
