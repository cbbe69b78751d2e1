// What users do to the cluster all through a run, through whichever manager is up.

import { ApiError } from '../../src/api/errors.js';
import { nameOf } from '../../src/api/objects.js';
import { LocalVolumesDefinition, RolloutsDefinition, SchedulingDefinition } from '../../src/api/starling.js';
import {
  ConfigSpec,
  Mount_Type,
  NetworkSpec,
  NodeRole,
  SecretSpec,
  ServiceSpec,
  UpdateStatus_UpdateState,
} from '../../src/api/swarmkit.js';
import { toDuration } from '../../src/api/time.js';
import { localVolumes } from '../../src/model/local-volumes.js';
import { BAD_IMAGE, JOB_IMAGE, NODE_MEMORY } from './executor.js';
import { AUTOSCALED_CPU, policyLabels } from './policies.js';

const CALL_OPTIONS = { timeoutMs: 6000 };
/** These two fit only once on a node. */
export const [RESERVING, HOST_PORT] = ['reserving', 'host-port'];

function newSpec(world, name) {
  const { state } = world.invariants;
  const network =
    world.chance(0.5) && world.pick(state.all('network').filter((each) => nameOf(each).startsWith('net')));
  const secret = world.chance(0.5) && world.pick(state.all('secret'));
  const rollout = { parallelism: world.between(1, 2), order: world.between(0, 1), monitor: toDuration(500) };
  const kind = { global: { global: {} }, job: { replicatedJob: { maxConcurrent: 2, totalCompletions: 3 } } }[name];
  const labels = policyLabels(world, name);
  const nanoCpus = labels['starling.autoscale.cpu'] ? AUTOSCALED_CPU : 0;
  const port = name === HOST_PORT ? { publishMode: 1, publishedPort: 80 } : world.chance(0.4) && name !== 'job' && {};
  return ServiceSpec.create({
    annotations: { name, labels },
    ...(kind ?? { replicated: { replicas: world.between(1, 5) } }),
    ...(name !== 'job' && { update: { ...rollout, failureAction: world.between(0, 2) }, rollback: rollout }),
    endpoint: { ports: port ? [{ targetPort: 80, ...port }] : [] },
    task: {
      container: {
        image: name === 'job' ? JOB_IMAGE : 'app:1',
        mounts: name === 'db' ? [{ type: Mount_Type.VOLUME, source: 'data-{{.Task.Slot}}', target: '/data' }] : [],
        secrets: secret
          ? [{ secretId: secret.id, secretName: nameOf(secret), file: { name: 's', uid: '0', gid: '0' } }]
          : [],
      },
      restart: { condition: name === 'job' ? 1 : 2, delay: toDuration(world.between(0, 800)) },
      resources: { reservations: { nanoCpus, memoryBytes: name === RESERVING ? 0.6 * NODE_MEMORY : 0 } },
      networks: network ? [{ target: network.id }] : [],
    },
  });
}

export async function changeService(control, { id: serviceId }, edit, rollback = 0) {
  const { meta, spec } = (await control.getService({ serviceId, insertDefaults: false }, CALL_OPTIONS)).service;
  await control.updateService({ serviceId, serviceVersion: meta.version, spec: edit(spec), rollback }, CALL_OPTIONS);
}

export async function changeNode(control, { id: nodeId }, change) {
  const { meta, spec } = (await control.getNode({ nodeId }, CALL_OPTIONS)).node;
  await control.updateNode({ nodeId, nodeVersion: meta.version, spec: { ...spec, ...change } }, CALL_OPTIONS);
}

/** Runs `act` on one object of that kind, if there is one. */
function onSome(kind, act, suits = () => true) {
  return (world, control) => {
    const object = world.pick(world.invariants.state.all(kind).filter(suits));
    return object && act(control, object, world);
  };
}

const steer = (definition, method, suits) =>
  onSome(
    'service',
    (_, { id }, world) => {
      const channel = world.pick(world.machines.filter(({ control }) => control)).node.channel();
      return channel
        .client(definition)
        [method]({ serviceId: id, dryRun: false, revision: 0, replicas: world.between(1, 6) }, CALL_OPTIONS);
    },
    suits,
  );

const onVolume = (method) => (world) => {
  const volume = world.pick(localVolumes(world.invariants.state));
  const to = world.pick(world.invariants.state.all('node')).id;
  const client = world
    .pick(world.machines.filter(({ control }) => control))
    .node.channel()
    .client(LocalVolumesDefinition);
  return volume && client[method]({ name: volume.name, to, from: '', node: '' }, CALL_OPTIONS);
};

const withImage = (image) => (spec) => ({
  ...spec,
  task: { ...spec.task, container: { ...spec.task.container, image } },
});
const isLongRunning = ({ spec }) => !spec.replicatedJob;

