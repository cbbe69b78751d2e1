import { readFileSync } from 'node:fs';
import { afterAll, beforeAll, expect, it } from 'vitest';
import { ServiceSpec } from '../../src/api/swarmkit.js';
import { packagePath } from '../../src/runtime/package.js';
import { freePort, LoopbackCluster } from '../support/cluster.js';
import { runningTasks, sleepers } from '../support/specs.js';
import { eventually } from '../support/wait.js';

const cluster = new LoopbackCluster();
let daemon;
let metrics;
let debug;

const get = async (address, path) => {
  const response = await fetch(`http://${address}${path}`);
  return [response.status, await response.text()];
};

beforeAll(async () => {
  [metrics, debug] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  daemon = await (await cluster.add('--standby', '--listen-metrics', metrics, '--listen-debug', debug)).start();
});
afterAll(() => cluster.destroy());

it('is healthy at once, and ready only in a cluster', async () => {
  expect(await get(metrics, '/healthz')).toEqual([200, 'ok\n']);
  expect(await get(metrics, '/readyz')).toEqual([503, 'this node is inactive\n']);
  await daemon.ctl('cluster', 'init');
  await eventually(async () => (await get(metrics, '/readyz'))[0] === 200);
});

it('counts services, tasks and calls, and has every metric that the alert rules use', async () => {
  const { service } = await daemon.control.createService({ spec: sleepers('web', 2) });
  await daemon.control.createService({ spec: sleepers('web', 2) }).catch(() => {});
  const job = ServiceSpec.create({
    annotations: { name: 'rare', labels: { 'starling.cron': '0 0 29 2 *' } },
    replicatedJob: { maxConcurrent: 1, totalCompletions: 1 },
    task: { container: { image: 'shell:1', command: ['true'] } },
  });
  await daemon.control.createService({ spec: job });
  await eventually(async () => (await runningTasks(daemon.control, service.id)).length === 2);
  const [, text] = await get(metrics, '/metrics');
  expect(text.split('\n')).toEqual(
    expect.arrayContaining([
      'swarm_manager_leader 1',
      'swarm_manager_nodes{state="ready"} 1',
      'swarm_manager_tasks_total{state="running"} 2',
      'swarm_dispatcher_scheduling_delay_seconds_count 2',
      'starling_service_desired_tasks{service="web"} 2',
      'starling_service_running_tasks{service="web"} 2',
      'starling_rpc_open_streams{grpc_service="docker.swarmkit.v1.Dispatcher",grpc_method="Session"} 1',
      'grpc_server_handled_total{grpc_service="docker.swarmkit.v1.Control",grpc_method="CreateService",grpc_code="AlreadyExists"} 1',
    ]),
  );
  const used = readFileSync(packagePath('examples/prometheus/alerts.yml'), 'utf8').match(/\b(swarm|starling)_\w+/g);
  for (const name of [...used, 'nodejs_eventloop_lag_p99_seconds', 'starling_leader_busy_seconds_total']) {
    expect(text).toMatch(new RegExp(`^${name}[{ ]`, 'm'));
  }
  await daemon.control.removeService({ serviceId: service.id });
  expect((await get(metrics, '/metrics'))[1]).not.toContain('service="web"');
});

it('takes profiles', async () => {
  expect(JSON.parse((await get(debug, '/debug/cpu?seconds=0.05'))[1]).nodes[0].callFrame.functionName).toBe('(root)');
  expect(JSON.parse((await get(debug, '/debug/heap?seconds=0.05'))[1]).head.callFrame.functionName).toBe('(root)');
  expect((await get(debug, '/debug/cpu?seconds=x'))[0]).toBe(400);
  expect((await get(metrics, '/debug/cpu'))[0]).toBe(404);
});
