// Hosts that call each other in memory, on a simulated clock. Every message is encoded and decoded on its way.
// As with TCP, a connection is ordered and a cut only delays it. Messages are lost when a connection breaks, and are
// reordered between connections.

import { ApiError, Code, unavailable } from '../../src/api/errors.js';
import { encode } from '../../src/api/wire.js';
import { splitHostPort } from '../../src/model/address.js';
import { Unreachable } from '../../src/rpc/connection.js';
import { asApiError, handlerTable, localChannel } from '../../src/rpc/local.js';
import { Queue } from '../../src/runtime/queue.js';
import { childController, onAbort } from '../../src/runtime/signals.js';

/** A stream's writer waits once this many of its messages are unread. */
const WINDOW = 64;
const PROBE_TIMEOUT_MS = 400;

export class SimulatedNetwork {
  /** The one-way delay of each message. A function may vary it. */
  delayMs = (_from, _to) => 1;
  /** The chance that a message breaks its connection in place of arriving. */
  loss = 0;
  /** Called with `{from, to, path, message}` for each request and response that is sent. */
  onMessage = undefined;
  #cuts = new Set();
  /** Hosts without power, and hosts whose process gets no time. */
  #off = new Set();
  #paused = new Set();
  #listeners = new Map();
  #connections = new Set();

  constructor({ clock, random }) {
    this.clock = clock;
    this.random = random;
  }

