import { expect, it } from 'vitest';
import { simulatedRuntime } from '../../test/support/runtime.js';
import { Code, notLeading } from '../api/errors.js';
import { SchedulingDefinition } from '../api/starling.js';
import { ControlDefinition, WatchDefinition } from '../api/swarmkit.js';
import { childController, Listeners, unlessAborted } from '../runtime/signals.js';
import { Unreachable } from './connection.js';
import { LeaderRoute } from './leader-route.js';
import { localChannel } from './local.js';

const never = new Promise(() => {});

/** Manager `a`, with `b` and `c` answering as the test says. */
function setUp(answers, caller = { address: '192.0.2.9:1' }) {
  const runtime = simulatedRuntime();
  const { clock } = runtime;
  const changed = new Listeners();
  const calls = [];
  let leader;
  const route = new LeaderRoute({
    runtime,
    nodeId: 'a',
    signal: childController().signal,
    whyNoLeader: () => 'no leader',
    membership: {
      members: () => ['a', 'b', 'c'].map((id) => ({ nodeId: id, address: id, leader: id === leader })),
      onChange: (listener, signal) => changed.add(listener, signal),
    },
    connect(address) {
      const closed = childController();
      return {
        forward(method, _input, { address: from }) {
          calls.push(`${method.name} from ${from} to ${address}`);
          const answer = answers[address]();
          return method.responseStream ? answer : unlessAborted(answer, closed.signal);
        },
        close: () => closed.abort(Object.assign(notLeading(), { code: Code.Canceled, message: 'cancelled' })),
      };
    },
  });
  const channel = localChannel(clock, route.invoke, caller);
  function elect(id) {
    leader = id;
    changed.emit();
  }
  return { clock, route, calls, elect, channel, control: channel.client(ControlDefinition) };
}

it('holds a call through an election, and says why after a few seconds', async () => {
  const { clock, control, elect, calls } = setUp({ b: async () => 'done' });
  await expect(clock.run(control.createService({}))).rejects.toMatchObject({
    code: Code.Unavailable,
    message: 'no leader',
  });
  clock.after(1500, () => elect('b'));
  expect(await clock.run(control.createService({}))).toBe('done');
  expect(calls).toEqual(['CreateService from 192.0.2.9:1 to b']);
});

it('never sends a write twice when the leader falls silent, but repeats a read', async () => {
  const { clock, control, elect, calls } = setUp({ b: () => never, c: async () => 'done' });
  elect('b');
  clock.after(1000, () => elect('c'));
  const [write, read] = await clock.run(Promise.allSettled([control.createService({}), control.listNodes({})]));
  expect(write.reason.message).toContain('may or may not have taken effect');
  expect(read.value).toBe('done');
  expect(calls.filter((call) => call.endsWith('to c'))).toEqual(['ListNodes from 192.0.2.9:1 to c']);
});

it('repeats a read whatever its name, as it does ExplainService', async () => {
  const { clock, channel, elect } = setUp({ b: () => never, c: async () => 'done' });
  elect('b');
  clock.after(1000, () => elect('c'));
  expect(await clock.run(channel.client(SchedulingDefinition).explainService({}))).toBe('done');
});

it.each([new Unreachable('refused'), notLeading()])('repeats a write that had no effect: %s', async (error) => {
  const { clock, control, elect, route } = setUp({ b: () => Promise.reject(error) });
  elect('b');
  clock.after(1000, () => {
    elect('a');
    route.lead(async () => 'mine', childController().signal);
  });
  expect(await clock.run(control.createService({}))).toBe('mine');
});

it('replaces a connection to the leader that hangs', async () => {
  let hanging = true;
  const { clock, control, elect } = setUp({ b: () => (hanging ? never : Promise.resolve('done')) });
  elect('b');
  clock.after(19_000, () => {
    hanging = false;
  });
  await expect(clock.run(control.createService({}))).rejects.toThrow('may or may not have taken effect');
  expect(await clock.run(control.createService({}))).toBe('done');
});

it('goes on probing after a probe has thrown', async () => {
  let answer = (): Promise<unknown> => {
    answer = () => never;
    throw new Error('bug');
  };
  const { clock, control, elect } = setUp({ b: () => answer() });
  elect('b');
  await clock.advance(6000);
  await expect(clock.run(control.createService({}))).rejects.toThrow('may or may not have taken effect');
});

it('refuses a second hop', async () => {
  const { clock, control, elect } = setUp({}, { address: '192.0.2.9:1', forwardedBy: 'c' });
  elect('b');
  await expect(clock.run(control.listNodes({}))).rejects.toMatchObject({ code: Code.ResourceExhausted });
});

it('ends a stream with an error when the leader changes', async () => {
  const { clock, channel, elect } = setUp({
    async *b() {
      yield 'first';
      await never;
    },
  });
  elect('b');
  const stream = channel.client(WatchDefinition).watch({})[Symbol.asyncIterator]();
  expect((await clock.run(stream.next())).value).toBe('first');
  clock.after(10, () => elect(undefined));
  await expect(clock.run(stream.next())).rejects.toThrow('the leader changed');
});
