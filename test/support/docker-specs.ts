// Service specs that between them set every field of API 1.41.
const SECOND = 1e9;

export const minimal = (Name, rest = {}) => ({
  Name,
  TaskTemplate: { ContainerSpec: { Image: 'busybox:latest' } },
  Mode: { Replicated: { Replicas: 0 } },
  ...rest,
});

export const withContainer = (Name, container) =>
  minimal(Name, { TaskTemplate: { ContainerSpec: { Image: 'busybox:latest', ...container } } });

export const withTask = (Name, task) =>
  minimal(Name, { TaskTemplate: { ContainerSpec: { Image: 'busybox:latest' }, ...task } });

export const talker = (Name, container = {}) => ({
  Name,
  Labels: { tier: 'web' },
  TaskTemplate: {
    ContainerSpec: {
      Image: `sha256:${'0'.repeat(64)}`,
      Args: ['sh', '-c', 'echo out; sleep 0.2; echo err >&2; sleep 600'],
      StopGracePeriod: 1,
      ...container,
    },
  },
});

export const everything = (secretId, configId) => ({
  Name: 'everything',
  Labels: { b: '2', a: '', 'com.example/ü': '✓' },
  TaskTemplate: {
    ContainerSpec: {
      Image: 'registry.example:5000/team/app:1.0',
      Labels: { inner: 'yes' },
      Command: ['/bin/app'],
      Args: ['--flag', ''],
      Hostname: '{{.Service.Name}}-{{.Task.Slot}}',
      Env: ['A=1', 'B'],
      Dir: '/srv',
      User: '1000:1000',
      Groups: ['audio'],
      Privileges: {
        SELinuxContext: { User: 'u', Role: 'r', Type: 't', Level: 's0' },
        CredentialSpec: { File: 'spec.json' },
      },
      Init: false,
      StopSignal: 'SIGINT',
      TTY: true,
      OpenStdin: true,
      ReadOnly: true,
      Mounts: [
        { Source: '/etc', Target: '/a', Consistency: 'cached', BindOptions: {} },
        {
          Type: 'bind',
          Source: '/etc',
          Target: '/b',
          ReadOnly: true,
          BindOptions: { Propagation: 'rshared', NonRecursive: true },
        },
        {
          Type: 'volume',
          Source: 'data',
          Target: '/c',
          VolumeOptions: { NoCopy: true, Labels: { k: 'v' }, DriverConfig: { Name: 'local', Options: { o: 'x' } } },
        },
        { Type: 'tmpfs', Target: '/d', TmpfsOptions: { SizeBytes: 1 << 20, Mode: 0o1777 } },
      ],
      StopGracePeriod: 0,
      Healthcheck: {
        Test: ['CMD', 'true'],
        Interval: 1.5 * SECOND,
        Timeout: SECOND,
        StartPeriod: 2 * SECOND,
        Retries: 3,
      },
      Hosts: ['192.0.2.9 db db.example'],
      DNSConfig: { Nameservers: ['192.0.2.53'], Search: ['example'], Options: ['ndots:2'] },
      Secrets: [{ File: { Name: 'key', UID: '0', GID: '0', Mode: 0o400 }, SecretID: secretId, SecretName: 'key' }],
      Configs: [{ File: { Name: '/site', UID: '1', GID: '2', Mode: 0o444 }, ConfigID: configId, ConfigName: 'site' }],
      Isolation: 'process',
      Sysctls: { 'net.core.somaxconn': '1024' },
      CapabilityAdd: ['CAP_NET_ADMIN'],
      CapabilityDrop: ['CAP_CHOWN'],
      Ulimits: [{ Name: 'nofile', Soft: 1024, Hard: -1 }],
    },
    Resources: {
      Limits: { NanoCPUs: 5e8, MemoryBytes: 2 ** 33, Pids: 100 },
      Reservations: {
        NanoCPUs: 1e8,
        MemoryBytes: 2 ** 24,
        GenericResources: [{ DiscreteResourceSpec: { Kind: 'gpu', Value: 2 } }],
      },
    },
    RestartPolicy: { Condition: 'on-failure', Delay: 0, MaxAttempts: 4, Window: 60 * SECOND },
    Placement: {
      Constraints: ['node.role == manager'],
      Preferences: [{ Spread: { SpreadDescriptor: 'node.labels.zone' } }],
      MaxReplicas: 2,
      Platforms: [{ Architecture: 'amd64', OS: 'linux' }],
    },
    Networks: [{ Target: 'front', Aliases: ['www'], DriverOpts: { k: 'v' } }],
    LogDriver: { Name: 'json-file', Options: { 'max-size': '1m' } },
    ForceUpdate: 7,
  },
  Mode: { Replicated: { Replicas: 0 } },
  UpdateConfig: {
    Parallelism: 2,
    Delay: SECOND,
    FailureAction: 'rollback',
    Monitor: 3 * SECOND,
    MaxFailureRatio: 0.1,
    Order: 'start-first',
  },
  RollbackConfig: { FailureAction: 'continue' },
  EndpointSpec: {
    Ports: [
      { Name: 'http', TargetPort: 80, PublishedPort: 8080 },
      { Protocol: 'udp', TargetPort: 53, PublishedPort: 5353, PublishMode: 'host' },
    ],
  },
});

