// Counts and times what this process does. Names that begin with swarm_ or grpc_ are SwarmKit's.
import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import { Code } from '../../api/errors.js';
import { TaskState } from '../../api/swarmkit.js';
import { toMillis } from '../../api/time.js';
import type { Manager } from '../../manager/manager.js';
import { asApiError } from '../../rpc/local.js';
import { probes } from '../../runtime/probes.js';
import { onAbort } from '../../runtime/signals.js';
import type { LocalNode } from '../node.js';

const buckets = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];
const METHOD = ['grpc_service', 'grpc_method'] as const;

function labelsOf(path: string): { grpc_service: string; grpc_method: string } {
  const [, service = '', method = ''] = path.split('/');
  return { grpc_service: service, grpc_method: method };
}

function countCalls(registry: Registry, signal: AbortSignal): void {
  const registers = [registry];
  const started = new Counter({
    registers,
    name: 'grpc_server_started_total',
    help: 'Calls taken',
    labelNames: METHOD,
  });
  const handled = new Counter({
    registers,
    name: 'grpc_server_handled_total',
    help: 'Calls answered or refused',
    labelNames: [...METHOD, 'grpc_code'],
  });
  const duration = new Histogram({
    registers,
    buckets,
    name: 'grpc_server_handling_seconds',
    help: 'Time to answer',
    labelNames: METHOD,
  });
  const streams = new Gauge({
    registers,
    name: 'starling_rpc_open_streams',
    help: 'Open streams, such as sessions and watches',
    labelNames: METHOD,
  });
  const failed = (path: string, error: unknown): void =>
    handled.inc({ ...labelsOf(path), grpc_code: Code[asApiError(error).code] });

  probes.refusal.add(({ path, refusal }) => failed(path, refusal), signal);
  probes.call.add(({ path, call, answer }) => {
    const labels = labelsOf(path);
    started.inc(labels);
    if (answer) {
      const stop = duration.startTimer(labels);
      void answer
        .then(
          () => handled.inc({ ...labels, grpc_code: 'OK' }),
          (error) => failed(path, error),
        )
        .then(() => stop());
    } else {
      streams.inc(labels);
      onAbort(call.signal, () => streams.dec(labels));
    }
  }, signal);
}

function countWrites(registry: Registry, signal: AbortSignal): void {
  const registers = [registry];
  const commit = new Histogram({
    registers,
    buckets,
    name: 'swarm_raft_transaction_latency_seconds',
    help: 'From proposing an entry until it is applied',
  });
  const snapshot = new Histogram({
    registers,
    buckets,
    name: 'swarm_raft_snapshot_latency_seconds',
    help: 'Time to encode a snapshot',
  });
  const bytes = new Counter({ registers, name: 'starling_store_written_bytes_total', help: 'Bytes proposed' });
  const actions = new Counter({ registers, name: 'starling_store_actions_total', help: 'Changes to objects proposed' });
  const busy = new Counter({
    registers,
    name: 'starling_leader_busy_seconds_total',
    help: "Time spent in each of the leader's loops",
    labelNames: ['loop'],
  });

  probes.proposal.add((proposal) => {
    const stop = commit.startTimer();
    bytes.inc(proposal.bytes);
    actions.inc(proposal.actions);
    proposal.committed.then(
      () => stop(),
      () => {},
    );
  }, signal);
  probes.snapshot.add((encoded) => {
    const stop = snapshot.startTimer();
    encoded.then(
      () => stop(),
      () => {},
    );
  }, signal);
  probes.step.add(({ stage, ms }) => busy.inc({ loop: stage }, ms / 1000), signal);
}

function followManagers(registry: Registry, node: LocalNode, signal: AbortSignal): void {
  const registers = [registry];
  const delay = new Histogram({
    registers,
    buckets,
    name: 'swarm_dispatcher_scheduling_delay_seconds',
    help: "From a task's creation until it runs",
  });
  const changes = new Counter({
    registers,
    name: 'starling_raft_leader_changes_total',
    help: 'Changes of leader that this manager has seen',
  });
  const failures = new Counter({
    registers,
    name: 'starling_task_failures_total',
    help: 'Tasks that failed or were rejected while this manager led',
  });
  let followed: Manager | undefined;
  let leader: string | undefined;

  node.onChange(() => {
    const manager = node.member?.manager;
    const current = manager?.replication.members().find((member) => member.leader)?.nodeId;
    if (current && leader && current !== leader) changes.inc();
    leader = current ?? leader;
    if (!manager || manager === followed) return;
    followed = manager;
    manager.store.onCommit((commit) => {
      for (const { kind, before, after } of manager.leads ? commit.changes : []) {
        if (kind !== 'task' || !after?.status || after.status.state === before?.status?.state) continue;
        const { state } = after.status;
        if (state === TaskState.RUNNING)
          delay.observe(Math.max(0, toMillis(after.meta?.updatedAt) - toMillis(after.meta?.createdAt)) / 1000);
        if (state === TaskState.FAILED || state === TaskState.REJECTED) failures.inc();
      }
    }, manager.signal);
  }, signal);
}

export function addActivityMetrics(registry: Registry, node: LocalNode, signal: AbortSignal): void {
  countCalls(registry, signal);
  countWrites(registry, signal);
  followManagers(registry, node, signal);
}
