import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { everything } from '../../../test/support/docker-specs.js';
import { ApiError, Code } from '../../api/errors.js';
import * as api from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import { MAX_NESTING, parseJson, stringifyJson } from '../../http/json.js';
import { networkRequest } from './engine-network.js';
import { nodeSpec } from './node.js';
import { secretSpec } from './secret.js';
import { serviceSpec } from './service.js';
import { fromJson, toJson } from './shape.js';
import { clusterSpec, initRequest, mergeClusterSpec } from './swarm.js';
import { task } from './task.js';
import { volumeRequest, volumeToJson } from './volume.js';

const SEEDED = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 300) };

const withContainer = (container, rest = {}) => ({
  TaskTemplate: { ContainerSpec: { Image: 'a', ...container }, ...rest },
});
const overTheWire = (spec) => api.ServiceSpec.decode(encode(api.ServiceSpec, spec));
const readBack = (json, version = undefined): any =>
  toJson(serviceSpec, overTheWire(fromJson(serviceSpec, json, version)), version);

describe('a service spec', () => {
  test('reads back so that sending it again changes nothing', () => {
    const stored = overTheWire(fromJson(serviceSpec, everything('s', 'c')));
    expect(overTheWire(fromJson(serviceSpec, toJson(serviceSpec, stored)))).toEqual(stored);
    expect(stored.task.container.pidsLimit).toBe(100);
    expect(readBack(everything('s', 'c')).UpdateConfig.MaxFailureRatio).toBe(0.1);
  });

  const newest = withContainer(
    {
      Privileges: {
        Seccomp: { Mode: 'custom', Profile: 'e30=' },
        AppArmor: { Mode: 'disabled' },
        NoNewPrivileges: true,
      },
      Healthcheck: { StartInterval: 5e8 },
      OomScoreAdj: -100,
      Mounts: [
        { Type: 'tmpfs', Target: '/a', TmpfsOptions: { Options: [['exec'], ['uid', '1']] } },
        { Type: 'volume', Target: '/b', VolumeOptions: { Subpath: 'part' } },
        {
          Type: 'bind',
          Target: '/c',
          BindOptions: { Propagation: 'slave', CreateMountpoint: true, ReadOnlyForceRecursive: true },
        },
      ],
    },
    { Resources: { Limits: { MemoryBytes: 1 << 30 }, SwapBytes: -1, MemorySwappiness: 0 } },
  );

  test('keeps the fields of the newest API', () => {
    expect(readBack(newest)).toMatchObject(newest);
  });

  test('warns of each field that the version of the request does not have', () => {
    const warnings = [];
    const { task } = fromJson(serviceSpec, newest, 45, warnings);
    expect(warnings).toEqual([
      'TaskTemplate.ContainerSpec.Mounts[0].TmpfsOptions.Options was ignored: it needs API version 1.46 or later',
      'TaskTemplate.ContainerSpec.OomScoreAdj was ignored: it needs API version 1.46 or later',
      'TaskTemplate.Resources.SwapBytes was ignored: it needs API version 1.52 or later',
    ]);
    expect(task.container).toMatchObject({ oomScoreAdj: 0, privileges: { noNewPrivileges: true } });
  });

  test('takes networks in their old place, and shows them there only to API 1.24', () => {
    const json = { ...withContainer({}), Networks: [{ Target: 'n' }] };
    expect(readBack(json, 24)).toMatchObject({
      Networks: [{ Target: 'n' }],
      TaskTemplate: { Networks: [{ Target: 'n' }] },
    });
    expect(readBack(json, 25).Networks).toBeUndefined();
  });

  test('keeps every digit of a 64-bit counter and of the largest limit', () => {
    const text =
      '{"TaskTemplate":{"ForceUpdate":1700000000123456789,"ContainerSpec":{"Ulimits":[{"Name":"a","Hard":9223372036854775807,"Soft":-1}]}}}';
    const written = stringifyJson(readBack(parseJson(text)));
    expect(written).toContain('"ForceUpdate":1700000000123456789');
    expect(written).toContain('"Hard":9223372036854775807,"Soft":-1');
  });

  test('of a plugin is global, and reads back', () => {
    const PluginSpec = { name: 'p', remote: 'r/p', privileges: [{ name: 'network', value: ['host'] }], env: ['A=1'] };
    expect(readBack({ TaskTemplate: { Runtime: 'plugin', PluginSpec } })).toMatchObject({
      TaskTemplate: { Runtime: 'plugin', PluginSpec },
      Mode: { Global: {} },
    });
  });

  test.each([
    [[], 'the body must be an object, not an array'],
    [withContainer({ Env: 'A=hunter2' }), 'TaskTemplate.ContainerSpec.Env must be an array, not a string'],
    [withContainer({ Args: ['a', 1] }), 'TaskTemplate.ContainerSpec.Args[1] must be a string, not 1'],
    [withContainer({ TTY: 'yes' }), 'TaskTemplate.ContainerSpec.TTY must be true or false, not a string'],
    [withContainer({ StopGracePeriod: '10s' }), 'StopGracePeriod must be a whole number, not a string'],
    [withContainer({ Labels: { a: true } }), 'Labels.a must be a string, not true'],
    [withContainer({ Labels: JSON.parse('{"__proto__":"x"}') }), 'cannot have the key "__proto__"'],
    [
      { ...withContainer({}), Mode: { Replicated: { Replicas: 1.5 } } },
      'Mode.Replicated.Replicas must be a whole number, not 1.5',
    ],
    [
      { ...withContainer({}), Mode: { Replicated: { Replicas: -1 } } },
      'Replicas must be from 0 to 18446744073709551615, not -1',
    ],
    [
      { ...withContainer({}), EndpointSpec: { Ports: [{ Protocol: 'icmp' }] } },
      'Ports[0].Protocol must be one of tcp, udp, sctp',
    ],
    [withContainer({}, { Resources: { SwapBytes: 1 } }), 'no memory-limit was set'],
  ])('is refused with the field that is wrong: %#', (json, message) => {
    expect(() => fromJson(serviceSpec, json)).toThrow(message);
  });
});

