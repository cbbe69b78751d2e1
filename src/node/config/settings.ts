// Everything that swarmd can be told, once: each entry is both a flag and a key of the config file.

export interface Setting {
  readonly type: 'string' | 'list' | 'boolean' | 'integer';
  /** The placeholder in `--help`. */
  readonly value?: string;
  readonly short?: string;
  readonly help: string;
  readonly default?: string;
  readonly choices?: readonly string[];
  readonly range?: readonly [min: number, max: number];
  /** Takes effect on SIGHUP. */
  readonly reloads?: true;
  /** A one-time action, which a config file would repeat at every start. */
  readonly flagOnly?: true;
}

export const SETTINGS = {
  'state-dir': {
    type: 'string',
    value: 'dir',
    short: 'd',
    default: './swarmkitstate',
    help: 'where this node keeps its state',
  },
  'log-level': {
    type: 'string',
    value: 'level',
    short: 'l',
    default: 'info',
    choices: ['debug', 'info', 'warn', 'error', 'fatal', 'panic'],
    reloads: true,
    help: 'the least severe messages to log',
  },
  hostname: { type: 'string', value: 'name', help: "report this name instead of the host's" },
  label: { type: 'list', value: 'key=value', reloads: true, help: 'an engine label, for constraints' },
  'generic-node-resources': {
    type: 'string',
    value: 'list',
    help: 'what tasks can reserve here, such as fpga=2,gpu=UUID1,gpu=UUID2',
  },
  availability: {
    type: 'string',
    value: 'state',
    default: 'active',
    choices: ['active', 'pause', 'drain'],
    help: 'how this node starts out, when it founds or joins a cluster',
  },

  'join-addr': {
    type: 'string',
    value: 'host:port',
    help: 'join the cluster of this manager, or of any in a comma-separated list',
  },
  'join-token': { type: 'string', value: 'token', help: 'the worker or manager token to join with' },
  standby: { type: 'boolean', help: 'found and join nothing: wait for `docker swarm init` or `docker swarm join`' },

  'listen-remote-api': {
    type: 'string',
    value: 'host:port',
    help: 'where a manager listens for other nodes (default: 0.0.0.0:4242)',
  },
  'advertise-remote-api': { type: 'string', value: 'host:port', help: 'where other nodes reach this one' },
  'listen-control-api': {
    type: 'string',
    value: 'path',
    help: 'the socket for swarmctl (default: swarmd.sock in the state directory)',
  },
  'data-path-addr': {
    type: 'string',
    value: 'ip',
    help: 'the address for overlay traffic (default: the advertised one)',
  },
  'data-path-key-lifetime': {
    type: 'string',
    value: 'duration',
    help: 'how long this node keeps a key for encrypted networks (default: 12h)',
  },
  'data-path-port': {
    type: 'integer',
    value: 'port',
    range: [1024, 49_151],
    help: "a new cluster's UDP port for overlay traffic (default: 4789)",
  },

  executor: {
    type: 'string',
    value: 'kind',
    default: 'docker',
    choices: ['docker', 'process'],
    help: 'run tasks as containers, or as plain processes for trying Starling out',
  },
  'engine-addr': {
    type: 'string',
    value: 'url',
    default: 'unix:///var/run/docker.sock',
    help: 'the local Docker Engine',
  },
  'publish-address': {
    type: 'string',
    value: 'ip',
    help: 'where the process executor publishes ports (default: 127.0.0.1)',
  },
  'csi-plugin': { type: 'list', value: 'name', help: 'a CSI plugin on this host that the Engine does not manage' },
  'default-runtime': {
    type: 'string',
    value: 'name',
    reloads: true,
    help: "the OCI runtime of tasks that name none, instead of the Engine's default",
  },
  'min-free-disk': {
    type: 'string',
    value: 'size',
    reloads: true,
    help: "take no new task with less free in the Engine's directory, or 0 (default: 1g or 5%, if that is less)",
  },
  'allow-privileged': { type: 'boolean', help: 'run tasks that ask to be privileged, or for devices' },

  'listen-engine-api': {
    type: 'list',
    value: 'url',
    help: 'serve the docker client on unix://PATH or tcp://HOST:PORT',
  },
  'listen-engine-api-readonly': {
    type: 'list',
    value: 'url',
    help: 'the same for reading alone, as Traefik and Prometheus need',
  },
  'authorization-plugin': {
    type: 'list',
    value: 'name',
    reloads: true,
    help: 'a Docker plugin that must allow each Engine API request',
  },
  'engine-api-group': {
    type: 'string',
    value: 'group',
    help: 'the group of those sockets (default: docker, if it exists)',
  },
  'api-cors-header': { type: 'string', value: 'origin', help: 'let pages of this origin call the Engine API' },
  tlscacert: { type: 'string', value: 'file', help: 'for tcp://, the CA that signs clients' },
  tlscert: { type: 'string', value: 'file', help: "for tcp://, the server's certificate" },
  tlskey: { type: 'string', value: 'file', help: "for tcp://, the server's key" },

  'listen-ui': { type: 'string', value: 'host:port', help: 'serve the dashboard; off loopback it needs TLS' },
  'ui-tlscert': { type: 'string', value: 'file', help: "the dashboard's certificate" },
  'ui-tlskey': { type: 'string', value: 'file', help: "the dashboard's key" },
  'listen-metrics': { type: 'string', value: 'host:port', help: 'serve /metrics, /healthz and /readyz' },
  'listen-debug': { type: 'string', value: 'host:port', help: 'serve CPU and heap profiles' },

  store: {
    type: 'string',
    value: 'kind',
    default: 'raft',
    choices: ['raft', 'etcd'],
    help: "where the managers keep the cluster's state",
  },
  'etcd-endpoints': { type: 'list', value: 'urls', help: "etcd's members, with commas between them" },
  'etcd-prefix': { type: 'string', value: 'key', help: 'where in etcd the keys go (default: /starling)' },
  'etcd-cafile': { type: 'string', value: 'file', help: "the CA that signs etcd's certificates" },
  'etcd-certfile': { type: 'string', value: 'file', help: 'the certificate to show etcd' },
  'etcd-keyfile': { type: 'string', value: 'file', help: "that certificate's key" },
  'heartbeat-tick': {
    type: 'integer',
    value: 'seconds',
    range: [1, 3600],
    help: 'between heartbeats of the leader (default: adaptive)',
  },
  'election-tick': {
    type: 'integer',
    value: 'seconds',
    range: [2, 3600],
    help: 'without a leader before an election (default: adaptive)',
  },

  'cert-expiry': {
    type: 'string',
    value: 'duration',
    help: "how long a new cluster's certificates last (default: 2160h)",
  },
  'ca-cert': { type: 'string', value: 'file', help: "a new cluster's root certificate (default: make one)" },
  'ca-key': { type: 'string', value: 'file', help: "that root's key" },
  'external-ca': {
    type: 'list',
    value: 'fields',
    help: "a server that signs a new cluster's certificates: protocol=cfssl,url=URL,cacert=FILE",
  },
  autolock: { type: 'boolean', help: "lock a new cluster's managers whenever they stop" },
  'unlock-key': { type: 'string', value: 'key', flagOnly: true, help: 'unlock this manager with its SWMKEY-1-… key' },
  'force-new-cluster': {
    type: 'boolean',
    flagOnly: true,
    help: "after quorum is lost: carry on alone with this manager's state",
  },
  restore: { type: 'string', value: 'file', flagOnly: true, help: 'found the cluster again from this backup' },
  'restore-and-exit': {
    type: 'boolean',
    flagOnly: true,
    help: 'exit once --restore is done, for a service manager to start swarmd',
  },
  'restore-key': {
    type: 'string',
    value: 'key',
    flagOnly: true,
    help: "the backup's key (default: $SWARM_BACKUP_KEY)",
  },

  pidfile: { type: 'string', value: 'file', help: 'write the process ID here' },
  'config-file': {
    type: 'string',
    value: 'file',
    flagOnly: true,
    help: 'read settings from this JSON file, whose keys are these flags',
  },
  validate: { type: 'boolean', flagOnly: true, help: 'check the settings, and exit' },
} as const satisfies Record<string, Setting>;

export type SettingName = keyof typeof SETTINGS;

type ValueOf<S extends Setting> = {
  string:
    | (S extends { choices: readonly (infer Choice)[] } ? Choice : string)
    | (S extends { default: string } ? never : undefined);
  list: readonly string[];
  boolean: boolean;
  integer: number | undefined;
}[S['type']];

export type Config = { readonly [Name in SettingName]: ValueOf<(typeof SETTINGS)[Name]> };

/** The settings that one source gives, not checked yet. */
export type Given = Partial<Record<SettingName, unknown>>;

export const ALL_SETTINGS = Object.entries(SETTINGS) as [SettingName, Setting][];
