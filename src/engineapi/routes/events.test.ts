import { expect, test } from 'vitest';
import { startEngineApi } from '../../../test/support/engine-api.js';
import { filters, jsonLines, open } from '../../../test/support/http.js';
import { eventually } from '../../../test/support/wait.js';
import { bind } from '../../api/calls.js';
import { ApiError, Code, unavailable } from '../../api/errors.js';
import { EventsDefinition, ListEventsResponse } from '../../api/starling.js';
import { WatchDefinition, WatchMessage } from '../../api/swarmkit.js';
import { toTimestamp } from '../../api/time.js';
import { EVENTS_PER_ENTRY } from '../../model/events/pages.js';
import { localChannel } from '../../rpc/local.js';
import { systemClock } from '../../runtime/clock.js';
import { Queue } from '../../runtime/queue.js';
import { MAX_QUEUED_BYTES } from './events.js';

/** A manager whose watches the test feeds. Each is listed in `watches`, with its request. */
async function withWatches(engine, stored = [], hasOwn = false) {
  const watches = [];
  const watch = (request, { caller, signal }) => {
    const queue = new Queue<WatchMessage>();
    watches.push({ request, queue, signal, of: caller.address || 'leader' });
    return queue;
  };
  const own = localChannel(systemClock, [bind(WatchDefinition, { watch })], { address: 'own store' });
  const history = bind(EventsDefinition, { listEvents: async () => ListEventsResponse.create({ events: stored }) });
  const channel = localChannel(systemClock, [bind(WatchDefinition, { watch }), history], { address: '' });
  const started = await startEngineApi({
    engine,
    backend: { channel: () => channel, ...(hasOwn && { ownWatch: () => own }) },
  });
  await eventually(() => watches.length > 0);
  return { ...started, watches };
}

const created = (name, index, ms = Date.now()) =>
  WatchMessage.create({
    version: { index },
    events: [
      {
        action: 1,
        object: { secret: { id: name, meta: { updatedAt: toTimestamp(ms) }, spec: { annotations: { name } } } },
      },
    ],
  });
const engineEvent = (ID, timeNano) =>
  `{"Type":"container","Action":"start","Actor":{"ID":"${ID}"},"timeNano":${timeNano}}\n`;
const idsIn = (text) => jsonLines(text).map(({ Actor }) => Actor.ID);
const noEvents = (request, response) => (request.url.includes('until') ? response.end() : response.flushHeaders());

test('past events of both kinds come in order of time, within the span and the filters', async () => {
  const { api, watches } = await withWatches((_request, response) =>
    response.end(engineEvent('engine', 20_000_000_000n)),
  );
  for (const [index, name] of ['early', 'first', 'last', 'late'].entries())
    watches[0].queue.push(created(name, index, 5000 + index * 10_000));
  expect(idsIn((await api.get('/events?since=10&until=30')).text)).toEqual(['first', 'engine', 'last']);
  expect(idsIn((await api.get(`/events?until=40&${filters({ secret: ['la'] })}`)).text)).toEqual([
    'engine',
    'last',
    'late',
  ]);
});

test("events from before this process come from the cluster's history, each once", async () => {
  const stored = (id, index, kind = 'secret') => ({
    ...{ id, name: id, kind, action: 'create' },
    ...{ sequence: index * EVENTS_PER_ENTRY, time: toTimestamp(index * 10_000) },
  });
  const history = [
    stored('early', 1),
    stored('old', 2),
    stored('task', 3, 'task'),
    stored('both', 4),
    stored('unseen', 5),
  ];
  const { api, watches } = await withWatches(noEvents, history);
  watches[0].queue.push(created('both', 4, 40_000));
  expect(idsIn((await api.get('/events?since=15&until=45')).text)).toEqual(['old', 'both']);
  // A span that is over has no live part, so it also gets what the watch has yet to see.
  expect(idsIn((await api.get('/events?since=35&until=60')).text)).toEqual(['both', 'unseen']);
});

test("a stream goes on after the cluster's watch and the Engine's stream have broken", async () => {
  const streams = [];
  const { socket, watches } = await withWatches((request, response) => {
    noEvents(request, response);
    if (!request.url.includes('until')) streams.push({ request, response });
  });
  let text = '';
  (await open(socket, 'GET', '/events')).on('data', (chunk) => {
    text += chunk;
  });
  await eventually(() => streams.length > 0);
  watches[0].queue.push(created('before', 7));
  watches[0].queue.end(unavailable('no leader'));
  streams[0].response.end(engineEvent('a', 4_000_000_000_123_456_789n));
  await eventually(() => watches.length === 2 && streams.length === 2);
  expect([watches[1].request.resumeFrom.index, streams[1].request.url]).toEqual([
    7,
    '/v1.41/events?since=4000000000.123456790',
  ]);
  watches[1].queue.push(created('after', 8));
  await eventually(() => text.includes('after'));
  expect(idsIn(text).sort()).toEqual(['a', 'after', 'before']);
  expect(text).toContain('"timeNano":4000000000123456789');
});

test('a watch that the leader cannot resume goes on from now', async () => {
  const { watches } = await withWatches(noEvents);
  watches[0].queue.push(created('a', 7));
  watches[0].queue.end(unavailable('no leader'));
  (await eventually(() => watches[1])).queue.end(new ApiError(Code.Unknown, 'versions are out of order'));
  expect((await eventually(() => watches[2])).request.resumeFrom).toBeUndefined();
});

test("the leader says where the present begins, and the manager's own store tells the rest", async () => {
  const { api, watches } = await withWatches(noEvents, [], true);
  watches[0].queue.push({ events: [], version: { index: 7 } });
  (await eventually(() => watches[1])).queue.push(created('a', 8, 5000));
  expect(watches[0].signal.aborted).toBe(true);
  expect(idsIn((await api.get('/events?since=1&until=9')).text)).toEqual(['a']);
  watches[1].queue.end(new ApiError(Code.OutOfRange, 'version 8 is too old'));
  await eventually(() => watches[2]);
  expect(watches.map(({ of, request }) => [of, request.resumeFrom?.index])).toEqual([
    ['leader', undefined],
    ['own store', 7],
    ['leader', undefined],
  ]);
});

test('a client that stops reading is cut off, and holds up nobody', async () => {
  const { socket, watches } = await withWatches(noEvents);
  const stuck = await open(socket, 'GET', '/events');
  const { events } = created('x'.repeat(4096), 1, Date.now() + 1000);
  for (let sent = 0; sent < 2 * MAX_QUEUED_BYTES; sent += 64 * 4096)
    watches[0].queue.push({ events: Array(64).fill(events[0]) });
  await eventually(() => watches[0].queue.length === 0);
  await expect(stuck.toArray()).rejects.toThrow('aborted');
});
