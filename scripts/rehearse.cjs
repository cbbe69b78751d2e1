// `node rehearse.cjs PROGRAM WORD…` runs a program, and saves the bytecode of all that it ran. A stand-in for a
// manager with one service takes a command through its single calls. A stream then finds no socket, and fails.
const { writeFileSync } = require('node:fs');
const net = require('node:net');
const { Duplex } = require('node:stream');
const { pathToFileURL } = require('node:url');

process.argv.splice(1, 1);
const program = process.argv[1];
const load = (path) => import(new URL(`../src/${path}.js`, pathToFileURL(program)));

const SERVICE = {
  id: 'a',
  meta: { version: { index: 1 }, createdAt: { seconds: 1 } },
  spec: {
    annotations: { name: 'web', labels: { a: 'b' } },
    task: { container: { image: 'nginx' }, resources: {}, restart: {}, placement: {}, networks: [{}] },
    replicated: { replicas: 1 },
    update: { delay: {} },
    endpoint: { ports: [{}] },
  },
  endpoint: { ports: [{}], virtualIps: [{}] },
};
const ANSWERS = {
  ListServices: { services: [SERVICE] },
  ListServiceStatuses: { statuses: [{ serviceId: 'a' }] },
  AssessServices: { assessments: [{ serviceId: 'a', counts: {} }] },
};

async function rehearse() {
  const [{ ALL_METHODS }, { FrameWriter, readFrames }] = await Promise.all(
    ['rpc/catalog', 'rpc/trunk/framing'].map(load),
  );
  const { connect } = net;
  net.connect = () => {
    net.connect = connect;
    let greeted = false;
    const manager = new Duplex({ read() {}, write: (bytes, _, done) => done(void caller.push(bytes)) });
    const writer = new FrameWriter(manager);
    const caller = new Duplex({
      read() {},
      write(bytes, _, done) {
        if (greeted) manager.push(bytes);
        else writer.send({});
        greeted = true;
        done();
      },
    });
    readFrames(manager, Number.POSITIVE_INFINITY, ({ call, path }) => {
      const { name, responseType } = ALL_METHODS.find((method) => method.path === path);
      writer.send({ call, message: responseType.encode(responseType.create(ANSWERS[name])).finish(), end: true });
    });
    return caller;
  };
  process.on('exit', () => {
    for (const { script, cachePath } of Object.values(require(program)))
      writeFileSync(cachePath, script.createCachedData(), { mode: 0o644 });
    process.exitCode = 0;
  });
  require(program);
}

void rehearse();
