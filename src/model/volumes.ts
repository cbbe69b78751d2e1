// What the fields of a cluster volume mean.
import {
  type Node,
  type NodeCSIInfo,
  type Volume,
  type VolumeAccessMode,
  VolumeAccessMode_Scope,
  VolumeAccessMode_Sharing,
  type VolumePublishStatus,
} from '../api/swarmkit.js';

/** A mount's source that starts with this takes any volume of the group. */
export const GROUP_PREFIX = 'group:';

/** Kept in a publish context, since a removed node can no longer say what its driver calls it. Drivers never see it. */
export const CSI_NODE_ID = 'starling.v1.csi-node-id';

export function driverOf(volume: Volume): string {
  return volume.spec?.driver?.name ?? '';
}

/** Whether it may be published on only one node at a time. */
export function isExclusive(mode: VolumeAccessMode | undefined): boolean {
  return mode?.scope !== VolumeAccessMode_Scope.MULTI_NODE || mode.sharing === VolumeAccessMode_Sharing.NONE;
}

export function publicationOn(volume: Volume | undefined, nodeId: string): VolumePublishStatus | undefined {
  return volume?.publishStatus.find((status) => status.nodeId === nodeId);
}

/** The Engine lists a managed plugin with its tag, which users leave out. */
export function isSamePlugin(a: string, b: string): boolean {
  return a.replace(/:latest$/, '') === b.replace(/:latest$/, '');
}

export function csiInfoOf(node: Node | undefined, driver: string): NodeCSIInfo | undefined {
  return node?.description?.csiInfo.find(({ pluginName }) => isSamePlugin(pluginName, driver));
}