export const ACCEPTED = [
  minimal('bare', {
    Mode: undefined,
    TaskTemplate: { ContainerSpec: { Image: 'busybox' }, Placement: { Constraints: ['node.id==none'] } },
  }),
  withTask('empties', {
    Resources: { Limits: {}, Reservations: {} },
    RestartPolicy: {},
    Placement: {},
    LogDriver: null,
  }),
  minimal('empty-configs', { UpdateConfig: {}, RollbackConfig: {}, EndpointSpec: {}, Labels: null }),
  withContainer('empty-container', { Healthcheck: {}, DNSConfig: {}, Privileges: {}, Env: [], Labels: {} }),
  minimal('round-robin', { EndpointSpec: { Mode: 'dnsrr' } }),
  { ...withTask('everywhere', { Placement: { Constraints: ['node.id==none'] } }), Mode: { Global: {} } },
  {
    ...withTask('job', { Placement: { Constraints: ['node.id==none'] } }),
    Mode: { ReplicatedJob: { MaxConcurrent: 2 } },
  },
  { ...withTask('job-everywhere', { Placement: { Constraints: ['node.id==none'] } }), Mode: { GlobalJob: {} } },
  withTask('on-host', { Networks: [{ Target: 'host' }] }),
  {
    name: 'lower-case',
    tasktemplate: { containerspec: { image: 'busybox' } },
    mode: { replicated: { replicas: 0 } },
    unknown: 1,
  },
];

export const REFUSED = {
  'no template': { Name: 'x' },
  'no image': withContainer('x', { Image: '' }),
  'bad image': withContainer('x', { Image: 'UPPER/Case:' }),
  'bad name': minimal('no spaces'),
  'long name': minimal('x'.repeat(64)),
  'name in use': minimal('bare'),
  'two modes': minimal('x', { Mode: { Replicated: {}, Global: {} } }),
  'bad runtime': withTask('x', { Runtime: 'wasm' }),
  'bad condition': withTask('x', { RestartPolicy: { Condition: 'sometimes' } }),
  'negative delay': withTask('x', { RestartPolicy: { Delay: -1 } }),
  'bad constraint': withTask('x', { Placement: { Constraints: ['nonsense'] } }),
  'tiny memory': withTask('x', { Resources: { Limits: { MemoryBytes: 1 } } }),
  'missing network': withTask('x', { Networks: [{ Target: 'nowhere' }] }),
  'local network': withTask('x', { Networks: [{ Target: 'local' }] }),
  'ingress network': withTask('x', { Networks: [{ Target: 'ingress' }] }),
  'bad mount type': withContainer('x', { Mounts: [{ Type: 'disk', Target: '/a' }] }),
  'bad propagation': withContainer('x', {
    Mounts: [{ Source: '/a', Target: '/a', BindOptions: { Propagation: 'up' } }],
  }),
  'two mounts at one place': withContainer('x', {
    Mounts: [
      { Type: 'tmpfs', Target: '/a' },
      { Type: 'tmpfs', Target: '/a' },
    ],
  }),
  'missing secret': withContainer('x', {
    Secrets: [{ File: { Name: 'a', UID: '0', GID: '0' }, SecretID: 'none', SecretName: 'none' }],
  }),
  'config without target': withContainer('x', { Configs: [{ ConfigID: 'a', ConfigName: 'a' }] }),
  'empty credential spec': withContainer('x', { Privileges: { CredentialSpec: {} } }),
  'bad failure action': minimal('x', { UpdateConfig: { FailureAction: 'panic' } }),
  'bad order': minimal('x', { UpdateConfig: { Order: 'random' } }),
  'bad ratio': minimal('x', { UpdateConfig: { MaxFailureRatio: 2 } }),
  'bad resolution': minimal('x', { EndpointSpec: { Mode: 'magic' } }),
  'port in use': minimal('x', { EndpointSpec: { Ports: [{ TargetPort: 1, PublishedPort: 8080 }] } }),
  'mesh with dnsrr': minimal('x', { EndpointSpec: { Mode: 'dnsrr', Ports: [{ TargetPort: 1, PublishedPort: 81 }] } }),
  'wrong type': withContainer('x', { Env: 'A=1' }),
  'negative replicas': minimal('x', { Mode: { Replicated: { Replicas: -1 } } }),
  'malformed JSON': '{"Name":',
};
