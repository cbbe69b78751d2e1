import { Code, hasCode } from '../../api/errors.js';
import { LocalVolumesDefinition } from '../../api/starling.js';
import { activeMove } from '../../model/local-volumes.js';
import type { Pending } from '../node/drain-wait.js';

/** A volume also moves when its service has no task to wait for. */
export const movesPending: Pending = async (context, node) => {
  try {
    const { volumes } = await context.client(LocalVolumesDefinition).listLocalVolumes({ names: [], measure: false });
    const moving = volumes.filter((volume) => activeMove(volume)?.fromNodeId === node.id);
    return moving.map(({ name }) => `volume ${name} is moving`);
  } catch (error) {
    if (hasCode(error, Code.Unimplemented)) return [];
    throw error;
  }
};
