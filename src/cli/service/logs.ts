import { once } from 'node:events';
import { type LogMessage, LogStream, LogsDefinition, SubscribeLogsRequest } from '../../api/swarmkit.js';
import { parseDuration, toTimestamp } from '../../api/time.js';
import { count } from '../../compose/notation/values.js';
import { type Command, flag } from '../command.js';
import type { Context } from '../context.js';
import { find, list, namer } from '../lookup.js';
import { printable, printableBlock, render, toned } from '../output/text.js';
import { timeText } from '../output/units.js';

/** A duration before now, a date, or seconds since 1970. */
export function parseSince(text: string, now = Date.now()): number {
  const before = parseDuration(text);
  if (before !== undefined && text !== '0') return now - before;
  const time = /^\d+(\.\d+)?$/.test(text)
    ? Number(text) * 1000
    : /^\d{4}-\d\d-\d\d/.test(text)
      ? Date.parse(text)
      : Number.NaN;
  if (Number.isNaN(time)) throw new Error('expected a duration such as 10m, or a time such as 2030-01-31T12:00:00Z');
  return time;
}

/** Names each source of log lines once. */
function prefixer(context: Context): (message: LogMessage) => Promise<string> {
  const known = new Map<string, string>();
  return async ({ context: source }) => {
    const { taskId = '', nodeId = '' } = source ?? {};
    let prefix = known.get(taskId);
    if (prefix === undefined) {
      const resolves = taskId !== '' && !context.flags.on('no-resolve');
      const [[task], nodeName] = await Promise.all([
        resolves ? list(context, 'task', { idPrefixes: [taskId] }) : [],
        namer(context, 'node', [nodeId]),
      ]);
      const name = task ? `${task.serviceAnnotations?.name}.${task.slot}` : taskId;
      prefix = `${render(toned(`${name}@${nodeName(nodeId)}❯`, 'dim'), context.colour)} `;
      known.set(taskId, prefix);
    }
    return prefix;
  };
}

const SELECTORS = { service: 'serviceIds', task: 'taskIds', node: 'nodeIds' } as const;

export function logsCommand(kind: keyof typeof SELECTORS, example: string): Command {
  return {
    name: 'logs',
    aliases: ['log'],
    args: `<${kind}...>`,
    summary: `Print the output of ${kind === 'task' ? 'tasks' : `a ${kind}'s tasks`}`,
    examples: [`${kind} logs ${example}`, `${kind} logs --follow --tail 20 --timestamps ${example}`],
    flags: [
      flag('-f, --follow', 'go on printing until Ctrl-C'),
      flag('--tail <n>', "only each task's last lines"),
      flag('--since <time>', 'only from a time, or from a duration ago'),
      flag('-t, --timestamps', 'show when each line was written'),
      flag('--details', 'show the attributes that the log driver adds'),
      flag('--raw', 'leave out the task and node'),
    ],
    async run(context, args, flags) {
      const lines = flags.parsed('tail', (text) => (text === 'all' ? undefined : count(text)));
      const since = flags.parsed('since', parseSince);
      const objects = await Promise.all(args.map((reference) => find(context, kind, reference)));
      const request = SubscribeLogsRequest.create({
        selector: { [SELECTORS[kind]]: objects.map(({ id }) => id) },
        options: {
          streams: [LogStream.LOG_STREAM_STDOUT, LogStream.LOG_STREAM_STDERR],
          follow: flags.on('follow'),
          tail: lines === undefined ? 0 : -lines - 1,
          since: since === undefined ? undefined : toTimestamp(since),
        },
      });
      const prefixOf = prefixer(context);
      for await (const { messages } of context.client(LogsDefinition).subscribeLogs(request)) {
        for (const message of messages) {
          const output = message.stream === LogStream.LOG_STREAM_STDERR ? context.io.stderr : context.io.stdout;
          const attributes = flags.on('details')
            ? message.attrs.map(({ key, value }) => `${key}=${value}`).join(',')
            : '';
          const head = [
            flags.on('timestamps') ? `${timeText(message.timestamp)} ` : '',
            flags.on('raw') ? '' : await prefixOf(message),
            attributes && `${printable(attributes)} `,
          ].join('');
          const data = output.isTTY ? Buffer.from(printableBlock(message.data.toString())) : message.data;
          const end = flags.on('raw') || data.at(-1) === 0x0a ? '' : '\n';
          if (!output.write(Buffer.concat([Buffer.from(head), data, Buffer.from(end)]))) await once(output, 'drain');
        }
      }
    },
  };
}