const OPERATIONS = {
  'create a service': [
    8,
    (world, control) =>
      control.createService(
        { spec: newSpec(world, world.pick(['a', 'b', 'db', 'db', 'global', 'job', RESERVING, HOST_PORT])) },
        CALL_OPTIONS,
      ),
  ],
  scale: [
    4,
    onSome(
      'service',
      (control, service, world) =>
        changeService(control, service, (spec) => ({ ...spec, replicated: { replicas: world.between(0, 6) } })),
      ({ spec }) => spec.replicated,
    ),
  ],
  update: [
    6,
    onSome(
      'service',
      (control, service, world) =>
        changeService(control, service, withImage(world.chance(0.2) ? BAD_IMAGE : `app:${world.between(2, 999)}`)),
      isLongRunning,
    ),
  ],
  'roll back': [
    1,
    onSome('service', (control, service) => changeService(control, service, (spec) => spec, 1), isLongRunning),
  ],
  promote: [1, steer(RolloutsDefinition, 'promoteUpdate')],
  abort: [1, steer(RolloutsDefinition, 'abortUpdate')],
  'return to what ran': [1, steer(RolloutsDefinition, 'rollBack', isLongRunning)],
  'scale during a pause': [
    4,
    steer(
      RolloutsDefinition,
      'scaleService',
      ({ updateStatus }) => updateStatus?.state === UpdateStatus_UpdateState.PAUSED,
    ),
  ],
  rebalance: [1, steer(SchedulingDefinition, 'rebalanceService')],
  'move a volume': [5, onVolume('moveVolume')],
  'prune a volume': [1, onVolume('pruneVolume')],
  'remove a service': [
    2,
    onSome('service', (control, { id }) => control.removeService({ serviceId: id }, CALL_OPTIONS)),
  ],
  'create a network': [
    2,
    (world, control) =>
      control.createNetwork(
        { spec: NetworkSpec.create({ annotations: { name: `net${world.between(1, 3)}` } }) },
        CALL_OPTIONS,
      ),
  ],
  'remove a network': [
    1,
    onSome(
      'network',
      (control, { id }) => control.removeNetwork({ networkId: id, name: '' }, CALL_OPTIONS),
      (each) => nameOf(each).startsWith('net'),
    ),
  ],
  'create a secret': [
    2,
    (world, control) =>
      control.createSecret(
        { spec: SecretSpec.create({ annotations: { name: `secret${world.between(1, 3)}` }, data: SECRET }) },
        CALL_OPTIONS,
      ),
  ],
  'remove a secret': [1, onSome('secret', (control, { id }) => control.removeSecret({ secretId: id }, CALL_OPTIONS))],
  'change availability': [
    2,
    onSome('node', (control, node, world) => changeNode(control, node, { availability: world.pick([0, 0, 1, 2]) })),
  ],
  'promote or demote': [
    3,
    onSome('node', (control, node) =>
      changeNode(control, node, {
        desiredRole: node.spec.desiredRole === NodeRole.MANAGER ? NodeRole.WORKER : NodeRole.MANAGER,
      }),
    ),
  ],
};

export const SECRET = Buffer.from('a secret that no disk may hold in the clear');

/** A refusal or an outage is an answer that users may get. Anything else is a bug. */
export function tolerating(world, work) {
  return Promise.resolve(work).catch((error) => {
    if (!(error instanceof ApiError) || error.cause)
      world.fail(`a call failed unexpectedly: ${(error.cause ?? error).stack}`);
    else if (world.verbose) world.note(`refused: ${error.message}`);
  });
}

export function anyControl(world) {
  return world.pick(world.machines.filter(({ control }) => control))?.control;
}

export class Users {
  /** The IDs of the configs whose creation was acknowledged. */
  acknowledged = [];
  #written = 0;

  constructor(world) {
    this.world = world;
  }

  operate() {
    const { world } = this;
    const [name, operation] = world.pickWeighted(OPERATIONS);
    const control = anyControl(world);
    if (!control) return;
    world.note(name);
    void tolerating(world, operation(world, control));
  }

  /** Writes through one manager and reads through another. A read must hold all that was acknowledged before it. */
  writeAndRead() {
    const { world, acknowledged } = this;
    const spec = ConfigSpec.create({ annotations: { name: `c${this.#written++}` }, data: Buffer.from('x') });
    void tolerating(
      world,
      anyControl(world)
        ?.createConfig({ spec }, CALL_OPTIONS)
        .then(({ config }) => acknowledged.push(config.id)),
    );
    const due = [...acknowledged];
    const check = ({ configs }) => {
      const present = new Set(configs.map(({ id }) => id));
      const missing = due.find((id) => !present.has(id));
      if (missing) world.fail(`a read lacks config ${missing}, which was acknowledged before it began`);
    };
    void tolerating(world, anyControl(world)?.listConfigs({}, CALL_OPTIONS).then(check));
  }
}
