// Which requests take over their connection, and how Node is told to let go of it.
import { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { router } from '../../http/router.js';
import { parseTarget } from './target.js';

const tunnelled = router({
  'POST /containers/*id/attach': true,
  'GET /containers/*id/attach/ws': true,
  'POST /exec/*id/start': true,
  'POST /session': true,
  'POST /grpc': true,
});

/** The answer to the end of the headers that makes llhttp stop there. */
const UPGRADE_WITHOUT_BODY = 2;

interface Parser {
  onIncoming?: ((incoming: IncomingMessage, keepAlive: boolean) => number) | null;
}

const stopping = new WeakSet<object>();

/**
 * From Node 26 on, the parser goes on to read an upgrade's body, and takes what follows it for a second request. No
 * public option turns that off, and the Engine must get the bytes as they came: a body may be followed by a
 * process's input, or be that input and never end.
 */
function stopAfterHeaders(socket: Socket): void {
  const { parser } = socket as { parser?: Parser };
  const onIncoming = parser?.onIncoming;
  if (!parser || !onIncoming || stopping.has(onIncoming)) return;
  parser.onIncoming = (incoming, keepAlive) => {
    const next = onIncoming.call(parser, incoming, keepAlive);
    return (incoming as RoutedMessage).upgrade ? UPGRADE_WITHOUT_BODY : next;
  };
  stopping.add(parser.onIncoming);
}

/** The Engine takes over a connection by its route, with or without an Upgrade header, and so do we. */
export class RoutedMessage extends IncomingMessage {
  constructor(socket: Socket) {
    super(socket);
    stopAfterHeaders(socket);
  }

  get upgrade(): boolean {
    try {
      return tunnelled(this.method ?? '', parseTarget(this.url ?? '').path) !== undefined;
    } catch {
      return false;
    }
  }

  set upgrade(_fromHeaders: boolean) {}
}

/** Without this check, a Node that keeps the body after all would leave the client hanging. */
export function checkBodyIsOnSocket({ complete, readableLength }: IncomingMessage): void {
  if (complete && readableLength === 0) return;
  throw new Error(`cannot pass this connection on to the Engine under Node ${process.version}: use Node 20 to 26`);
}
