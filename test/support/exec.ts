import { ExecInput, TaskExecDefinition } from '../../src/api/starling.js';
import { Queue } from '../../src/runtime/queue.js';

/** Starts a command in a task. `stdout` and `stderr` grow as it runs, and `exited` gives its exit code. */
export function startExec(daemon, start) {
  const inputs = new Queue();
  const exec = { stdout: '', stderr: '', send: (input) => inputs.push(ExecInput.fromPartial(input)) };
  const read = async () => {
    for await (const { stdout, stderr, exit } of daemon.client(TaskExecDefinition).exec(inputs)) {
      exec.stdout += stdout;
      exec.stderr += stderr;
      if (exit) return exit.code;
    }
  };
  exec.send({ start });
  return Object.assign(exec, { exited: read() });
}
