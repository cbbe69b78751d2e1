// The steps of a volume's life, as CSI defines them. Each is safe to repeat, and skips what the plugin does not offer.
import type { CallOptions, Channel, Client } from '../../api/calls.js';
import { type Capabilities, ControllerDefinition, IdentityDefinition, NodeDefinition } from '../../api/csi.js';
import { ApiError, Code, hasCode, messageOf, unavailable } from '../../api/errors.js';
import { nameOf } from '../../api/objects.js';
import {
  VolumeCapability_AccessMode_Mode as Mode,
  type NodeCSIInfo,
  VolumeAccessMode_Sharing as Sharing,
  type Volume,
  type VolumeAccessMode,
  type VolumeAssignment,
  type VolumeCapability,
  VolumeInfo,
  type VolumeSecret,
} from '../../api/swarmkit.js';
import { isExclusive } from '../../model/volumes.js';
import type { Plugins } from '../plugins.js';
import { dialPlugin } from './connection.js';
import type { Refusals } from './refusals.js';

export const CSI_TIMEOUT_MS = 60_000;

/** The numbers of the capabilities that matter here, each within its own service. */
const CONTROLLER_SERVICE = 1;
const ACCESSIBILITY_CONSTRAINTS = 2;
const CREATE_DELETE_VOLUME = 1;
const PUBLISH_UNPUBLISH_VOLUME = 2;
const STAGE_UNSTAGE_VOLUME = 1;

export type CsiRole = 'csicontroller' | 'csinode';
/** Finds a plugin by name. The caller closes the channel. */
export type CsiDialer = (name: string, role: CsiRole, refusals: Refusals) => Promise<Channel>;
export type Secrets = Record<string, string>;

export interface NodePaths {
  readonly staging: string;
  readonly target: string;
}

export function csiDialer(plugins: Pick<Plugins, 'socketOf'>): CsiDialer {
  return async (name, role, refusals) => dialPlugin(await plugins.socketOf(name, role), refusals);
}

export function secretsFor(wanted: readonly VolumeSecret[], dataOf: (id: string) => Buffer | undefined): Secrets {
  const entries = wanted.map(({ key, secret }) => {
    const data = dataOf(secret);
    if (!data) throw unavailable(`the volume's secret ${secret} is not at hand`);
    return [key, data.toString()];
  });
  return Object.fromEntries(entries);
}

function capabilityOf(access: VolumeAccessMode | undefined): VolumeCapability {
  const readOnly = access?.sharing === Sharing.READ_ONLY;
  const shared = access?.sharing === Sharing.ONE_WRITER ? Mode.MULTI_NODE_SINGLE_WRITER : Mode.MULTI_NODE_MULTI_WRITER;
  const [writing, reading] = isExclusive(access)
    ? [Mode.SINGLE_NODE_WRITER, Mode.SINGLE_NODE_READER_ONLY]
    : [shared, Mode.MULTI_NODE_READER_ONLY];
  return { block: access?.block, mount: access?.mount, accessMode: { mode: readOnly ? reading : writing } };
}

const typesOf = ({ capabilities }: Capabilities): number[] => capabilities.map(({ kind }) => kind?.type ?? 0);

/** What is gone need not be undone. */
function unlessGone(error: unknown): void {
  if (!hasCode(error, Code.NotFound)) throw error;
}

/** Each step connects anew, so a plugin may restart or be upgraded between any two. Every failure names the plugin. */
export class CsiDriver {
  readonly #options: CallOptions;

  constructor(
    private readonly dial: CsiDialer,
    private readonly name: string,
    signal: AbortSignal,
    private readonly refusals: Refusals,
  ) {
    this.#options = { signal, timeoutMs: CSI_TIMEOUT_MS };
  }

  /** A plugin that creates nothing serves volumes that exist already, and knows them by name. */
  create(volume: Volume, secrets: Secrets): Promise<VolumeInfo> {
    return this.#asController('CreateVolume', async (controller, offered, services) => {
      if (!offered.includes(CREATE_DELETE_VOLUME)) {
        return VolumeInfo.create({ volumeId: nameOf(volume), volumeContext: volume.spec?.driver?.options });
      }
      const { driver, capacityRange, accessMode, AccessibilityRequirements: topology } = volume.spec ?? {};
      const hasTopology = Boolean(topology?.requisite.length || topology?.preferred.length);
      if (hasTopology && !services.includes(ACCESSIBILITY_CONSTRAINTS)) {
        throw new ApiError(Code.InvalidArgument, 'the volume has a topology, and the plugin knows none');
      }
      const request = {
        name: nameOf(volume),
        parameters: driver?.options ?? {},
        capacityRange: capacityRange?.requiredBytes || capacityRange?.limitBytes ? capacityRange : undefined,
        volumeCapabilities: [capabilityOf(accessMode)],
        accessibilityRequirements: hasTopology ? topology : undefined,
        secrets,
      };
      const created = (await controller.createVolume(request, this.#options)).volume;
      if (!created?.volumeId) throw new ApiError(Code.Internal, 'it answered with no volume ID');
      return VolumeInfo.fromPartial(created);
    });
  }

