// Runs a bundle with the bytecode that the build saved beside it.
// Node's own compile cache needs Node 22, and a folder that each user can write.
const { readFileSync } = require('node:fs');
const { Script } = require('node:vm');

function savedBytecode(path) {
  try {
    return readFileSync(path);
  } catch {
    return undefined;
  }
}

/** By name, for the build to save their bytecode. */
const loaded = {};

function runBundle(name, requireModule = require) {
  const filename = `${__dirname}/${name}.bundle.js`;
  const source = readFileSync(filename, 'latin1');
  // Of the source V8 compares only the length, so the file is named by the digest on the bundle's last line.
  const cachePath = `${__dirname}/${name}.${source.slice(-17, -1)}.${process.version}.${process.arch}.cache`;
  const script = new Script(source, { filename, cachedData: savedBytecode(cachePath) });
  loaded[name] = { script, cachePath };
  const bundle = {};
  // A script that is run from saved bytecode cannot call `import` itself.
  script.runInThisContext()(bundle, requireModule, __filename, (path) => import(path));
  return bundle.exports;
}

module.exports = { loaded, runBundle };
