import { LocalVolumesDefinition, VolumeMove_Phase as Phase, type VolumeMove } from '../../api/starling.js';
import { listed } from '../../model/checks.js';
import { copyOn } from '../../model/local-volumes.js';
import { PHASE_WORDS } from '../../model/volume-rows.js';
import { follow } from '../changes.js';
import { type Command, flag } from '../command.js';
import { CliError, usageError } from '../errors.js';
import { LiveLines } from '../output/live.js';
import { sizeText } from '../output/units.js';

const BAR_WIDTH = 30;
const REFRESH_MS = 250;

export function progressLine({ phase, doneBytes, totalBytes }: VolumeMove, withBar: boolean): string {
  if (!withBar || phase !== Phase.COPYING || totalBytes === 0) return PHASE_WORDS[phase];
  // The size is that on disk, and rsync counts a sparse file's holes too.
  const done = Math.min(doneBytes, totalBytes);
  const bar = `${'='.repeat(Math.round((BAR_WIDTH * done) / totalBytes))}>`.slice(0, BAR_WIDTH).padEnd(BAR_WIDTH);
  return `copying [${bar}] ${sizeText(done)} of ${sizeText(totalBytes)}`;
}

export const move: Command = {
  name: 'move',
  args: '<name>',
  summary: 'Move a local volume, and the tasks that use it, to another node',
  examples: ['volume move shop_db --to node-2'],
  flags: [
    flag('--to <node>', 'where it goes'),
    flag('--from <node>', 'which copy goes, if replicas on several nodes each have one'),
    flag('-d, --detach', 'return once the move has begun'),
  ],
  async run(context, [name = ''], flags) {
    const [to, from = ''] = [flags.text('to'), flags.text('from')];
    if (!to) throw usageError('say where the volume goes, with --to NODE');
    const client = context.client(LocalVolumesDefinition);
    const { id, volumes: names, fromNodeId } = await client.moveVolume({ name, to, from });
    if (names.length > 1) context.notice(`A task needs them together, so these all move: ${listed(names)}`);
    if (flags.on('detach')) return context.print(name);
    const live = new LiveLines(context);
    await follow(context, ['task'], async () => {
      const [volume] = (await client.listLocalVolumes({ names: [name], measure: false })).volumes;
      const now = volume?.move;
      if (now?.id !== id) throw new CliError(`another move of ${name} has begun: see swarmctl volume ls --local`);
      const source = copyOn(volume, fromNodeId)?.hostname;
      if (now.phase === Phase.FAILED) throw new CliError(`${name} stays on ${source}: ${now.error}`);
      live.draw([`${name}: ${progressLine(now, context.interactive)}`]);
      if (now.phase !== Phase.DONE) return { againInMs: REFRESH_MS };
      context.print(
        `${name} is on ${to}. The old copy stays on ${source} until you run: swarmctl volume prune ${name}`,
      );
      return 'done';
    });
  },
};
