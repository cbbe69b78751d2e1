import { checkDashboardSettings } from '../dashboard/serve.js';
import { checkEngineApiOptions } from '../engineapi/serve.js';
import { loadConfig } from './config/config.js';
import type { Given } from './config/settings.js';
import { replicationOf } from './config/store-flags.js';
import { dashboardSettings } from './dashboard.js';

import { engineApiSettings } from './engine-api.js';

/** Checks all that can be checked without starting anything. */
export function validate(flags: Given): void {
  const config = loadConfig(flags);
  checkEngineApiOptions(engineApiSettings(config));
  const dashboard = dashboardSettings(config);
  if (dashboard) checkDashboardSettings(dashboard);
  replicationOf(config);
}
