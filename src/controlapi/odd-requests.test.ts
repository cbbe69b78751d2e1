// Whatever a well-formed message says, the answer is a reply or a refusal that was meant, and nothing breaks.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { controlPlane, serviceSpec } from '../../test/support/control.js';
import { ApiError } from '../api/errors.js';
import { KINDS } from '../api/objects.js';
import { RevisionsDefinition } from '../api/starling.js';
import { ControlDefinition } from '../api/swarmkit.js';
import { startOrchestrator } from '../manager/orchestrator/orchestrator.js';
import { startScheduler } from '../manager/scheduler/scheduler.js';

const RUNS = { seed: Number(process.env.FUZZ_SEED ?? 1), numRuns: Number(process.env.FUZZ_RUNS ?? 1500) };

const TEXTS = [
  '',
  ' ',
  '__proto__',
  'constructor',
  '{{',
  '{{.Task.Slot}}',
  '\0',
  'é\n',
  '/',
  '..',
  'group:',
  'a==b',
  'x'.repeat(300),
];
const NUMBERS = [-1, 0, 1, 2, 3, 4, 7, 65_536, 2 ** 31, 2 ** 53];
const duration = { seconds: 1, nanos: 1 };
const update = { parallelism: 1, delay: duration, monitor: duration, failureAction: 1, order: 1, maxFailureRatio: 1 };

function leaves(value, path = []) {
  const isBranch = typeof value === 'object' && value !== null && !Buffer.isBuffer(value);
  return [path, ...(isBranch ? Object.keys(value).flatMap((key) => leaves(value[key], [...path, key])) : [])];
}

/** Replaces what is at the path by an odd value of its type, or takes it away. */
function damaged(value, [key, ...rest], pick) {
  if (key !== undefined) {
    const changed = damaged(value[key], rest, pick);
    if (Array.isArray(value)) return value.with(key, changed).filter((item) => item !== undefined);
    return { ...value, [key]: changed };
  }
  if (typeof value === 'string') return TEXTS[pick % TEXTS.length];
  if (typeof value === 'number') return NUMBERS[pick % NUMBERS.length];
  if (typeof value === 'boolean') return !value;
  if (Buffer.isBuffer(value)) return Buffer.from(TEXTS[pick % TEXTS.length]);
  if (pick % 2 || value === undefined) return undefined;
  return Array.isArray(value) ? [...value, ...value] : {};
}

async function validRequests(plane) {
  const container = {
    env: ['A=1'],
    hostname: 'h',
    hosts: ['192.0.2.1 a'],
    healthcheck: { test: ['CMD', 'true'], interval: duration },
    mounts: [{ type: 1, source: 'v', target: '/v', volumeOptions: { subpath: 's' } }],
    secrets: [await plane.createFile('secret', 'key')],
    configs: [await plane.createFile('config', 'conf')],
  };
  const task = {
    restart: { condition: 2, delay: duration },
    resources: { reservations: { nanoCpus: 1e9, generic: [{ discreteResourceSpec: { kind: 'gpu', value: 1 } }] } },
    placement: { constraints: ['node.role==worker'], preferences: [{ spread: { spreadDescriptor: 'node.labels.z' } }] },
  };
  const endpoint = { ports: [{ targetPort: 80, publishedPort: 80, publishMode: 1 }] };
  const spec = serviceSpec('web', { container, task, update, endpoint, replicated: { replicas: 0 } });
  const { service } = await plane.control.createService({ spec });
  const annotations = { name: 'new', labels: { a: 'b' }, indices: [{ key: 'k', val: 'v' }] };
  const file = { annotations, data: Buffer.from('x'), templating: { name: 'golang' } };
  const volume = {
    annotations,
    driver: { name: 'd' },
    accessMode: { mount: {} },
    secrets: [{ key: 'k', secret: 'key' }],
  };
  const at = (kind, id) => ({ [`${kind}Id`]: id, [`${kind}Version`]: plane.view.get(kind, id).meta.version });
  const filters = { names: ['a'], namePrefixes: ['a'], idPrefixes: ['a'], labels: { a: 'b' } };
  return () => [
    ['createService', { spec: { ...spec, annotations } }],
    ['updateService', { ...at('service', service.id), spec, rollback: 0 }],
    ['rollBackTo', { ...at('service', service.id), number: 1 }],
    ['updateNode', { ...at('node', 'a'), spec: { annotations, desiredRole: 0, availability: 0 } }],
    ['createSecret', { spec: file }],
    ['createVolume', { spec: volume }],
    ['createExtension', { annotations, description: 'd' }],
    ['createResource', { annotations, kind: 'new', payload: { value: Buffer.from('x') } }],
    ['updateConfig', { ...at('config', container.configs[0].configId), spec: { annotations: { name: 'conf' } } }],
    ['rotateSecret', { name: 'key', data: Buffer.from('y'), dryRun: true }],
    ['listServices', { filters }],
    ['listTasks', { filters }],
  ];
}

function expectMeant(error) {
  expect(error).toBeInstanceOf(ApiError);
  // A channel wraps any other exception, and keeps it as the cause.
  if (error.cause) throw error.cause;
}

test('every call refuses or answers an empty request', async () => {
  const plane = await controlPlane();
  for (const definition of [ControlDefinition, RevisionsDefinition]) {
    for (const call of Object.values(plane.clientFor(definition))) await call().catch(expectMeant);
  }
  expect(KINDS.map((kind) => plane.view.count(kind)).reduce((a, b) => a + b)).toBe(1);
});

test('a valid request with odd values in it breaks neither the API nor the loops behind it', async () => {
  const plane = await controlPlane({ nodes: ['a'], parts: [startOrchestrator, startScheduler] });
  const client = { ...plane.control, ...plane.clientFor(RevisionsDefinition) };
  const requests = await validRequests(plane);
  let accepted = 0;
  const damage = fc.array(fc.tuple(fc.nat(), fc.nat()), { minLength: 1, maxLength: 2 });
  const property = fc.asyncProperty(fc.nat(), damage, async (which, changes) => {
    const all = requests();
    let [method, request] = all[which % all.length];
    for (const [where, pick] of changes) {
      const paths = leaves(request).filter((path) => path.length > 0 && !/replicas|forceUpdate/.test(path.at(-1)));
      request = damaged(request, paths[where % paths.length] ?? [], pick);
    }
    await client[method](request).then(() => accepted++, expectMeant);
    const created = plane.view.byName('service', 'new');
    if (created) await client.removeService({ serviceId: created.id });
    expect(plane.runtime.log.errors()).toEqual([]);
  });
  await fc.assert(property, RUNS);
  expect(accepted).toBeGreaterThan(RUNS.numRuns / 10);
}, 600_000);
