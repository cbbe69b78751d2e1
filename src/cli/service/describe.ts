// The page of `service inspect`.

import { labelsOf, nameOf } from '../../api/objects.js';
import * as api from '../../api/swarmkit.js';
import { titleOf } from '../../model/assess/words.js';
import { kindOf } from '../../model/generic-resources.js';
import { networksOf } from '../../model/networks.js';
import { modeOf } from '../../model/tasks.js';
import type { Namer } from '../lookup.js';
import { type Detail, details, mapDetails, pairsText, section } from '../output/layout.js';
import type { Line } from '../output/text.js';
import { ago, durationText, sizeText, timeText, wordOf } from '../output/units.js';
import { pluginOf } from './flags/plugin.js';
import { type Counted, replicasText } from './status.js';

const bracketed = (items: readonly string[] = []): string => `[${items.join(', ')}]`;

export function genericDetails(resources: readonly api.GenericResource[] | undefined, indent: string): Detail[] {
  return (resources ?? []).map((each) => [
    `${indent}${kindOf(each)}`,
    (each.namedResourceSpec ?? each.discreteResourceSpec)?.value,
  ]);
}

export function containerDetails(container: api.ContainerSpec | undefined): Detail[] {
  if (!container) return [];
  const mounts = container.mounts.flatMap((mount) => [
    `    - target = ${mount.target}`,
    `      source = ${mount.source}`,
    `      readonly = ${mount.readonly}`,
    `      type = ${wordOf(api.Mount_Type[mount.type])}`,
  ]);
  const file = (name: string, id: string, target: api.FileTarget | undefined): string =>
    `    [${target ? 'FILE' : 'RUNTIME'}] ${name}@${id}:${target?.name ?? ''}`;
  return [
    ['  Image', container.image],
    ['  Command', container.command.length > 0 ? JSON.stringify(container.command.join(' ')) : ''],
    ['  Args', container.args.length > 0 ? bracketed(container.args) : ''],
    ['  Env', container.env.length > 0 ? bracketed(container.env) : ''],
    ['  Labels', pairsText(container.labels)],
    ['  Hostname', container.hostname],
    ['  Directory', container.dir],
    ['  User', container.user],
    ['  Read-only', container.readOnly || undefined],
    ['  Health Check', container.healthcheck?.test.join(' ')],
    [
      '  Capabilities',
      [
        ...container.capabilityAdd.map((name) => `+${name}`),
        ...container.capabilityDrop.map((name) => `-${name}`),
      ].join(' '),
    ],
    ...section('  Mounts:', mounts),
    ...section(
      '  Secrets:',
      container.secrets.map((each) => file(each.secretName, each.secretId, each.file)),
    ),
    ...section(
      '  Configs:',
      container.configs.map((each) => file(each.configName, each.configId, each.file)),
    ),
  ];
}

function resourceDetails(heading: string, resources: api.Resources | undefined): Detail[] {
  return section(heading, [
    ['      CPU', resources?.nanoCpus ? resources.nanoCpus / 1e9 : undefined],
    ['      Memory', resources?.memoryBytes ? sizeText(resources.memoryBytes) : undefined],
    ...section('      Generic Resources', genericDetails(resources?.generic, '        ')),
  ]);
}

function rolloutText(config: api.UpdateConfig | undefined): string | undefined {
  if (!config) return undefined;
  return [
    `${config.parallelism || 'all'} at a time`,
    wordOf(api.UpdateConfig_UpdateOrder[config.order]),
    `delay ${durationText(config.delay) || '0s'}`,
    `${wordOf(api.UpdateConfig_FailureAction[config.failureAction])} on failure`,
  ].join(', ');
}

function restartText(policy: api.RestartPolicy | undefined): string | undefined {
  if (!policy) return undefined;
  const parts = [
    wordOf(api.RestartPolicy_RestartCondition[policy.condition]),
    policy.delay && `delay ${durationText(policy.delay)}`,
    policy.maxAttempts && `at most ${policy.maxAttempts} times`,
    policy.window && `within ${durationText(policy.window)}`,
  ];
  return parts.filter(Boolean).join(', ');
}

export function servicePage(status: Counted, networkName: Namer): Line[] {
  const { service, assessment } = status;
  const { job } = assessment;
  const { spec, updateStatus, endpoint } = service;
  const { container, placement, resources, logDriver, restart } = spec?.task ?? {};
  const ports = (endpoint?.ports ?? []).flatMap((port) => [
    `    - Name      = ${port.name}`,
    `      Protocol  = ${api.PortConfig_Protocol[port.protocol]}`,
    `      Port      = ${port.targetPort}`,
    `      SwarmPort = ${port.publishedPort}`,
    `      Mode      = ${api.PortConfig_PublishMode[port.publishMode]}`,
  ]);
  return details([
    ['ID', service.id],
    ['Name', nameOf(service)],
    ...section('Labels', mapDetails(labelsOf(service), '  ')),
    ['Mode', modeOf(spec)],
    ['Replicas', replicasText(status)],
    ['Status', titleOf(assessment)],
    [' Cause', assessment.cause || undefined],
    [' Fix', assessment.remedy || undefined],
    ...section('Runs', [
      [' Last Success', ago(job?.lastSuccess)],
      [' Last Failure', ago(job?.lastFailure)],
      [' Next', job?.nextRun && timeText(job.nextRun)],
    ]),
    ...section('Update Status', [
      [' State', updateStatus && api.UpdateStatus_UpdateState[updateStatus.state]],
      [' Started', ago(updateStatus?.startedAt)],
      [' Completed', ago(updateStatus?.completedAt)],
      [' Message', updateStatus?.message],
    ]),
    ['Update', rolloutText(spec?.update)],
    ['Rollback', rolloutText(spec?.rollback)],
    'Template',
    ...section(' Container', containerDetails(container)),
    [' Plugin', pluginOf(spec)?.remote],
    ['  Restart', restartText(restart)],
    ['  Constraints', placement?.constraints.join(', ')],
    ['  Spread Over', placement?.preferences.map(({ spread }) => spread?.spreadDescriptor).join(', ')],
    ['  Max Per Node', placement?.maxReplicas || undefined],
    ...section('  Resources', [
      ...resourceDetails('    Reservations:', resources?.reservations),
      ...resourceDetails('    Limits:', resources?.limits),
    ]),
    [
      '  Networks',
      networksOf(spec)
        .map(({ target }) => networkName(target))
        .join(' '),
    ],
    ['  LogDriver', logDriver?.name],
    ...mapDetails(logDriver?.options, '    '),
    ...section(
      'Virtual IPs:',
      (endpoint?.virtualIps ?? []).map(({ networkId, addr }) => [`  ${networkName(networkId)}`, addr]),
    ),
    ...section('Ports:', ports),
  ]);
}
