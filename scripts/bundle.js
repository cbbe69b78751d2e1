// Replaces each program in dist/ with one file, which starts sooner and holds less memory than its modules do.
// The modules stay in dist/src/ for the library. CommonJS lets a program load each of Node's own modules at its first
// use, where `import` would load them all at the start, with everything that they export.
import { createHash } from 'node:crypto';
import { chmodSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, relative, resolve } from 'node:path';
import { build } from 'esbuild';
import { saveBytecode } from './bytecode.js';
import { LAZY_CODEC, withLazyCodecs } from './lazy-codecs.js';

/** A process holds all of its bundle's text, so a daemon's other libraries stay in node_modules until they are used. */
const IN_DAEMONS = [
  '@grpc/grpc-js',
  'commander',
  'croner',
  'dns-packet',
  'fastest-levenshtein',
  'jsonc-parser',
  'path-to-regexp',
  'pino',
];
const { dependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
const NAME_SERVER = 'dist/src/agent/network/dns/main';

/** A module goes on finding its neighbours from the place that it has in dist/src/. */
const keepPlaces = (outfile) => ({
  name: 'keep-places',
  setup({ onLoad }) {
    onLoad({ filter: /\.js$/ }, ({ path }) => {
      if (!path.startsWith(resolve('dist'))) return undefined;
      const place = JSON.stringify(relative(dirname(outfile), path));
      const url = `new URL(${place}, __bundleUrl).href`;
      const text = readFileSync(path, 'utf8').replaceAll('import.meta.url', () => url);
      return { contents: path.startsWith(resolve('dist/src/api/generated')) ? withLazyCodecs(text) : text };
    });
  },
});

async function bundle(entry, { plugins = [], ...options } = {}) {
  const { outputFiles } = await build({
    entryPoints: [entry],
    bundle: true,
    write: false,
    format: 'cjs',
    platform: 'node',
    mainFields: ['module', 'main'],
    // Functions keep their names, for stacks and profiles.
    minifyWhitespace: true,
    lineLimit: 500,
    legalComments: 'none',
    external: Object.keys(dependencies).filter((name) => !IN_DAEMONS.includes(name)),
    plugins: [keepPlaces(entry), ...plugins],
    logLevel: 'error',
    logOverride: { 'empty-import-meta': 'error', 'ignored-bare-import': 'error' },
    ...options,
  });
  // Text in ASCII is the quickest to read and the smallest to hold. esbuild escapes all but regular expressions.
  const escaped = (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
  const head = `'use strict';const __bundleUrl=require('node:url').pathToFileURL(__filename);`;
  return `${head}${LAZY_CODEC}${outputFiles[0].text.replace(/[\u0080-\uffff]/g, escaped)}`;
}

/** Writes what cmd/load-bundle.cjs loads. */
async function writeBundle(name, entry, options) {
  const code = (await bundle(entry, options)).replace(/(?<![\w$.])import\((?=")/g, '__import(');
  const text = `(function(module,require,__filename,__import){${code}})`;
  const digest = createHash('sha256').update(text).digest('hex').slice(0, 16);
  writeFileSync(`dist/cmd/${name}.bundle.js`, `${text}\n// ${digest}\n`);
}

/** Replaces the program's compiled entry, so its bundles come first. */
async function writeProgram(name, firstLines) {
  const options = { bundle: true, write: false, platform: 'node', logLevel: 'error' };
  const { outputFiles } = await build({ entryPoints: [`cmd/${name}-loader.cjs`], ...options });
  writeFileSync(`dist/cmd/${name}.js`, `${firstLines}\n${outputFiles[0].text}`);
  chmodSync(`dist/cmd/${name}.js`, 0o755);
}

async function bundleSwarmd() {
  const launcher = readFileSync('cmd/launcher.sh', 'utf8')
    .replace(/^ *#.*\n/gm, '')
    .trim()
    .replace(/( do| \{)?\n */g, (_, opening) => (opening ? `${opening} ` : '; '));
  await writeBundle('swarmd', 'dist/cmd/swarmd.js');
  // A shell runs the second line, and to Node it is a string and a comment.
  await writeProgram('swarmd', `#!/bin/sh\n':' //; ${launcher}`);
}

/** Gives each topic the commands of its listings.js alone, and leaves out the other topics and the completion. */
const onlyListings = {
  name: 'only-listings',
  setup({ onResolve }) {
    onResolve({ filter: /^\./ }, ({ kind, importer, path, resolveDir }) => {
      const isTopic = kind === 'dynamic-import' && importer === resolve('dist/src/cli/catalog.js');
      if (!isTopic && path !== './completion.js') return undefined;
      const listings = resolve(resolveDir, path.replace(/commands\.js$/, 'listings.js'));
      return listings.endsWith('listings.js') && existsSync(listings) ? { path: listings } : { external: true };
    });
  },
};

/** No module of ours is imported for its effects, so one whose exports go unused is left out. */
const onlyUsedModules = {
  name: 'only-used-modules',
  setup({ onResolve }) {
    onResolve({ filter: /^\..*\.js$/ }, ({ kind, path, resolveDir }) =>
      kind === 'import-statement' && resolveDir.startsWith(resolve('dist'))
        ? { path: resolve(resolveDir, path), sideEffects: false }
        : undefined,
    );
  },
};

/** Most commands never call what they import from these, so each loads when one of its functions is first read. */
const lazyBuiltins = {
  name: 'lazy-builtins',
  setup({ onResolve, onLoad }) {
    onResolve({ filter: /^node:(child_process|crypto|os|tls|zlib)$/ }, ({ path, namespace }) =>
      namespace === 'lazy' ? { external: true } : { path, namespace: 'lazy' },
    );
    onLoad({ filter: /./, namespace: 'lazy' }, async ({ path }) => {
      const names = JSON.stringify(Object.keys(await import(path)).filter((name) => name !== 'default'));
      const property = `{ enumerable: true, get: () => require('${path}')[name] }`;
      return { contents: `for (const name of ${names}) Object.defineProperty(exports, name, ${property});` };
    });
  },
};

/** A start costs in proportion to what it loads, so the everyday listings and grpc-js each have a bundle of their own. */
async function bundleSwarmctl() {
  const grpcModules = new Set();
  const withoutGrpc = {
    name: 'without-grpc',
    setup: ({ onResolve }) =>
      onResolve({ filter: /^@grpc\/grpc-js/ }, ({ path }) => grpcModules.add(path) && { external: true }),
  };
  const options = { minify: true, external: ['@grpc/proto-loader'], supported: { 'dynamic-import': false } };
  const plugins = [lazyBuiltins, withoutGrpc, onlyUsedModules];
  await Promise.all([
    writeBundle('swarmctl', 'dist/cmd/swarmctl.js', { ...options, plugins }),
    writeBundle('listings', 'dist/cmd/swarmctl.js', { ...options, plugins: [...plugins, onlyListings] }),
  ]);
  const entries = [...grpcModules].sort().map((name) => `'${name}': require('${name}')`);
  const stdin = { contents: `module.exports = { ${entries} };`, resolveDir: resolve('.') };
  await writeBundle('grpc', 'dist/cmd/grpc.js', { ...options, entryPoints: [], stdin });
  await writeProgram('swarmctl', '#!/usr/bin/env node');
}

/** Of swarmd's helpers, only this one runs all the time on an ordinary host. */
async function bundleNameServer() {
  writeFileSync(`${NAME_SERVER}.cjs`, await bundle(`${NAME_SERVER}.js`));
  writeFileSync(
    `${NAME_SERVER}.js`,
    "import { createRequire } from 'node:module';\ncreateRequire(import.meta.url)('./main.cjs');\n",
  );
}

export async function bundlePrograms() {
  await Promise.all([bundleSwarmd(), bundleSwarmctl(), bundleNameServer()]);
  writeFileSync('dist/cmd/package.json', '{ "type": "commonjs" }\n');
  saveBytecode('dist');
}
