// A second command beside a task's process, with the same variables and folder.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { messageOf } from '../../../api/errors.js';
import type { ExecStart } from '../../../api/starling.js';
import { Queue } from '../../../runtime/queue.js';
import { onAbort } from '../../../runtime/signals.js';
import type { Execution, ExecutionOutput } from '../../executor.js';
import { variablesOf } from './command.js';
import { type Command, exitCodeOf, signalGroup } from './processes.js';

export async function execute(task: Command, start: ExecStart, signal: AbortSignal): Promise<Execution> {
  if (start.tty || start.user)
    throw new Error(`the process executor cannot give a command a ${start.tty ? 'TTY' : 'user'}`);
  const [program = '', ...args] = start.command;
  const env = { ...task.env, ...variablesOf(start.env) };
  const child = spawn(program, args, { env, cwd: start.dir || task.cwd, detached: true });
  await once(child, 'spawn').catch((error: unknown) => {
    throw new Error(`cannot run "${program}": ${messageOf(error)}`);
  });
  const exited = exitCodeOf(child);
  const outputs: Queue<ExecutionOutput> = new Queue({
    onTake() {
      if (outputs.length === 0) for (const stream of [child.stdout, child.stderr]) stream.resume();
    },
  });
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].on('data', (data: Buffer) => {
      child[name].pause();
      outputs.push(name === 'stdout' ? { stdout: data } : { stderr: data });
    });
  }
  child.once('close', () => outputs.end());
  child.once(
    'close',
    onAbort(signal, () => {
      signalGroup(child.pid as number, 'SIGKILL');
      outputs.abort();
      for (const stream of child.stdio) stream?.destroy();
    }),
  );
  child.stdin.on('error', () => {});
  if (!start.stdin) child.stdin.end();
  return {
    outputs,
    write: (data) => new Promise((resolve) => child.stdin.write(data, () => resolve())),
    closeStdin: () => void child.stdin.end(),
    resize: async () => {},
    exitCode: () => exited,
  };
}