test('init changes only the settings that it names', () => {
  const current = fromJson(clusterSpec, {
    Orchestration: { TaskHistoryRetentionLimit: 5 },
    Raft: { ElectionTick: 10, SnapshotInterval: 10_000 },
    EncryptionConfig: { AutoLockManagers: true },
  });
  const given = {
    Labels: { empty: '' },
    orchestration: { TaskHistoryRetentionLimit: 0 },
    Raft: { ElectionTick: 0, SnapshotInterval: 50 },
    EncryptionConfig: { AutoLockManagers: false },
  };
  expect(mergeClusterSpec(current, given)).toMatchObject({
    annotations: { name: 'default', labels: { empty: '' } },
    orchestration: { taskHistoryRetentionLimit: 0 },
    raft: { electionTick: 10, snapshotInterval: 50 },
    encryptionConfig: { autoLockManagers: true },
  });
});

test("a cluster's signing key is never shown", () => {
  const spec = fromJson(clusterSpec, { CAConfig: { SigningCAKey: 'key', SigningCACert: 'cert' } });
  expect(spec.caConfig.signingCaKey.toString()).toBe('key');
  expect(toJson(clusterSpec, spec).CAConfig).toEqual({});
});

test('a task is shown whatever time and state its node reported', () => {
  const status = { state: 7, timestamp: { seconds: 2 ** 62, nanos: -1 } };
  expect(toJson(task, api.Task.create({ status })).Status).toMatchObject({
    State: '7',
    Timestamp: '9999-12-31T23:59:59Z',
  });
  const exact = api.Task.create({ status: { timestamp: { seconds: 1_700_000_000, nanos: 120_000_000 } } });
  expect(toJson(task, exact).Status).toMatchObject({ Timestamp: '2023-11-14T22:13:20.12Z' });
});

test('a cluster volume reads back', () => {
  const Spec = {
    Group: 'g',
    AccessMode: { Scope: 'multi', Sharing: 'onewriter', MountVolume: { FsType: 'ext4' } },
    AccessibilityRequirements: { Requisite: [{ Segments: { zone: 'a' } }] },
    CapacityRange: { RequiredBytes: 1, LimitBytes: 0 },
    Secrets: [{ Key: 'k', Secret: 's' }],
    Availability: 'drain',
  };
  const spec = fromJson(volumeRequest, { Name: 'v', Driver: 'csi', ClusterVolumeSpec: Spec });
  const publishStatus = [{ nodeId: 'n', state: api.VolumePublishStatus_State.PENDING_UNPUBLISH }];
  expect(volumeToJson(api.Volume.create({ spec, publishStatus }), 56)).toMatchObject({
    Name: 'v',
    Driver: 'csi',
    ClusterVolume: { Spec, PublishStatus: [{ NodeID: 'n', State: 'pending-controller-unpublish' }] },
  });
});

describe('JSON', () => {
  test('is refused past the limit on nesting, where brackets in text do not count', () => {
    const nested = (depth) => `${'['.repeat(depth)}"[[[\\"["${']'.repeat(depth)}`;
    expect(parseJson(nested(MAX_NESTING))).toBeInstanceOf(Array);
    expect(() => parseJson(nested(1_000_000))).toThrow('nested more than 64 levels');
  });

  test('that is malformed is not quoted in the error', () => {
    expect(() => parseJson('{"Data": hunter2}')).toThrow(/^invalid JSON: Unexpected token '.'$/);
  });

  test('survives a round trip, with 64-bit integers', () => {
    const long = fc.bigInt(2n ** 53n, 2n ** 64n - 1n);
    fc.assert(
      fc.property(fc.jsonValue({ maxDepth: 4 }), long, (value, integer) => {
        const text = stringifyJson([value, integer]);
        expect(stringifyJson(parseJson(text))).toBe(text);
      }),
      SEEDED,
    );
  });

  test('with any value in any place is either refused as invalid, or can be stored', () => {
    const places = (value, path = []) =>
      typeof value === 'object'
        ? [path, ...Object.entries(value).flatMap(([key, item]) => places(item, [...path, key]))]
        : [path];
    const all = places(everything('s', 'c')).slice(1);
    const attempt = (convert) => {
      try {
        convert();
      } catch (error) {
        expect(error).toBeInstanceOf(ApiError);
        expect(error.code).toBe(Code.InvalidArgument);
      }
    };
    fc.assert(
      fc.property(fc.constantFrom(...all), fc.jsonValue({ maxDepth: 2 }), (path, value) => {
        const json = everything('s', 'c');
        path.slice(0, -1).reduce((parent, key) => parent[key], json)[path.at(-1)] = value;
        attempt(() => stringifyJson(readBack(json)));
        for (const shape of [initRequest, nodeSpec, secretSpec, networkRequest, volumeRequest])
          attempt(() => fromJson<unknown>(shape, value));
      }),
      { ...SEEDED, numRuns: SEEDED.numRuns * 3 },
    );
  });
});
