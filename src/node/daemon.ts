// One swarmd process: its locks, its listeners, its node and its signals.

import { join } from 'node:path';
import type { Logger } from 'pino';
import { Engine } from '../engine/client.js';
import { systemDisk } from '../runtime/disk.js';
import { packageBuild, packageVersion } from '../runtime/package.js';
import { systemRuntime } from '../runtime/runtime.js';
import { takeActivatedSockets } from '../runtime/sockets/activation.js';
import { LastingSockets } from '../runtime/sockets/lasting-sockets.js';
import { supervise } from '../runtime/supervise.js';
import { deferred } from '../runtime/waiting.js';
import { LiveConfig } from './config/live-config.js';
import type { Given } from './config/settings.js';
import { serveControlSocket } from './control-socket.js';
import { serveUi } from './dashboard.js';
import { writeDiagnostics } from './diagnostics.js';
import { type DockerDoors, serveDocker } from './engine-api.js';
import type { Host } from './host.js';
import { shrinkWhenIdle } from './idle-memory.js';
import { createLogger, levelOf } from './logging.js';
import { serveMonitoring } from './monitoring/monitoring.js';
import { keepMountedSockets } from './mounted-sockets.js';
import { LocalNode } from './node.js';
import { linkControlSocket } from './package/control-link.js';
import { refuseClients } from './package/refuse.js';
import { writePidfile } from './pidfile.js';
import { preflight } from './preflight.js';
import { startNode } from './startup.js';
import { StateDirectory } from './state-directory.js';
import { systemHost } from './system-host.js';

/** The Engine API's clients wait this long at most for the node's start, before they are told its state so far. */
const RESUME_WAIT_MS = 5000;

function stopRequested(log: Logger): Promise<void> {
  const requested = deferred();
  let asked = false;
  for (const signal of ['SIGTERM', 'SIGINT'] as const) {
    process.on(signal, () => {
      if (asked) {
        log.warn({ signal }, 'asked again, so exiting at once');
        process.exit(1);
      }
      asked = true;
      log.info({ signal }, 'stopping; tasks keep running');
      requested.resolve();
    });
  }
  return requested.promise;
}

/** Resolves once it has stopped on a signal, and rejects with whatever kept it from starting or going on. */
export async function runDaemon(
  flags: Given,
  adapt: (host: Host, live: LiveConfig) => Host = (host) => host,
): Promise<void> {
  const live = new LiveConfig(flags);
  const config = live.current;
  const log = await createLogger(levelOf(config));
  const runtime = systemRuntime(log);
  const life = new AbortController();
  const directory = new StateDirectory(systemDisk, config['state-dir']);
  const sockets = new LastingSockets(runtime, directory.sockets, takeActivatedSockets());
  const docker = deferred<DockerDoors>();
  const host = systemHost(runtime, directory, live, async (kind, source) =>
    (await docker.promise).socketFor(kind, source),
  );
  const node = new LocalNode(adapt(host, live));
  const stopping = stopRequested(log);
  live.onReload.add(() => {
    log.level = levelOf(live.current);
    node.member?.agent?.describeAgain();
  }, life.signal);
  process.on('SIGHUP', () => live.reload(log));
  process.on('SIGUSR1', () => void writeDiagnostics(runtime, directory, node));
  // A forgotten promise is a bug to log. It is no reason to take a manager out of its quorum.
  process.on('unhandledRejection', (err) => log.error({ err }, 'an error was not handled'));

  const closers: (() => Promise<void>)[] = [];
  try {
    closers.push(await directory.lock());
    await preflight(config, directory, log);
    if (config.pidfile) closers.push(await writePidfile(config.pidfile));
    let started = false;
    const resumed = deferred();
    runtime.clock.after(RESUME_WAIT_MS, resumed.resolve);
    const socketPath = config['listen-control-api'] ?? join(config['state-dir'], 'swarmd.sock');
    const socket = await serveControlSocket(socketPath, { runtime, node, config, sockets, started: () => started });
    closers.push(
      () => socket.close(),
      () => node.stop(),
    );
    log.info(
      { version: packageVersion(), build: packageBuild(), stateDir: directory.path, socket: socket.address },
      'starting',
    );
    const doors = await serveDocker(runtime, node, live, host.plugins, sockets, resumed.promise);
    docker.resolve(doors);
    closers.push(doors.close);
    for (const { fd, path } of sockets.unclaimed) {
      log.warn(`systemd passed ${path ?? `descriptor ${fd}`}, which is not served: no setting names that Unix socket`);
      if (path) refuseClients(fd, `No setting of Starling's swarmd names ${path}.`).on('error', () => {});
    }
    if (config.executor === 'docker')
      keepMountedSockets(runtime, new Engine(config['engine-addr']), sockets, life.signal);
    closers.push(await serveUi(runtime, node, config));
    const monitored = { metrics: config['listen-metrics'], debug: config['listen-debug'] };
    closers.push(...(await serveMonitoring(monitored, runtime, node, directory)));
    linkControlSocket(socketPath);
    void supervise(runtime, 'idle memory', life.signal, () =>
      shrinkWhenIdle(runtime.clock, () => !node.state().isManager, life.signal),
    );
    const starting = startNode(node, config, log).then(() => {
      started = true;
      resumed.resolve();
      return config['restore-and-exit'] ? undefined : node.failure;
    });
    await Promise.race([starting, stopping]);
  } finally {
    life.abort();
    for (const close of closers.reverse()) await close().catch((err) => log.error({ err }, 'failed to stop cleanly'));
  }
}
