// The words for restarts and updates.
import {
  RestartPolicy_RestartCondition,
  UpdateConfig_FailureAction,
  UpdateConfig_UpdateOrder,
} from '../../api/swarmkit.js';

const { NONE, ON_FAILURE, ANY } = RestartPolicy_RestartCondition;
const { PAUSE, CONTINUE, ROLLBACK } = UpdateConfig_FailureAction;

export const CONDITIONS = { any: ANY, failure: ON_FAILURE, 'on-failure': ON_FAILURE, none: NONE };

export const FAILURE_ACTIONS = { pause: PAUSE, continue: CONTINUE, rollback: ROLLBACK };

export const ORDERS = {
  'stop-first': UpdateConfig_UpdateOrder.STOP_FIRST,
  'start-first': UpdateConfig_UpdateOrder.START_FIRST,
};
