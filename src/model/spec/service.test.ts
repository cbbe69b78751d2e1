import { expect, test } from 'vitest';
import { serviceSpec } from '../../../test/support/control.js';
import { Code } from '../../api/errors.js';
import { PluginSpec } from '../../api/starling.js';
import { Mount_Type } from '../../api/swarmkit.js';
import { encode } from '../../api/wire.js';
import { checkServiceSpec } from './service.js';
import { warningsOf } from './warnings.js';

const { BIND, VOLUME, TMPFS } = Mount_Type;
const container = (fields) => ({ container: fields });
const mount = (fields) => container({ mounts: [{ type: BIND, source: '/s', target: '/t', ...fields }] });
const resources = (fields) => ({ task: { resources: fields } });
const secret = (secretName, file) => ({ secretId: secretName, secretName, file });
const negative = { seconds: -1 };

test.each([
  [{ annotations: {} }, 'name must be provided'],
  [{ annotations: { name: 'a.b' } }, 'valid as a DNS name component'],
  [{ annotations: { name: `${'a'.repeat(50_000)}!` } }, 'valid as a DNS name component'],
  [{ annotations: { name: 'a'.repeat(64) } }, '63 characters or fewer'],
  [{ annotations: { name: 'a', labels: { big: 'x'.repeat(200_000) } } }, 'Labels: 200'],
  [{ annotations: { name: 'a' }, task: { container: undefined } }, 'missing runtime'],
  [{ replicated: undefined }, 'Unrecognized service mode'],
  [{ global: {}, replicated: { replicas: 1 } }, 'only one may be set'],
  [{ replicated: { replicas: 2 ** 64 } }, 'must be non-negative'],
  [{ replicated: { replicas: 4e9 } }, 'Replicas: 4000000000 is over the limit of 250000'],
  [{ replicatedJob: { totalCompletions: 4e9 } }, 'TotalCompletions: 4000000000'],
  [{ replicated: { replicas: 10_000 }, ...container({ env: [`A=${'x'.repeat(100_000)}`] }) }, 'times the size'],
  [container({ env: [`A=${'x'.repeat(600_000)}`] }), 'ServiceSpec: 600'],
  [{ globalJob: {}, update: {} }, 'Jobs may not have an update config'],
  [{ update: { delay: negative } }, 'update-delay cannot be negative'],
  [{ update: { delay: { seconds: 1e10 } } }, 'longer than 292 years'],
  [{ update: { monitor: { nanos: 2e9 } } }, 'update-monitor is malformed'],
  [{ update: { maxFailureRatio: Number.NaN } }, 'update-maxfailureratio'],
  [{ rollback: { order: 7 } }, 'rollback-order has the unknown value 7: it is one of STOP_FIRST, START_FIRST'],
  [{ task: { restart: { window: negative } } }, 'restart-window cannot be negative'],
  [{ task: { placement: { constraints: ['node.role'] } } }, /constraint/],
  [resources({ limits: { nanoCpus: 10_000 } }), 'invalid cpu value 1e-05: Must be at least 0.001'],
  [resources({ reservations: { memoryBytes: 1024 } }), 'invalid memory value 1024'],
  [resources({ memorySwappiness: 101 }), 'MemorySwappiness'],
  [{ endpoint: { ports: [{ publishedPort: 70_000 }] } }, 'Ports[0].PublishedPort 70000'],
  [{ endpoint: { mode: 1, ports: [{ targetPort: 80 }] } }, 'dnsrr'],
  [{ endpoint: { ports: [{ publishedPort: 80 }, { publishedPort: 80 }] } }, 'duplicate published ports'],
  [container({ image: '' }), 'image reference must be provided'],
  [container({ image: 'Busybox' }), '"Busybox" is not a valid repository/tag'],
  [container({ env: ['A={{.Nothing}}'] }), 'Nothing'],
  [container({ oomScoreAdj: 1001 }), 'OomScoreAdj'],
  [container({ healthcheck: { interval: { nanos: 5 } } }), 'Interval in HealthConfig cannot be less than 1ms'],
  [container({ privileges: { credentialSpec: { config: 'c' } } }), 'RuntimeTarget'],
  [container({ secrets: [secret('s')] }), 'no target provided'],
  [container({ secrets: [secret('a', { name: 'f' }), secret('b', { name: 'f' })] }), "'a' and 'b' have a conflicting"],
  [container({ mounts: ['/t', '/t'].map((target) => ({ type: TMPFS, target })) }), 'duplicate mount point'],
])('refusal %# names the cause', (fields, cause) => {
  const check = () => checkServiceSpec(serviceSpec('web', fields));
  expect(check).toThrow(cause);
  expect(check).toThrow(expect.objectContaining({ code: Code.InvalidArgument }));
});

