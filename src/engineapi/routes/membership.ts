// Founding, joining, leaving and unlocking: the routes that change what this node is.
import { equal } from '../../api/equal.js';
import {
  ApiError,
  alreadyExists,
  Code,
  hasCode,
  invalidArgument,
  isOutOfSequence,
  unavailable,
} from '../../api/errors.js';
import { ClusterSpec, RaftMemberStatus_Reachability } from '../../api/swarmkit.js';
import { member } from '../../http/json.js';
import { OK } from '../../http/reply.js';
import { parseCidr } from '../../model/ip.js';
import { within } from '../../runtime/waiting.js';
import { remoteAddress, resolveAddresses, resolveFounderAddresses, systemInterfaces } from '../addresses.js';
import type { InitRequest } from '../backend.js';
import {
  CALL_TIMEOUT_MS,
  type Context,
  controlOf,
  getCluster,
  NOT_IN_SWARM,
  WORKER,
  whyNoManager,
} from '../cluster.js';
import { toJson } from '../convert/shape.js';
import { clusterSpec, initRequest, joinRequest, mergeClusterSpec, unlockRequest } from '../convert/swarm.js';
import type { Routes } from '../http/handler.js';

// Clients and scripts match on these texts.
const ALREADY_MEMBER =
  'This node is already part of a swarm. Use "docker swarm leave" to leave this swarm and join another one.';
const JOIN_TIMED_OUT =
  'Timeout was reached before node joined. The attempt to join the swarm will continue in the background. Use the "docker info" command to see the current swarm status of your node.';
const LEAVING_LOCKED = 'Swarm is encrypted and locked. Please unlock it first or use `--force` to ignore this message.';
const LEAVING_MANAGER = 'You are attempting to leave the swarm on a node that is participating as a manager. ';
const LAST_MANAGER =
  'Removing the last manager erases all current state of the swarm. Use `--force` to ignore this message. ';
const NO_WAY_BACK =
  'The only way to restore a swarm that has lost consensus is to reinitialize it with `--force-new-cluster`. Use `--force` to suppress this message.';

const MAX_SUBNET_SIZE = 29;
const SPEC_ATTEMPTS = 5;

function checkNetworking({ defaultAddressPool, subnetSize, dataPathPort }: InitRequest): void {
  if (dataPathPort !== 0 && (dataPathPort < 1024 || dataPathPort > 49_151)) {
    throw invalidArgument(`Datapath port number is not in valid range (1024-49151) : ${dataPathPort}`);
  }
  const size = subnetSize || 24;
  if (size > MAX_SUBNET_SIZE) throw invalidArgument(`subnet size is out of range: ${size}`);
  for (const pool of defaultAddressPool) {
    const cidr = parseCidr(pool);
    if (cidr?.family !== 4)
      throw invalidArgument(`invalid base pool ${pool}: expected an IPv4 subnet such as 10.20.0.0/16`);
    if (size < cidr.prefix)
      throw invalidArgument(`invalid CIDR: "${pool}". Subnet size is too small for pool: ${size}`);
  }
}

async function applySpec(context: Context, given: unknown): Promise<void> {
  const control = controlOf(context);
  for (let attempt = 1; ; attempt++) {
    const { id, meta, spec: current = ClusterSpec.create() } = await getCluster(control);
    const spec = mergeClusterSpec(current, given);
    const namesRoot = spec.caConfig?.signingCaCert.length || spec.caConfig?.signingCaKey.length;
    if (!namesRoot && equal(toJson(clusterSpec, spec), toJson(clusterSpec, current))) return;
    try {
      await control.updateCluster({ clusterId: id, clusterVersion: meta?.version, spec });
      return;
    } catch (error) {
      // A new leader writes to the cluster too, while it sets up.
      if (!isOutOfSequence(error) || attempt === SPEC_ATTEMPTS) throw error;
    }
  }
}

async function whyManagerMustStay(context: Context): Promise<string> {
  let managers: boolean[];
  try {
    const { nodes } = await controlOf(context).listNodes({}, { timeoutMs: 5000 });
    const statuses = nodes.flatMap(({ managerStatus }) => managerStatus ?? []);
    managers = statuses.map(({ reachability }) => reachability === RaftMemberStatus_Reachability.REACHABLE);
  } catch {
    return `${LEAVING_MANAGER}Doing so may lose the consensus of your cluster. ${NO_WAY_BACK}`;
  }
  if (managers.length === 1) return LEAVING_MANAGER + LAST_MANAGER;
  const left = managers.filter(Boolean).length - 1;
  const quorum = `Removing this node leaves ${left} managers out of ${managers.length}. Without a Raft quorum your swarm will be inaccessible. `;
  return LEAVING_MANAGER + (left * 2 > managers.length ? '' : quorum) + NO_WAY_BACK;
}

export function membershipRoutes(context: Context): Routes {
  const { backend, runtime } = context;
  let last: Promise<unknown> = Promise.resolve();
  const inTurn = <T>(change: () => Promise<T>): Promise<T> => {
    const result = last.then(change);
    last = result.catch(() => {});
    return result;
  };

  return {
    'POST /swarm/init': async (request) => {
      const given = await request.read(initRequest);
      const spec = member(await request.json(), 'Spec');
      return inTurn(async () => {
        const { state, isManager } = backend.state();
        if (state !== 'inactive' && !given.forceNewCluster) throw unavailable(ALREADY_MEMBER);
        if (state === 'locked') throw whyNoManager(backend.state());
        if (state !== 'inactive' && !isManager) throw unavailable(WORKER);
        const init: InitRequest = {
          ...given,
          caConfig: given.spec.caConfig,
          ...resolveFounderAddresses(given, systemInterfaces()),
        };
        checkNetworking(init);
        await backend.init(init);
        await applySpec(context, spec).catch(async (error: unknown) => {
          if (state === 'inactive') await backend.leave();
          throw error;
        });
        return { status: 200, json: backend.state().nodeId };
      });
    },

    'POST /swarm/join': async (request) => {
      const given = await request.read(joinRequest);
      const joining = inTurn(async () => {
        if (backend.state().state !== 'inactive') throw unavailable(ALREADY_MEMBER);
        const addresses = resolveAddresses(given, systemInterfaces());
        if (given.remoteAddresses.length === 0) throw invalidArgument('at least 1 RemoteAddr is required to join');
        const remoteAddresses = given.remoteAddresses.map(remoteAddress);
        await backend.join({ ...addresses, remoteAddresses, token: given.token, availability: given.availability });
      });
      await within(runtime.clock, CALL_TIMEOUT_MS, joining, () => unavailable(JOIN_TIMED_OUT));
      return OK;
    },

    'POST /swarm/leave': ({ query }) =>
      inTurn(async () => {
        const { state, isManager } = backend.state();
        if (state === 'inactive') throw unavailable(NOT_IN_SWARM);
        if (!query.flag('force')) {
          if (state === 'locked') throw unavailable(LEAVING_LOCKED);
          if (isManager) throw unavailable(await whyManagerMustStay(context));
        }
        await backend.leave();
        return OK;
      }),

    'POST /swarm/unlock': async (request) => {
      const { key } = await request.read(unlockRequest);
      return inTurn(async () => {
        if (backend.channel()) throw alreadyExists('swarm is not locked');
        if (backend.state().state !== 'locked') throw whyNoManager(backend.state());
        await backend.unlock(key).catch((error: unknown) => {
          if (!hasCode(error, Code.Unauthenticated)) throw error;
          throw new ApiError(Code.Unauthenticated, 'swarm could not be unlocked: invalid key provided');
        });
        return OK;
      });
    },
  };
}
