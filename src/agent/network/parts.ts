// The parts of the data plane, as they see each other.

import type { Engine } from '../../engine/client.js';
import type { Runtime } from '../../runtime/runtime.js';
import type { Directory } from './directory.js';
import type { Names } from './dns/names.js';
import type { EngineFacts } from './engine-facts.js';
import type { EngineNetworks } from './engine-networks.js';
import type { Feed } from './feed.js';
import type { GatewayBridge } from './gateway-bridge.js';
import type { Kernel } from './kernel/kernel.js';
import type { LocalEndpoints } from './plugin/local-endpoints.js';

export interface Parts {
  readonly runtime: Runtime;
  readonly signal: AbortSignal;
  readonly nodeId: string;
  readonly engine: Engine;
  readonly directory: Directory;
  readonly feed: Feed;
  readonly kernel: Kernel;
  readonly names: Names;
  readonly endpoints: LocalEndpoints;
  readonly engineNetworks: EngineNetworks;
  readonly engineFacts: EngineFacts;
  readonly gatewayBridge: GatewayBridge;
}
