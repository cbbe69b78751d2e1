// Real containers: how long a user waits for them, and how long the bare Engines need for the same ones.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Engine } from '../src/engine/client.js';
import { jsonLines } from '../src/engine/framing.js';
import { eventually } from '../test/support/wait.js';
import { startNomad } from './nomad.js';
import { isStarling } from './systems.js';

const [REPLICAS, PARALLELISM, SERVICES, PORT] = [30, 10, 20, 8080];
const [FIRST_IMAGE, SECOND_IMAGE] = ['busybox:latest', 'busybox:v2'];
/** It answers /hostname with its container's ID. As a first process it ignores SIGTERM. */
const SERVER = ['httpd', '-f', '-h', '/etc'];
const QUIETLY = ['--detach', '--quiet', '--no-resolve-image'];
const TIMEOUT_MS = 120_000;
const TASKS_LOOK_MS = 25;
const FIRST_ANSWER_MS = 1000;
/** For the work that follows the forming of a cluster, or a deployment, to end before the next clock starts. */
const SETTLE_MS = 2000;
/** The floor is the best of these numbers of starts at once on each Engine. */
const AT_ONCE = [2, 4, 30];

const engineAt = (socket) => new Engine(`unix://${socket}`);
const enginesOf = ({ hosts }, count = 3) => hosts.slice(0, count).map(({ engineSocket }) => engineAt(engineSocket));

/** Counts the Engines' `start` events from now on. `all` resolves at the last one. */
async function followStarts(lab, count, signal) {
  const query = { filters: { type: ['container'], event: ['start'] }, since: (Date.now() / 1000).toFixed(3) };
  const streams = await Promise.all(enginesOf(lab).map((engine) => engine.open('GET', '/events', { query, signal })));
  let seen = 0;
  const follow = async (stream) => {
    for await (const _ of jsonLines(stream)) if (++seen === count) return;
    throw new Error('an Engine ended its event stream');
  };
  const all = Promise.race(streams.map(follow)).catch(() => {
    throw new Error(`only ${seen} of ${count} containers started`);
  });
  return { all };
}

/** Gives a function that asks the managers how many tasks of the image run. */
async function taskCounter(lab, image) {
  const [first] = lab.hosts;
  const managers = engineAt(isStarling(lab) ? first.starlingSocket : first.engineSocket);
  await managers.version();
  const query = { filters: { 'desired-state': ['running'] } };
  const runs = ({ Spec, Status }) => Status.State === 'running' && Spec.ContainerSpec.Image === image;
  return async (signal) => (await managers.json('GET', '/tasks', { query, signal })).filter(runs).length;
}

/**
 * Seconds from the request until the managers list that many running tasks of the image. They are asked only after
 * the last container has started, so the measurement takes no CPU from the work.
 */
async function untilRunning(lab, image, count, request, ownCounter) {
  await sleep(SETTLE_MS);
  const countRunning = ownCounter ?? (await taskCounter(lab, image));
  const over = new AbortController();
  const { signal } = over;
  const timeout = setTimeout(() => over.abort(new Error(`${count} tasks did not run in time`)), TIMEOUT_MS);
  try {
    const starts = await followStarts(lab, count, signal);
    const start = performance.now();
    await Promise.all([request(), starts.all]);
    while ((await countRunning(signal)) < count) await sleep(TASKS_LOOK_MS, undefined, { signal });
    return (performance.now() - start) / 1000;
  } finally {
    clearTimeout(timeout);
    over.abort();
  }
}

/**
 * A host hears of a running task a moment after the managers do, so its first answer is waited for. No later request
 * may fail. Stock's mesh needs IPVS, which the lab's kernel may lack, so it is not asked.
 */
async function checkPort(lab) {
  if (!isStarling(lab)) return;
  const [client, ...others] = lab.hosts.slice(0, 3);
  const script = 'for _ in $(seq "$1"); do timeout 5 busybox wget -qO- "$2"; done';
  for (const { ip } of others) {
    const ask = (times) => client.exec('sh', '-ec', script, '-', `${times}`, `http://${ip}:${PORT}/hostname`);
    await eventually(() => ask(1), FIRST_ANSWER_MS);
    await ask(REPLICAS);
  }
}

function createService({ docker }, ...flags) {
  const replicas = ['--replicas', `${REPLICAS}`, '--update-parallelism', `${PARALLELISM}`, '--stop-signal', 'SIGKILL'];
  return docker('service', 'create', ...QUIETLY, '--name', 'web', ...replicas, ...flags, FIRST_IMAGE, ...SERVER);
}

/** Services of one replica on the stack's own overlay. The first publishes a port. */
function writeStackFile({ hosts }, port, image) {
  const services = Array.from({ length: SERVICES }, (_, i) => [
    `service${i}`,
    { image, command: SERVER, ...(i === 0 && { ports: [`${port}:80`] }) },
  ]);
  const file = join(hosts[0].dir, 'stack.json');
  writeFileSync(file, JSON.stringify({ version: '3.8', services: Object.fromEntries(services) }));
  return file;
}

