// Each fault breaks something, and returns how to mend it.

/** The leader is where most can go wrong. */
const victim = (world) => (world.chance(0.5) && world.leader) || world.pick(world.machines);

function onMachine(start) {
  return (world) => {
    const machine = victim(world);
    return [machine.name, start(machine, world)];
  };
}

function restarting(stop) {
  return onMachine((machine, world) => {
    stop(machine, world);
    return () => machine.boot();
  });
}

function setting(change, restore) {
  return (world) => {
    change(world);
    return ['', () => restore(world)];
  };
}

export const usualDelay = (world) => () => 0.2 + 2 * world.random.fraction();

/** `[weight, start]`, where start gives `[detail, mend]`. */
export const FAULTS = {
  'power cut': [4, restarting((machine) => machine.powerOff())],
  kill: [3, restarting((machine) => machine.kill())],
  'power cut at a coming write': [
    4,
    onMachine((machine, world) => {
      machine.disk.crashAtWrite(world.between(1, 12), () => {
        world.note(`${machine.name} lost power in a write`);
        machine.powerOff();
        world.clock.after(world.between(100, 3000), () => machine.boot());
      });
      return () => {};
    }),
  ],
  'power cut everywhere': [
    2,
    (world) => {
      for (const machine of world.machines) machine.powerOff();
      return [
        '',
        () => world.machines.map((machine) => world.clock.after(world.between(0, 2500), () => machine.boot())),
      ];
    },
  ],
  pause: [
    3,
    onMachine((machine) => {
      machine.pause();
      return () => machine.resume();
    }),
  ],
  partition: [
    4,
    (world) => {
      const first = victim(world);
      const side = world.machines.filter((machine) => machine === first || world.chance(0.25)).map(({ name }) => name);
      world.network.partition(
        side,
        world.machines.map(({ name }) => name).filter((name) => !side.includes(name)),
      );
      return [side.join(' '), () => world.network.heal()];
    },
  ],
  'one-way partition': [
    3,
    onMachine(({ name }, world) => {
      const inbound = world.chance(0.5);
      for (const other of world.machines.filter((each) => each.name !== name && world.chance(0.8))) {
        world.network.cut(...(inbound ? [other.name, name] : [name, other.name]));
      }
      return () => world.network.heal();
    }),
  ],
  'broken connections': [
    2,
    setting(
      (world) => Object.assign(world.network, { loss: 0.02 }),
      (world) => Object.assign(world.network, { loss: 0 }),
    ),
  ],
  'slow network': [
    2,
    setting(
      (world) => Object.assign(world.network, { delayMs: () => 400 * world.random.fraction() ** 3 }),
      (world) => Object.assign(world.network, { delayMs: usualDelay(world) }),
    ),
  ],
  'lost, doubled and reordered Raft messages': [
    3,
    setting(
      (world) => Object.assign(world, { garbling: 0.3 }),
      (world) => Object.assign(world, { garbling: 0 }),
    ),
  ],
  'full disk': [
    2,
    onMachine(({ disk }, world) => {
      disk.capacity = disk.usedBytes + world.between(0, 2000);
      return () => Object.assign(disk, { capacity: Number.POSITIVE_INFINITY });
    }),
  ],
  'clock jump': [
    2,
    onMachine((machine, world) => {
      machine.clockSkew = world.between(-20, 20) * 60_000;
      return () => Object.assign(machine, { clockSkew: 0 });
    }),
  ],
  'a container dies': [
    3,
    onMachine(({ engine }, world) => {
      if (engine.running.length > 0) engine.end(world.pick(engine.running), 1);
      return () => {};
    }),
  ],
};
