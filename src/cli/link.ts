import type { CallChannel } from '../rpc/connection.js';

export interface Link {
  readonly connection: CallChannel;
  /** Rewords a failure to connect so that it says what to do. */
  explain(error: unknown): unknown;
}