  delete({ volumeId }: VolumeInfo, secrets: Secrets): Promise<void> {
    return this.#asController('DeleteVolume', async (controller, offered) => {
      if (!offered.includes(CREATE_DELETE_VOLUME)) return;
      await controller.deleteVolume({ volumeId, secrets }, this.#options).catch(unlessGone);
    });
  }

  /** Gives the context that the node needs. */
  attach({ spec, volumeInfo }: Volume, nodeId: string, secrets: Secrets): Promise<Record<string, string>> {
    return this.#asController('ControllerPublishVolume', async (controller, offered) => {
      if (!offered.includes(PUBLISH_UNPUBLISH_VOLUME)) return {};
      const { volumeId = '', volumeContext = {} } = volumeInfo ?? {};
      const request = { volumeId, volumeContext, nodeId, secrets, volumeCapability: capabilityOf(spec?.accessMode) };
      return (await controller.controllerPublishVolume(request, this.#options)).publishContext;
    });
  }

  /** NotFound is a failure here: by CSI's rules a plugin that knows the volume to be detached answers OK. */
  detach({ volumeInfo }: Volume, nodeId: string, secrets: Secrets): Promise<void> {
    return this.#asController('ControllerUnpublishVolume', async (controller, offered) => {
      if (!offered.includes(PUBLISH_UNPUBLISH_VOLUME)) return;
      await controller.controllerUnpublishVolume(
        { volumeId: volumeInfo?.volumeId ?? '', nodeId, secrets },
        this.#options,
      );
    });
  }

  describeNode(): Promise<NodeCSIInfo> {
    return this.#connected('csinode', 'NodeGetInfo', async (channel) => {
      const { nodeId, maxVolumesPerNode, accessibleTopology } = await channel
        .client(NodeDefinition)
        .nodeGetInfo({}, this.#options);
      return { pluginName: this.name, nodeId, maxVolumesPerNode, accessibleTopology };
    });
  }

  mount(
    { volumeId, volumeContext, publishContext, accessMode }: VolumeAssignment,
    paths: NodePaths,
    secrets: Secrets,
  ): Promise<void> {
    return this.#asNode('mounting', paths, async (node, stagingTargetPath) => {
      const request = {
        volumeId,
        volumeContext,
        publishContext,
        secrets,
        stagingTargetPath,
        volumeCapability: capabilityOf(accessMode),
      };
      if (stagingTargetPath) await node.nodeStageVolume(request, this.#options);
      const readonly = accessMode?.sharing === Sharing.READ_ONLY;
      await node.nodePublishVolume({ ...request, targetPath: paths.target, readonly }, this.#options);
    });
  }

  unmount({ volumeId }: VolumeAssignment, paths: NodePaths): Promise<void> {
    return this.#asNode('unmounting', paths, async (node, stagingTargetPath) => {
      await node.nodeUnpublishVolume({ volumeId, targetPath: paths.target }, this.#options).catch(unlessGone);
      if (stagingTargetPath)
        await node.nodeUnstageVolume({ volumeId, stagingTargetPath }, this.#options).catch(unlessGone);
    });
  }

  #asController<T>(
    step: string,
    run: (controller: Client<typeof ControllerDefinition>, offered: number[], services: number[]) => Promise<T>,
  ): Promise<T> {
    return this.#connected('csicontroller', step, async (channel) => {
      const controller = channel.client(ControllerDefinition);
      const services = typesOf(await channel.client(IdentityDefinition).getPluginCapabilities({}, this.#options));
      const offered = services.includes(CONTROLLER_SERVICE)
        ? typesOf(await controller.controllerGetCapabilities({}, this.#options))
        : [];
      return run(controller, offered, services);
    });
  }

  /** The staging path is empty for a plugin that does not stage. */
  #asNode(
    step: string,
    paths: NodePaths,
    run: (node: Client<typeof NodeDefinition>, staging: string) => Promise<void>,
  ): Promise<void> {
    return this.#connected('csinode', step, async (channel) => {
      const node = channel.client(NodeDefinition);
      const stages = typesOf(await node.nodeGetCapabilities({}, this.#options)).includes(STAGE_UNSTAGE_VOLUME);
      await run(node, stages ? paths.staging : '');
    });
  }

  async #connected<T>(role: CsiRole, step: string, run: (channel: Channel) => Promise<T>): Promise<T> {
    const channel = await this.dial(this.name, role, this.refusals);
    try {
      const { ready } = await channel.client(IdentityDefinition).probe({}, this.#options);
      if (ready === false) throw unavailable('it is not ready');
      return await run(channel);
    } catch (error) {
      throw new ApiError(
        error instanceof ApiError ? error.code : Code.Unknown,
        `plugin "${this.name}": ${step}: ${messageOf(error)}`,
      );
    } finally {
      channel.close();
    }
  }
}
