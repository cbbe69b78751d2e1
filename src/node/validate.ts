import { checkEngineApiOptions } from '../engineapi/serve.js';
import { loadConfig } from './config/config.js';
import type { Given } from './config/settings.js';
import { engineApiSettings } from './engine-api.js';

/** Checks all that can be checked without starting anything. */
export function validate(flags: Given): void {
  checkEngineApiOptions(engineApiSettings(loadConfig(flags)));
}