test.each([
  [{ task: { placement: { preferences: [{ spread: { spreadDescriptor: 'zone' } }] } } }, 'placement preference'],
  [resources({ swapBytes: 1 }), 'SwapBytes needs a memory limit'],
  [container({ env: ['A=1', '=2'] }), 'Env[1] has no name'],
  [container({ args: ['a\0'] }), 'Args[0] contains a NUL'],
  [container({ dir: 'app' }), 'Dir "app"'],
  [container({ stopSignal: 'SIGFOO' }), 'StopSignal'],
  [container({ hostname: 'h'.repeat(65) }), 'Hostname'],
  [container({ hosts: ['db:192.0.2.1'] }), 'Hosts[0]'],
  [container({ hosts: ['192.0.2.1 a\n192.0.2.2 b'] }), 'Hosts[0]'],
  [container({ dnsConfig: { nameservers: ['ns.example'] } }), 'Nameservers[0]'],
  [container({ capabilityAdd: ['NET_ADMN'] }), 'CapabilityAdd "NET_ADMN"'],
  [container({ ulimits: [{ name: 'files' }] }), 'Ulimits[0].Name'],
  [container({ ulimits: [{ name: 'nofile', soft: -1, hard: 5 }] }), 'above the hard limit'],
  [container({ healthcheck: { test: ['curl', 'localhost'] } }), 'Healthcheck.Test'],
  [container({ privileges: { seccomp: { mode: 2, profile: Buffer.from('{') } } }), 'Seccomp.Profile'],
  [container({ secrets: [secret('s', { name: 'f', uid: 'www' })] }), 'File.UID "www"'],
  [container({ mounts: ['/t', '/t/'].map((target) => ({ type: TMPFS, target })) }), 'two mounts have the target'],
  [mount({ target: 'data' }), 'Mounts[0].Target "data"'],
  [mount({ source: '{{.Service.Name}}' }), 'Mounts[0].Source "web"'],
  [mount({ type: VOLUME }), 'needs the type bind'],
  [mount({ type: TMPFS }), 'is set in a tmpfs mount'],
  [mount({ type: VOLUME, source: 'v', volumeOptions: { subpath: '../x' } }), 'Subpath'],
  [mount({ tmpfsOptions: { sizeBytes: 1 } }), 'only for the type tmpfs'],
  [container({ dnsConfig: { search: ['a\nnameserver 192.0.2.1'] } }), 'Search[0] contains a line break'],
  [resources({ limits: { generic: [{ discreteResourceSpec: { kind: 'gpu', value: 1 } }] } }), 'generic resource'],
  [{ task: { resourceReferences: [{ resourceId: 't' }] } }, 'ResourceReferences[0]'],
])('spec %# is stored, with one warning that names the setting', (fields, cause) => {
  expect(warningsOf(checkServiceSpec(serviceSpec('web', fields)))).toEqual([expect.stringContaining(cause)]);
});

test('warnings are few, and show no value that may be a password', () => {
  const spec = serviceSpec('web', container({ env: ['=sesame', 'A=sesame\0'], capabilityAdd: Array(99).fill('X') }));
  expect(warningsOf(spec)).toHaveLength(21);
  expect(warningsOf(spec).join()).not.toContain('sesame');
});

test('what stack files really say is accepted as it is', () => {
  const spec = serviceSpec('shop_web-1', {
    replicated: { replicas: 0 },
    endpoint: { ports: [{ publishedPort: 53 }, { publishedPort: 53, protocol: 1 }, {}, {}] },
    container: {
      env: ['UNSET', 'EMPTY=', 'SLOT={{.Task.Slot}}'],
      hostname: '{{.Node.Hostname}}-{{.Task.Slot}}',
      stopSignal: 'SIGRTMIN+3',
      hosts: ['host-gateway host.docker.internal', '2001:db8::1 a b'],
      capabilityDrop: ['ALL'],
      capabilityAdd: ['net_admin', 'CAP_CHOWN'],
      ulimits: [{ name: 'memlock', soft: -1, hard: -1 }],
      healthcheck: { test: ['NONE'] },
      mounts: [
        { type: BIND, source: '/', target: '/rootfs' },
        { type: BIND, source: 'C:\\data', target: 'C:\\data' },
        { type: VOLUME, source: '{{.Service.Name}}-{{.Task.Slot}}', target: '/data' },
        { type: VOLUME, target: '/anonymous' },
      ],
    },
  });
  expect(checkServiceSpec(spec)).toBe(spec);
  expect(warningsOf(spec)).toEqual([]);
});

test('a generic runtime is stored unless its payload cannot be read', () => {
  const warnings = (value, kind = 'plugin') => {
    const task = { container: undefined, generic: { kind, payload: { typeUrl: 't', value } } };
    return warningsOf(checkServiceSpec(serviceSpec('web', { task }))).join();
  };
  const encoded = (fields) => encode(PluginSpec, PluginSpec.create(fields));
  expect(warnings(encoded({ remote: 'vieux/sshfs' }))).toBe('');
  expect(warnings(encoded({ name: 'sshfs' }))).toContain('Remote ""');
  expect(warnings(encoded({ remote: 'a', name: 'SSHFS' }))).toContain('Name "SSHFS"');
  expect(warnings(Buffer.from('x'), 'wasm')).toContain('the runtime "wasm"');
  expect(() => warnings(Buffer.from('x'), 'container')).toThrow('reserved name');
  expect(() => warnings(Buffer.from([10, 99]))).toThrow('cannot be read');
});
