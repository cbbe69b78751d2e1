// The head of the swarmctl program.
const { loaded, runBundle } = require('./load-bundle.cjs');

/** The commands of the small bundle. The whole one has them too, for a line that is spelled in any other way. */
const LISTINGS = ['service ls', 'service ps', 'node ls', 'node ps', 'stack ls', 'stack ps', 'stack services'];
const PLACE_FLAGS = ['-s', '--socket', '-H', '--host', '--context'];

const words = process.argv.slice(2);
while (PLACE_FLAGS.includes(words[0])) words.splice(0, 2);

let grpc;
function requireModule(name) {
  if (!name.startsWith('@grpc/grpc-js')) return require(name);
  grpc ??= runBundle('grpc');
  return grpc[name];
}

module.exports = loaded;
runBundle(LISTINGS.includes(`${words[0]} ${words[1]}`) ? 'listings' : 'swarmctl', requireModule);
