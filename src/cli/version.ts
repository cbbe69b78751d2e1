import { existsSync, readFileSync } from 'node:fs';
import type { Command } from './command.js';

export const command: Command = {
  name: 'version',
  summary: 'Print the version',
  examples: ['version'],
  async run(context) {
    // The built file lies one folder deeper than its source.
    const source = new URL('../../package.json', import.meta.url);
    const file = existsSync(source) ? source : new URL('../../../package.json', import.meta.url);
    const { name, version } = JSON.parse(readFileSync(file, 'utf8')) as { name: string; version: string };
    context.print(`swarmctl ${name} ${version}`);
  },
};
