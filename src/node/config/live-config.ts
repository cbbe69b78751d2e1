import { messageOf } from '../../api/errors.js';
import type { Logger } from '../../runtime/logger.js';
import { Listeners } from '../../runtime/signals.js';
import { loadConfig, reloaded } from './config.js';
import type { Config, Given } from './settings.js';

/** The settings of a running swarmd. A reload swaps all of them at once, or none. */
export class LiveConfig {
  readonly onReload = new Listeners();
  #current: Config;

  constructor(private readonly flags: Given) {
    this.#current = loadConfig(flags);
  }

  get current(): Config {
    return this.#current;
  }

  reload(log: Logger): void {
    try {
      const { config, needRestart } = reloaded(this.#current, loadConfig(this.flags));
      this.#current = config;
      this.onReload.emit();
      if (needRestart.length > 0)
        log.warn({ settings: needRestart }, 'these settings take effect only at the next start');
      log.info('reloaded the configuration');
    } catch (error) {
      log.error({ cause: messageOf(error) }, 'the configuration was not reloaded, and nothing has changed');
    }
  }
}
