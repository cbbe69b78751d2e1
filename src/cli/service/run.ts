// Runs a job now.
import { nameOf } from '../../api/objects.js';
import { RolloutsDefinition } from '../../api/starling.js';
import type { Service } from '../../api/swarmkit.js';
import { policyOf } from '../../model/labels.js';
import { isJob } from '../../model/tasks.js';
import type { Command } from '../command.js';
import type { Context } from '../context.js';
import { CliError, Exit } from '../errors.js';
import { change } from '../lookup.js';
import { orIfUnserved } from './assessments.js';
import { showProgress, WAIT_FLAGS, waitingFrom } from './progress.js';
import { writeSpec } from './write.js';

export function runJob(context: Context, service: Service): Promise<Service> {
  const call = context.client(RolloutsDefinition).runJob({ serviceId: service.id });
  return orIfUnserved(
    call.then((response) => response.service as Service),
    async () => {
      // Under any leader, an update runs a job that has no schedule.
      if (isJob(service.spec) && !policyOf(service.spec?.annotations).cron)
        return writeSpec(context, service, service.spec);
      const why = isJob(service.spec) ? 'has a schedule, and the leader is too old to run it now' : 'is not a job';
      throw new CliError(`service ${nameOf(service)} ${why}`, Exit.Conflict);
    },
  );
}

export const run: Command = {
  name: 'run',
  args: '<service>',
  summary: 'Run a job now, whether or not it has a schedule',
  examples: ['service run backup', 'service run migrate --wait'],
  flags: WAIT_FLAGS,
  async run(context, [reference = ''], flags) {
    const waiting = waitingFrom(context, flags);
    const service = await change(context, 'service', reference, (current) => runJob(context, current));
    context.print(service.id);
    await showProgress(context, [service], waiting, { goal: 'run' });
  },
};