export const CONTAINER_MEASUREMENTS = {
  async containers(lab, system) {
    await system.docker('network', 'create', '--driver', 'overlay', 'backend');
    const containers = await untilRunning(lab, FIRST_IMAGE, REPLICAS, () =>
      createService(system, '--network', 'backend', '--publish', `${PORT}:80`),
    );
    await checkPort(lab);
    const containerUpdate = await untilRunning(lab, SECOND_IMAGE, REPLICAS, () =>
      system.docker('service', 'update', ...QUIETLY, '--image', SECOND_IMAGE, 'web'),
    );
    await checkPort(lab);
    return { containers, containerUpdate };
  },
  async bridge(lab, system) {
    const create = () => createService(system, '--constraint', `node.hostname==${lab.hosts[0].name}`);
    return { bridge: await untilRunning(lab, FIRST_IMAGE, REPLICAS, create) };
  },
  async stack(lab, { docker }) {
    const deploy = (name, port, image) => {
      const flags = ['--detach=true', '--resolve-image', 'never', '--compose-file', writeStackFile(lab, port, image)];
      return untilRunning(lab, image, SERVICES, () => docker('stack', 'deploy', ...flags, name));
    };
    const stack = await deploy('shop', PORT, FIRST_IMAGE);
    await checkPort(lab);
    // The first also sets up each host's part of the mesh, which stock does when a node joins.
    return { stack, secondStack: await deploy('blog', PORT + 1, SECOND_IMAGE) };
  },
};

/** Nomad refuses to run `latest` if it cannot pull it, so it gets the other tag of the same image. */
export const NOMAD_MEASUREMENTS = {
  async bridge(lab) {
    const { runOnFirstHost, countRunning } = await startNomad(lab);
    const run = () => runOnFirstHost(REPLICAS, SECOND_IMAGE, SERVER);
    return { bridge: await untilRunning(lab, SECOND_IMAGE, REPLICAS, run, countRunning) };
  },
};

export const CONTAINER_FIGURES = {
  containers: { work: '30 containers on an overlay with a published port, from create to running', unit: 's' },
  containerUpdate: { work: 'Their rolling update, 10 at a time', unit: 's' },
  bridge: { work: "30 containers on one host's default bridge", unit: 's' },
  stack: { work: 'A stack of 20 services, from deploy to running', unit: 's' },
  secondStack: { work: 'A second such stack beside it', unit: 's' },
};

async function createBare(engine, Image, NetworkMode) {
  const body = { Image, Cmd: SERVER, StopSignal: 'SIGKILL', HostConfig: { NetworkMode } };
  const { Id } = await engine.json('POST', '/containers/create', { body });
  return {
    engine,
    start: () => engine.json('POST', `/containers/${Id}/start`),
    stop: () => engine.json('POST', `/containers/${Id}/stop`),
    remove: () => engine.json('DELETE', `/containers/${Id}`, { query: { force: true } }),
  };
}

async function inTurns(items, atOnce, work) {
  const waiting = [...items];
  const worker = async () => {
    while (waiting.length > 0) await work(waiting.shift());
  };
  await Promise.all(Array.from({ length: atOnce }, worker));
}

async function secondsFor(work) {
  await sleep(SETTLE_MS);
  const start = performance.now();
  await work();
  return (performance.now() - start) / 1000;
}

/** The best time in which the Engines create and start that many containers. Those of the last try are left running. */
async function startBare(engines, count, network) {
  const times = [];
  let running = [];
  for (const atOnce of AT_ONCE) {
    await Promise.all(running.map(({ remove }) => remove()));
    running = [];
    const places = Array.from({ length: count }, (_, i) => engines[i % engines.length]);
    const run = async (engine) => {
      const container = await createBare(engine, FIRST_IMAGE, network);
      await container.start();
      running.push(container);
    };
    const shares = engines.map((engine) => places.filter((place) => place === engine));
    times.push(await secondsFor(() => Promise.all(shares.map((share) => inTurns(share, atOnce, run)))));
  }
  return { seconds: Math.min(...times), running };
}

/** The containers have no network, but for the row that asks for the Engine's own bridge. */
export const CONTAINER_FLOORS = {
  async containers(lab) {
    const { seconds, running } = await startBare(enginesOf(lab), REPLICAS, 'none');
    const replace = async (old) => {
      const [next] = await Promise.all([createBare(old.engine, SECOND_IMAGE, 'none'), old.stop()]);
      await next.start();
    };
    return { containers: seconds, containerUpdate: await secondsFor(() => inTurns(running, PARALLELISM, replace)) };
  },
  async bridge(lab) {
    return { bridge: (await startBare(enginesOf(lab, 1), REPLICAS, 'bridge')).seconds };
  },
  async stack(lab) {
    return { stack: (await startBare(enginesOf(lab), SERVICES, 'none')).seconds };
  },
};
