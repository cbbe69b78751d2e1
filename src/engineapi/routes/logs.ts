// The logs of a service or a task, framed as the Engine frames a container's.

import { invalidArgument, messageOf } from '../../api/errors.js';
import * as api from '../../api/swarmkit.js';
import { FrameStream } from '../../engine/framing.js';
import type { Reply } from '../../http/reply.js';
import { asRpcError, type Context, channelOf, controlOf } from '../cluster.js';
import { formatTime } from '../convert/values.js';
import type { Routes } from '../http/handler.js';
import type { Query } from '../http/query.js';
import type { ApiRequest } from '../http/request.js';
import { find } from '../lookup.js';

function optionsOf(query: Query): api.LogSubscriptionOptions {
  const streams = [
    ...(query.flag('stdout') ? [api.LogStream.LOG_STREAM_STDOUT] : []),
    ...(query.flag('stderr') ? [api.LogStream.LOG_STREAM_STDERR] : []),
  ];
  if (streams.length === 0) throw invalidArgument("must specify at least one of 'stdout' or 'stderr'");
  const tail = query.text('tail') || 'all';
  if (!/^(all|\d{1,15})$/.test(tail)) throw invalidArgument('tail value must be a positive integer or "all"');
  return {
    streams,
    follow: query.flag('follow'),
    tail: tail === 'all' ? 0 : -Number(tail) - 1,
    since: query.time('since'),
  };
}

/** As Go's url.QueryEscape, which the client undoes. */
const escaped = (text: string): string => new URLSearchParams({ '': text }).toString().slice(1);

/** The client finds each line's task in these, so a container's own attributes cannot replace them. */
function detailsOf({ attrs, context }: api.LogMessage): string {
  const details = new Map(attrs.map(({ key, value }) => [key, value]))
    .set('com.docker.swarm.node.id', context?.nodeId ?? '')
    .set('com.docker.swarm.service.id', context?.serviceId ?? '')
    .set('com.docker.swarm.task.id', context?.taskId ?? '');
  return [...details]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .map(([key, value]) => `${escaped(key)}=${escaped(value)}`)
    .join(',');
}

function frame(stream: FrameStream, data: Buffer): Buffer {
  const header = Buffer.alloc(8);
  header[0] = stream;
  header.writeUInt32BE(data.length, 4);
  return Buffer.concat([header, data]);
}

async function* framed(
  batches: AsyncIterable<api.SubscribeLogsMessage>,
  query: Query,
  tty: boolean,
): AsyncGenerator<Buffer> {
  const [timestamps, details] = [query.flag('timestamps'), query.flag('details')];
  const wrap = (stream: FrameStream, data: Buffer): Buffer => (tty ? data : frame(stream, data));
  const format = (message: api.LogMessage): Buffer => {
    const time = timestamps ? `${formatTime(message.timestamp ?? api.Timestamp.create())} ` : '';
    const prefix = Buffer.from(details ? `${time}${detailsOf(message)} ` : time);
    const stream = message.stream === api.LogStream.LOG_STREAM_STDERR ? FrameStream.Stderr : FrameStream.Stdout;
    return wrap(stream, Buffer.concat([prefix, message.data]));
  };
  try {
    for await (const { messages } of batches) yield Buffer.concat(messages.map(format));
  } catch (error) {
    yield wrap(FrameStream.Failure, Buffer.from(`Error grabbing logs: ${messageOf(asRpcError(error))}\n`));
  }
}

export function logRoutes(context: Context): Routes {
  async function logs(request: ApiRequest, kind: 'service' | 'task', term: string): Promise<Reply> {
    const options = optionsOf(request.query);
    const found = await find(controlOf(context, request), kind, term);
    const container = 'desiredState' in found ? found.spec?.container : found.spec?.task?.container;
    if (!container) throw invalidArgument('logs only supported on container tasks');
    const selector = api.LogSelector.create({ [`${kind}Ids`]: [found.id] });
    const batches = channelOf(context.backend)
      .client(api.LogsDefinition)
      .subscribeLogs({ selector, options }, { signal: request.signal });
    const type = !container.tty && request.version >= 42 ? 'multiplexed' : 'raw';
    return {
      status: 200,
      headers: { 'content-type': `application/vnd.docker.${type}-stream` },
      body: framed(batches, request.query, container.tty),
    };
  }

  return {
    'GET /services/:id/logs': (request, id) => logs(request, 'service', id),
    'GET /tasks/:id/logs': (request, id) => logs(request, 'task', id),
  };
}
