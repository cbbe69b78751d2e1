// Says so before a drain can part a task from its data.
import { Code, hasCode } from '../../api/errors.js';
import { LocalVolumesDefinition } from '../../api/starling.js';
import { localMountsOf } from '../../model/local-mounts.js';
import { isWanted, occupiesNode } from '../../model/tasks.js';
import { drainAdvice } from '../../model/volume-advice.js';
import type { Context } from '../context.js';
import { list } from '../lookup.js';

export async function adviseOnDrain(context: Context, nodeId: string): Promise<void> {
  const onNode = await list(context, 'task', { nodeIds: [nodeId] });
  const tasks = onNode.filter((task) => isWanted(task) && occupiesNode(task) && localMountsOf(task).length > 0);
  if (tasks.length === 0) return;
  const names = tasks.flatMap((task) => localMountsOf(task).map(({ name }) => name));
  const [[cluster], services, known] = await Promise.all([
    list(context, 'cluster'),
    list(context, 'service'),
    context
      .client(LocalVolumesDefinition)
      .listLocalVolumes({ names, measure: false })
      .catch((error: unknown) => {
        if (!hasCode(error, Code.Unimplemented)) throw error;
        return undefined;
      }),
  ]);
  const external = new Set(known?.volumes.filter((volume) => volume.external).map(({ name }) => name));
  for (const task of tasks) {
    const spec = services.find(({ id }) => id === task.serviceId)?.spec;
    const advice = drainAdvice(task, spec, cluster?.spec, external);
    if (advice?.moves && !known)
      context.notice(`Warning: the leader is too old to move ${spec?.annotations?.name}'s volumes`);
    else if (advice) context.notice(advice.moves ? advice.text : `Warning: ${advice.text}`);
  }
}
