// Stands in for probes: tells the leader of the hosts whose containers run while their swarmd does not.
import { EndpointsDefinition } from '../../src/api/starling.js';
import { Queue } from '../../src/runtime/queue.js';
import { childController } from '../../src/runtime/signals.js';
import { sleep } from '../../src/runtime/waiting.js';

export function vouchForPeers(world, self, clock) {
  const reached = () =>
    world.machines
      .filter((other) => other !== self && (!other.node || other.paused))
      .flatMap(({ engine }) => engine.running[0]?.task.nodeId ?? []);

  return async ({ channel, signal }) => {
    while (!signal.aborted && reached().length === 0) await sleep(clock, 500, signal);
    const life = childController(signal);
    const receipts = new Queue();
    const report = async () => {
      while (!life.signal.aborted) {
        receipts.push({ sequence: 0, probes: { unattendedIds: reached() } });
        await sleep(clock, 500, life.signal);
      }
    };
    void report();
    try {
      for await (const _ of channel.client(EndpointsDefinition).follow(receipts, life));
    } finally {
      life.abort();
      receipts.abort();
    }
  };
}