  /** Serves bindings or an Invoke at `host:port`. Returns a function that stops, and resets its connections. */
  listen(address, target) {
    const listener = { invoke: typeof target === 'function' ? target : handlerTable(target).invoke };
    this.#listeners.set(address, listener);
    return () => {
      if (this.#listeners.get(address) === listener) this.#listeners.delete(address);
      for (const connection of [...this.#connections]) if (connection.listener === listener) this.#reset(connection);
    };
  }

  /** A Dialer for a process on `host`. `identity` is who its calls come from, or a function that says so. */
  dialer(host, identity) {
    return (address) => {
      let connection;
      const invoke = (method, input, call) => {
        if (!connection || connection.broken) connection = this.#connect(host, address, identity);
        const responses = this.#call(connection, method, input, call.signal);
        return method.responseStream ? responses : first(responses);
      };
      const channel = localChannel(this.clock, invoke, { address: '' });
      const close = () => {
        channel.close();
        if (connection) this.#reset(connection);
      };
      return { client: channel.client, close };
    };
  }

  /** Raft's PortProbe, for a process on `host`. */
  portProbe(host) {
    return (address) => {
      const to = splitHostPort(address).host;
      const open = this.#carries(host, to) && this.#carries(to, host);
      const ms = open ? 2 * this.delayMs(host, to) : PROBE_TIMEOUT_MS;
      return new Promise((resolve) => this.clock.after(ms, () => resolve(open && this.#listeners.has(address))));
    };
  }

  /** Nothing gets from one host to the other. The way back stays open. */
  cut(from, to) {
    this.#cuts.add(`${from}>${to}`);
  }

  /** Nothing gets from a host of one group to a host of another. */
  partition(...groups) {
    for (const group of groups) {
      const others = groups.filter((other) => other !== group).flat();
      for (const from of group) for (const to of others) this.cut(from, to);
    }
  }

  heal() {
    this.#cuts.clear();
    this.#deliverAll();
  }

  /** The host's process dies: its ports close, and its connections are reset. */
  kill(host) {
    this.#paused.delete(host);
    for (const address of [...this.#listeners.keys()]) {
      if (splitHostPort(address).host === host) this.#listeners.delete(address);
    }
    for (const connection of [...this.#connections]) {
      if (connection.up.from === host) connection.down.dead = true;
      if (connection.up.to === host && connection.listener) connection.up.dead = true;
      if (connection.up.dead || connection.down.dead) this.#reset(connection);
    }
  }

  /** As `kill`, but its peers hear only silence until `powerOn`. */
  powerOff(host) {
    this.#off.add(host);
    this.kill(host);
  }

  powerOn(host) {
    this.#off.delete(host);
    this.#deliverAll();
  }

  /** The host's process reads nothing until `resume`, though its ports still accept. */
  pause(host) {
    this.#paused.add(host);
  }

  resume(host) {
    this.#paused.delete(host);
    this.#deliverAll();
  }

  #carries(from, to) {
    return !this.#off.has(from) && !this.#off.has(to) && !this.#cuts.has(`${from}>${to}`);
  }

  #connect(from, address, identity) {
    const to = splitHostPort(address).host;
    const connection = {
      address,
      caller: { identity: typeof identity === 'function' ? identity() : identity, address: `${from}:49152` },
      up: { from, to, packets: [], dead: false },
      down: { from: to, to: from, packets: [], dead: false },
      client: childController(),
      server: childController(),
      broken: false,
    };
    this.#connections.add(connection);
    this.#send(connection.up, () => {
      connection.listener = this.#listeners.get(address);
      if (!connection.listener) this.#reset(connection, new Unreachable(`cannot reach ${address}: connection refused`));
    });
    return connection;
  }

  /** Each end learns of it after what was already on its way there. */
  #reset(connection, reason = unavailable(`the connection to ${connection.address} was reset`)) {
    if (connection.resetting) return;
    connection.resetting = true;
    const tell = (pipe, notice) => {
      this.#send(
        pipe,
        () => {
          notice();
          connection.told = (connection.told ?? 0) + 1;
          if (connection.told === 2) this.#connections.delete(connection);
        },
        true,
      );
    };
    tell(connection.up, () => connection.up.dead || connection.server.abort(reason));
    tell(connection.down, () => {
      connection.broken = true;
      if (!connection.down.dead) connection.client.abort(reason);
    });
  }

  #send(pipe, arrive, evenIfDead = false) {
    const due = this.clock.monotonic() + this.delayMs(pipe.from, pipe.to);
    pipe.packets.push({ due, arrive, evenIfDead });
    this.clock.after(due - this.clock.monotonic(), () => this.#deliver(pipe));
  }

  #deliver(pipe) {
    const now = this.clock.monotonic() + 1e-6;
    while (pipe.packets[0]?.due <= now && this.#carries(pipe.from, pipe.to) && !this.#paused.has(pipe.to)) {
      const { arrive, evenIfDead } = pipe.packets.shift();
      if (evenIfDead || !pipe.dead) arrive();
    }
  }

  #deliverAll() {
    for (const { up, down } of [...this.#connections]) for (const pipe of [up, down]) this.#deliver(pipe);
  }

  /** Sends the messages of `source`, and then its end, down one pipe into the queue that this returns. */
  #pump(connection, pipe, { path, codec }, source, signal, onError) {
    let unread = 0;
    let wake;
    const target = new Queue({
      onTake() {
        unread--;
        wake?.();
      },
    });
    onAbort(signal, () => wake?.());
    const send = (arrive) => {
      if (this.loss > 0 && this.random.fraction() < this.loss) this.#reset(connection);
      if (!connection.resetting) this.#send(pipe, arrive);
    };
    const run = async () => {
      for await (const message of source) {
        if (signal.aborted) return;
        this.onMessage?.({ from: pipe.from, to: pipe.to, path, message });
        const bytes = Buffer.from(encode(codec, message));
        send(() => target.push(codec.decode(bytes)));
        unread++;
        while (unread >= WINDOW && !signal.aborted) {
          await new Promise((resolve) => {
            wake = resolve;
          });
        }
      }
      send(() => target.end());
    };
    run().catch((error) => (onError ? onError() : send(() => target.end(copyOf(error)))));
    return target;
  }

  async *#call(connection, method, input, signal) {
    const { path } = method;
    const client = childController(signal, connection.client.signal);
    const server = childController(connection.server.signal);
    const accepted = new Queue();
    let requests;
    this.#send(connection.up, () => {
      if (connection.listener && !server.signal.aborted) accepted.push(true);
    });
    async function* serve() {
      await first(accepted);
      const request = method.requestStream ? requests : await first(requests);
      const output = connection.listener.invoke(method, request, { caller: connection.caller, signal: server.signal });
      if (method.responseStream) yield* output;
      else yield await output;
    }
    const up = { path, codec: method.requestType };
    const source = method.requestStream ? input : [input];
    requests = this.#pump(connection, connection.up, up, source, client.signal, () => client.abort(CANCELED));
    const responses = this.#pump(
      connection,
      connection.down,
      { path, codec: method.responseType },
      serve(),
      server.signal,
    );
    onAbort(server.signal, () => requests.abort(CANCELED));
    onAbort(client.signal, () => {
      responses.end(client.signal.reason);
      if (!connection.resetting) this.#send(connection.up, () => server.abort(CANCELED));
    });
    try {
      yield* responses;
    } finally {
      client.abort(CANCELED);
    }
  }
}

const CANCELED = new ApiError(Code.Canceled, 'the call was cancelled');

/** Only its code and its text cross the wire. */
function copyOf(error) {
  const { code, message } = asApiError(error);
  return new ApiError(code, message);
}

async function first(source) {
  for await (const item of source) return item;
  throw CANCELED;
}
