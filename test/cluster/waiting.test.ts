// What swarmctl says and how it exits when jobs and updates go wrong.
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { ApiError, Code } from '../../src/api/errors.js';
import { RolloutsDefinition, SchedulingDefinition } from '../../src/api/starling.js';
import { Context } from '../../src/cli/context.js';
import { startCluster } from '../support/cluster.js';
import { swarmctlOn } from '../support/swarmctl.js';

let cluster;
const { ok, attempt, json } = swarmctlOn(() => cluster.nodes[0]);
beforeAll(async () => {
  cluster = await startCluster();
});
afterAll(() => cluster?.destroy());

const WAIT = '--timeout 30s';
const JOB = '--mode replicated-job';
const QUICK = `${WAIT} --update-monitor 50ms --rollback-monitor 50ms --restart-delay 50ms`;
const failure = (pattern) => ({ code: 7, stderr: expect.stringMatching(pattern) });

function stack(line, name, services) {
  const file = join(cluster.dir, `${name}.yaml`);
  writeFileSync(file, JSON.stringify({ services }));
  return attempt(`stack ${line} -c ${file} ${name}`);
}

describe.concurrent('swarmctl', () => {
  test('a global job that failed is listed as failed', async () => {
    const created = await attempt(
      `service create ${WAIT} --name each --mode global-job --restart-condition none a false`,
    );
    expect(created.code).toBe(7);
    expect(await ok('service ls -f name=each')).toMatch(/\(0\/1 completed\) +Failed$/);
    expect((await json('service inspect each')).assessment).toMatchObject({
      state: 'failed',
      job: { outcome: 'FAILED', lastFailure: expect.stringMatching(/^\d{4}-/) },
    });
  });

  test('a job that fails without a limit ends the wait', async () => {
    expect(await attempt(`service create ${WAIT} --name endless ${JOB} --restart-delay 50ms a false`)).toMatchObject(
      failure(/keeps failing/),
    );
  });

  test('run and --force run a cron job now, and exit by that run', async () => {
    const flag = join(cluster.dir, 'cron-ok');
    await ok(
      `service create ${WAIT} --name cron ${JOB} --restart-condition none --label 'starling.cron=0 0 1 1 *' a test -e ${flag}`,
    );
    expect((await attempt(`service update cron --force ${WAIT}`)).code).toBe(7);
    await ok(`service update cron --label-add a=b ${WAIT}`);
    writeFileSync(flag, '');
    expect(await ok(`service run cron ${WAIT}`)).toMatch(/1\/1 +completed$/);
    rmSync(flag);
    expect((await attempt(`service run cron ${WAIT}`)).code).toBe(7);
  });

  test('a rollback of a job says that it runs', async () => {
    await ok(`service create ${WAIT} --name undo ${JOB} a true`);
    await ok(`service update undo --env-add A=1 ${WAIT}`);
    expect(await attempt(`service rollback undo ${WAIT}`)).toMatchObject({
      code: 0,
      stderr: expect.stringContaining('runs again'),
    });
  });

  test('a rollback fails only the command whose write it undid', async () => {
    await ok(`service create ${QUICK} --name back --update-on-failure rollback a sleep 600`);
    expect(await attempt(`service update back ${WAIT} --update-monitor 30s --args false`)).toMatchObject(
      failure(/was rolled back/),
    );
    await ok(`service scale back=2 ${WAIT}`);
  });

  test('scaling a held update ends at the scale, and says that it is still held', async () => {
    await ok(`service create ${QUICK} --name held --replicas 2 --label starling.update.canary=1 a sleep 600`);
    await ok(`service update held ${WAIT} --args sleep,700`);
    expect(await ok(`service scale held=3 ${WAIT}`)).toMatch(/3\/3 +scaled, and the update is still held/);
  });

  test('scaling an autoscaled service is refused', async () => {
    const labels = ['min=1', 'max=4', 'cpu=70'].map((label) => `--label starling.autoscale.${label}`).join(' ');
    await ok(`service create -d --name auto --reserve-cpu 0.01 ${labels} a sleep 600`);
    expect(await attempt('service scale auto=3')).toMatchObject({
      code: 5,
      stderr: expect.stringContaining('is autoscaled and stays at 1'),
    });
  });

  test('a paused update is scaled, and deploying again resumes it', async () => {
    const flag = join(cluster.dir, 'web-ok');
    const deploy = { replicas: 2, update_config: { monitor: '2s' }, restart_policy: { delay: '50ms' } };
    const web = (script) => ({ web: { image: 'a', command: ['sh', '-c', script], deploy } });
    const next = web(`test -e ${flag} && exec sleep 600`);
    await stack(`deploy ${WAIT}`, 'paused', web('exec sleep 600'));
    expect(await stack(`deploy ${WAIT}`, 'paused', next)).toMatchObject(failure(/update paused/));
    expect(await ok(`service scale paused_web=3 ${WAIT}`)).toMatch(/\/3 +scaled, and the update is still paused/);
    writeFileSync(flag, '');
    expect((await stack('diff', 'paused', next)).stdout).toContain('The paused update resumes.');
    expect((await stack(`deploy ${WAIT}`, 'paused', next)).code).toBe(0);
  });

  test('scaling does not wait for a slot that the paused version never fills', async () => {
    await ok(`service create ${QUICK} --name stuck a sleep 600`);
    const update = `service update stuck ${WAIT} --update-monitor 30s --restart-delay 1h --args false`;
    expect(await attempt(update)).toMatchObject(failure(/update paused/));
    expect(await ok(`service scale stuck=2 ${WAIT}`)).toMatch(/1\/2 +scaled, and the update is still paused/);
  });

  test('a service that exits with 0 for good is a success', async () => {
    const once = { image: 'a', command: 'true', deploy: { restart_policy: { condition: 'on-failure' } } };
    expect(await stack(`deploy ${WAIT} `, 'once', { once })).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(/completed\n$/),
    });
  });

  test('a job is written before what depends on it, and deploying again retries it', async () => {
    const flag = join(cluster.dir, 'migrate-ok');
    const services = {
      app: {
        image: 'a',
        command: 'sleep 600',
        depends_on: { migrate: { condition: 'service_completed_successfully' } },
        deploy: { update_config: { monitor: '50ms' } },
      },
      migrate: { image: 'a', command: `test -e ${flag}`, deploy: { restart_policy: { condition: 'none' } } },
    };
    expect(await stack(`deploy ${WAIT}`, 'order', services)).toMatchObject({
      code: 7,
      stdout: expect.stringContaining('Creating service order_migrate\nCreating service order_app\n'),
    });
    expect(await ok('stack ls -f name=order')).toContain('order_migrate: Failed');
    writeFileSync(flag, '');
    expect((await stack('diff', 'order', services)).stdout).toContain('~ retry service order_migrate');
    expect((await stack(`deploy ${WAIT}`, 'order', services)).code).toBe(0);
    expect((await stack('diff', 'order', services)).stdout).toBe('No changes.\n');
  });
});

test("under a leader without Starling's calls, swarmctl judges, scales and runs by itself", async () => {
  const { client } = Context.prototype;
  const unserved: any = new Proxy({}, { get: () => () => Promise.reject(new ApiError(Code.Unimplemented, 'unknown')) });
  const spy = vi.spyOn(Context.prototype, 'client').mockImplementation(function (this: Context, definition: any) {
    return [RolloutsDefinition, SchedulingDefinition].includes(definition) ? unserved : client.call(this, definition);
  });
  onTestFinished(() => spy.mockRestore());
  await ok(`service create ${QUICK} --name old a sleep 600`);
  expect(await ok(`service scale old=2 ${WAIT}`)).toMatch(/2\/2 +converged$/);
  await ok(`service create --name old-job ${JOB} --restart-condition none a false`);
  expect(await attempt(`service run old-job ${WAIT}`)).toMatchObject(failure(/the job failed/));
  expect(await ok('service ls -f name=old')).toMatch(/Running\n.*Failed$/);
  expect(await ok('service explain old-job')).toContain('allows no other');
});
