// The flags that shape a service's process.

import {
  ContainerSpec_DNSConfig,
  type ContainerSpec_Ulimit,
  Driver,
  HealthConfig,
  type ServiceSpec,
} from '../../../api/swarmkit.js';
import { hostLine, ISOLATIONS } from '../../../compose/notation/container.js';
import { containerOf, taskOf } from '../../../compose/notation/spec.js';
import {
  asText,
  boolean,
  commaList,
  cut,
  duration,
  integer,
  oneOf,
  pair,
  pairList,
  shellWords,
} from '../../../compose/notation/values.js';
import { flag } from '../../command.js';
import { usageError } from '../../errors.js';
import {
  collection,
  custom,
  dictionary,
  field,
  type Items,
  inSection,
  listAt,
  type Setting,
  within,
} from './setting.js';

export const envName = (entry: string): string => cut(entry, '=')[0];

function envEntry(text: string): string {
  if (!/^[^=\s]+(=|$)/.test(text)) throw new Error('expected NAME=VALUE');
  return text;
}

function ulimit(text: string): ContainerSpec_Ulimit {
  const [name, limits] = pair(text);
  const [soft, hard = soft] = cut(limits, ':');
  return { name, soft: integer(-1)(soft), hard: integer(-1)(hard) };
}

export const WORDS: Items<string> = { parse: asText, split: commaList, key: asText };

function wordList(syntax: string, help: string, key: 'command' | 'args'): Setting {
  const declared = flag(syntax, help);
  return {
    ...declared,
    apply(spec, flags) {
      containerOf(spec)[key] = flags.list(declared.name, asText, commaList);
    },
  };
}

const dns = within(containerOf, 'dnsConfig', ContainerSpec_DNSConfig);
const health = within(containerOf, 'healthcheck', HealthConfig);

function logDriver({ task }: ServiceSpec): Driver {
  if (!task?.logDriver) throw usageError('--log-opt needs --log-driver');
  return task.logDriver;
}

export const CONTAINER: readonly Setting[] = inSection('Container', [
  field('--image <image>', 'the image to run', containerOf, 'image', asText),
  wordList('--command <a,b,…>', "replace the image's entry point", 'command'),
  field('--entrypoint <command>', 'the same, split as a shell would', containerOf, 'command', shellWords),
  wordList('--args <a,b,…>', "the command's arguments", 'args'),
  collection('-e, --env <name=value>', 'environment variables', listAt(containerOf, 'env'), {
    parse: envEntry,
    split: pairList,
    key: envName,
    keyName: 'name',
  }),
  dictionary('--container-label <key=value>', 'labels of the containers', containerOf, 'labels'),
  field('--hostname <name>', 'its hostname', containerOf, 'hostname', asText),
  field('-w, --workdir <path>', 'its working directory', containerOf, 'dir', asText),
  field('-u, --user <user[:group]>', 'the user to run as', containerOf, 'user', asText),
  collection('--group <group>', "more of that user's groups", listAt(containerOf, 'groups'), WORDS),
  field('-t, --tty', 'give it a terminal', containerOf, 'tty', boolean),
  field('--open-stdin', 'keep its standard input open', containerOf, 'openStdin', boolean),
  field('--init', 'run an init process that reaps children', containerOf, 'init', boolean),
  field('--read-only', 'make its root file system read-only', containerOf, 'readOnly', boolean),
  field('--stop-signal <signal>', 'the signal that stops it', containerOf, 'stopSignal', asText),
  field(
    '--stop-grace-period <duration>',
    'how long until it is then killed (default: 10s)',
    containerOf,
    'stopGracePeriod',
    duration,
  ),
  collection('--extra-host <name:address>', 'entries for /etc/hosts', listAt(containerOf, 'hosts'), {
    parse: hostLine,
    split: commaList,
    key: asText,
    matches: (line, text) => (/[:=]/.test(text) ? line === hostLine(text) : line.split(' ').includes(text)),
    keyName: 'name',
    addAliases: ['host-add'],
    rmAliases: ['host-rm'],
  }),
  collection('--dns <address>', 'name servers', listAt(dns, 'nameservers'), WORDS),
  collection('--dns-search <domain>', 'search domains', listAt(dns, 'search'), WORDS),
  collection('--dns-option <option>', 'resolver options', listAt(dns, 'options'), WORDS),
  dictionary('--sysctl <key=value>', 'kernel parameters', containerOf, 'sysctls'),
  collection('--ulimit <name=soft[:hard]>', 'limits of the process', listAt(containerOf, 'ulimits'), {
    parse: ulimit,
    split: commaList,
    key: ({ name }) => name,
    keyName: 'name',
  }),
  field(
    '--oom-score-adj <n>',
    'how soon it is killed when memory runs out, -1000 to 1000',
    containerOf,
    'oomScoreAdj',
    integer(-1000, 1000),
  ),
  field('--isolation <kind>', 'its isolation on Windows', containerOf, 'isolation', oneOf(ISOLATIONS), {
    choices: Object.keys(ISOLATIONS),
  }),
  custom('--log-driver <driver>', "the Engine's log driver, or '' for the cluster's default", asText, (spec, name) => {
    const task = taskOf(spec);
    if (name !== task.logDriver?.name) task.logDriver = name ? Driver.create({ name }) : undefined;
  }),
  dictionary('--log-opt <key=value>', 'options of that driver', logDriver, 'options'),
]);

export const HEALTH: readonly Setting[] = inSection('Health check', [
  field('--health-cmd <command>', 'a shell command that succeeds while it is healthy', health, 'test', (text) =>
    text ? ['CMD-SHELL', text] : [],
  ),
  field('--health-exec <a,b,…>', 'the same, for an image with no shell', health, 'test', (text) => [
    'CMD',
    ...commaList(text),
  ]),
  field('--health-interval <duration>', 'the time between checks', health, 'interval', duration),
  field('--health-timeout <duration>', 'how long a check may take', health, 'timeout', duration),
  field(
    '--health-retries <n>',
    'how many failures in a row make it unhealthy',
    health,
    'retries',
    integer(0, 2 ** 31 - 1),
  ),
  field(
    '--health-start-period <duration>',
    'how long after its start failures do not count',
    health,
    'startPeriod',
    duration,
  ),
  field(
    '--health-start-interval <duration>',
    'the time between checks in that period',
    health,
    'startInterval',
    duration,
  ),
  {
    ...flag('--no-healthcheck', "turn off the image's check"),
    apply(spec, flags) {
      const container = containerOf(spec);
      const other = HEALTH.find(({ name }) => name !== 'no-healthcheck' && flags.has(name));
      if (other && flags.on('no-healthcheck'))
        throw usageError(`give either --no-healthcheck or --${other.name}, not both`);
      if (flags.on('no-healthcheck')) container.healthcheck = HealthConfig.create({ test: ['NONE'] });
      else if (container.healthcheck?.test[0] === 'NONE') container.healthcheck = undefined;
    },
  },
]);
