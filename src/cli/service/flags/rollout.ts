// The flags for restarts, updates and rollbacks.

import {
  RestartPolicy,
  RestartPolicy_RestartCondition,
  UpdateConfig,
  UpdateConfig_FailureAction,
} from '../../../api/swarmkit.js';
import { CONDITIONS, FAILURE_ACTIONS, ORDERS } from '../../../compose/notation/rollout.js';
import { taskOf } from '../../../compose/notation/spec.js';
import { boolean, count, duration, oneOf, ratio } from '../../../compose/notation/values.js';
import { custom, field, inSection, type Setting, whole, within } from './setting.js';

const { ANY } = RestartPolicy_RestartCondition;
const { PAUSE, CONTINUE } = UpdateConfig_FailureAction;

const restart = within(taskOf, 'restart', { create: () => RestartPolicy.create({ condition: ANY }) });

function rollout(kind: 'update' | 'rollback'): Setting[] {
  // An empty config means all tasks at once, which nobody who only sets a delay wants.
  const config = within(whole, kind, { create: () => UpdateConfig.create({ parallelism: 1, delay: {} }) });
  const actions: Record<string, UpdateConfig_FailureAction> =
    kind === 'update' ? FAILURE_ACTIONS : { pause: PAUSE, continue: CONTINUE };
  return [
    field(
      `--${kind}-parallelism <n>`,
      `how many tasks ${kind === 'update' ? 'an' : 'a'} ${kind} replaces at once, 0 for all (default: 1)`,
      config,
      'parallelism',
      count,
    ),
    field(`--${kind}-delay <duration>`, 'the pause between two such steps', config, 'delay', duration),
    field(`--${kind}-order <order>`, 'whether the old task stops first', config, 'order', oneOf(ORDERS), {
      choices: Object.keys(ORDERS),
    }),
    field(
      `--${kind}-monitor <duration>`,
      'how long a new task is watched for failure (default: 5s)',
      config,
      'monitor',
      duration,
    ),
    field(
      `--${kind}-max-failure-ratio <ratio>`,
      'the share of tasks that may fail, 0 to 1',
      config,
      'maxFailureRatio',
      ratio,
    ),
    field(`--${kind}-on-failure <action>`, 'what happens when more do', config, 'failureAction', oneOf(actions), {
      choices: Object.keys(actions),
      aliases: [`${kind}-failure-action`],
    }),
  ];
}

export const ROLLOUT: readonly Setting[] = inSection('Restarts and updates', [
  field(
    '--restart-condition <condition>',
    'when a task that ends is replaced',
    restart,
    'condition',
    oneOf(CONDITIONS),
    { choices: Object.keys(CONDITIONS) },
  ),
  field('--restart-delay <duration>', 'the wait before that (default: 5s)', restart, 'delay', duration),
  field('--restart-max-attempts <n>', 'how often at most (default: no limit)', restart, 'maxAttempts', count),
  field('--restart-window <duration>', 'how far back attempts count (default: for ever)', restart, 'window', duration),
  rollout('update'),
  rollout('rollback'),
  custom(
    '--force',
    'replace the tasks, or run a job now, even if nothing else changes',
    boolean,
    (spec, forced) => {
      if (forced) taskOf(spec).forceUpdate = String(BigInt.asUintN(64, BigInt(taskOf(spec).forceUpdate) + 1n));
    },
    { only: 'update' },
  ),
]);
