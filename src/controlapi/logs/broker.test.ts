import { beforeEach, expect, test } from 'vitest';
import { collect, controlPlane } from '../../../test/support/control.js';
import { Code } from '../../api/errors.js';
import { NodeStatus_State, PublishLogsMessage, TaskState } from '../../api/swarmkit.js';
import { Queue } from '../../runtime/queue.js';

const SELECTOR = { serviceIds: ['web'] };
let plane;

beforeEach(async () => {
  plane = await controlPlane({ nodes: ['a', 'b', 'c'].map((id) => ({ id, description: { hostname: `host-${id}` } })) });
  for (const id of ['a', 'b']) await addTask(id);
});

const addTask = (nodeId) =>
  plane.addTask(`on-${nodeId}`, nodeId, { serviceId: 'web', status: { state: TaskState.RUNNING } });

async function settled(value) {
  await plane.clock.advance();
  return value;
}

const listen = (nodeId) => settled(collect((options) => plane.broker(nodeId).listenSubscriptions({}, options)));
const subscribe = (options) =>
  settled(collect((call) => plane.logs.subscribeLogs({ selector: SELECTOR, options }, call)));
const lines = ({ messages }) => messages.flatMap((batch) => batch.messages.map(({ data }) => data.toString()));

function line(subscriptionId, nodeId, text, seconds = 1, taskId = `on-${nodeId}`) {
  const message = { context: { nodeId, serviceId: 'web', taskId }, timestamp: { seconds }, data: Buffer.from(text) };
  return PublishLogsMessage.fromPartial({ subscriptionId, messages: [message] });
}

function publish(nodeId, ...messages) {
  const queue = new Queue();
  for (const message of messages) queue.push(message);
  queue.end();
  return plane.clock.run(plane.broker(nodeId).publishLogs(queue));
}

test('only the nodes with tasks are asked, and the stream ends when all have answered', async () => {
  const [a, b, c] = [await listen('a'), await listen('b'), await listen('c')];
  const client = await subscribe();
  const { id, options } = a.messages[0];
  expect(options).toBeDefined();
  await publish('a', line(id, 'a', 'from a'));
  expect(client.ended).toBe(false);
  await publish('b', line(id, 'b', 'from b'));
  expect(lines(client)).toEqual(['from a', 'from b']);
  expect(client).toMatchObject({ ended: true, error: undefined });
  expect(b.messages.map(({ close }) => close)).toEqual([false, true]);
  expect(c.messages).toEqual([]);
});

test('the logs that can be had come first, and then the name of the node that is missing', async () => {
  const a = await listen('a');
  const client = await subscribe();
  await publish('a', line(a.messages[0].id, 'a', 'from a'));
  await plane.clock.until(() => client.ended);
  expect(lines(client)).toEqual(['from a']);
  expect(client.error.message).toMatch(/^warning: incomplete log stream.* node b \(host-b\) is not available$/);
});

test('a followed stream takes in new nodes, and says when one goes down', async () => {
  const [, , c] = [await listen('a'), await listen('b'), await listen('c')];
  const client = await subscribe({ follow: true });
  await addTask('c');
  await publish('c', line(c.messages[0].id, 'c', 'from c'));
  await plane.change('node', 'b', { status: { state: NodeStatus_State.DOWN, message: '', addr: '' } });
  expect(lines(client)).toEqual(['from c', expect.stringContaining('node b (host-b) is not available')]);
  expect(client.ended).toBe(false);
});

test('a node that comes back goes on where it was, with no line twice', async () => {
  const first = await listen('a');
  const client = await subscribe({ follow: true, tail: -11 });
  const { id } = first.messages[0];
  await publish('a', line(id, 'a', 'one', 1), line(id, 'a', 'two', 2));
  const second = await listen('a');
  expect(second.messages[0].options).toMatchObject({ since: { seconds: 2 }, tail: 0 });
  await publish('a', line(id, 'a', 'two', 2), line(id, 'a', 'three', 3));
  expect(lines(client)).toEqual(['one', 'two', 'three']);
});

test('a node publishes only its own tasks, and only where it was asked', async () => {
  const a = await listen('a');
  const client = await subscribe({ follow: true });
  const { id } = a.messages[0];
  await expect(publish('c', line(id, 'c', 'x'))).rejects.toMatchObject({ code: Code.NotFound });
  await expect(publish('a', line(id, 'b', 'x'))).rejects.toMatchObject({ code: Code.PermissionDenied });
  await expect(publish('a', line(id, 'a', 'x', 1, 'on-b'))).rejects.toMatchObject({ code: Code.PermissionDenied });
  expect(lines(client)).not.toContain('x');
});

test('a client that stops reading stops the node, and one that leaves frees it', async () => {
  const a = await listen('a');
  const leave = new AbortController();
  const stream = plane.logs.subscribeLogs({ selector: SELECTOR, options: { follow: true } }, { signal: leave.signal });
  await settled(void stream[Symbol.asyncIterator]().next());
  let sent = 0;
  async function* flood() {
    while (sent < 10_000) yield line(a.messages[0].id, 'a', 'x'.repeat(10_000), ++sent);
  }
  const publishing = plane.broker('a').publishLogs(flood());
  await plane.clock.advance(1000);
  expect(sent).toBeLessThan(200);
  leave.abort();
  await plane.clock.run(publishing);
  expect(sent).toBeLessThan(200);
  expect(a.messages.at(-1).close).toBe(true);
});

test("the end of a term fails both a client's stream and a node's", async () => {
  const streams = [await listen('a'), await subscribe({ follow: true })];
  await settled(plane.elect());
  expect(streams.map(({ error }) => error.code)).toEqual([Code.Unavailable, Code.Unavailable]);
});
