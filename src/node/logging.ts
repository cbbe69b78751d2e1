import { destination, type Logger, pino, stdSerializers, stdTimeFunctions } from 'pino';
import { ApiError } from '../api/errors.js';
import type { Config } from './config/settings.js';

export function levelOf(config: Config): string {
  return config['log-level'] === 'panic' ? 'fatal' : config['log-level'];
}

/** Logs to standard error: readable lines on a terminal, and JSON anywhere else. */
export async function createLogger(level: string): Promise<Logger> {
  const options = {
    level,
    base: undefined,
    timestamp: stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
    // An ApiError is an expected outcome, and its stack would only bury the message.
    serializers: { err: (error: Error) => (error instanceof ApiError ? error.message : stdSerializers.err(error)) },
  };
  // A full disk or a closed pipe under the log must not take the node down.
  const output = destination({ dest: 2, sync: true, maxLength: 1024 * 1024 }).on('error', () => {});
  if (!process.stderr.isTTY) return pino(options, output);
  const { PinoPretty } = await import('pino-pretty');
  return pino(options, PinoPretty({ destination: output, singleLine: true, translateTime: 'SYS:HH:MM:ss.l' }));
}
