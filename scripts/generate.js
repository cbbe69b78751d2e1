// Generates src/api/generated from proto/, unless that is up to date.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';

const OUTPUT = 'src/api/generated';
const STAMP = join(OUTPUT, '.inputs');

/** Fields whose value is the same for many tasks, and so is decoded, held and encoded once. */
const SHARED_FIELDS = {
  'docker/swarmkit/v1/task.ts': { spec: 'TaskSpec', serviceAnnotations: 'Annotations', endpoint: 'Endpoint' },
  'docker/swarmkit/v1/network.ts': { network: 'Network' },
};

/** Messages that get a `reshape` function: see `reshaper`. */
const RESHAPED = { 'docker/swarmkit/v1/task.ts': ['Task', 'TaskStatus'] };

function filesIn(folder, ending) {
  return readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(ending))
    .sort();
}

function replace(text, pattern, replacement) {
  const result = text.replace(pattern, replacement);
  if (result === text) throw new Error(`ts-proto's output no longer contains ${pattern}`);
  return result;
}

/**
 * V8 gives the result of each `{ ...task }` in the source a hidden class of its own, and code that meets many
 * classes is several times slower. This copy always has the class of a decoded message.
 */
function reshaper(type, text) {
  const [, base] = new RegExp(`function createBase${type}\\(\\).*\\s+return \\{([\\s\\S]*?)\\};`).exec(text);
  const fields = [...base.matchAll(/(\w+): /g)].map(([, field]) => `${field}: from.${field}`);
  return `\nexport function reshape${type}(from: ${type}): ${type} {\n  return { ${fields.join(', ')} };\n}\n`;
}

/** Points a generated codec at src/api/wire.ts and src/api/shared.ts, which say why. */
function adapt(name, source) {
  if (!source.includes('@bufbuild/protobuf/wire')) return source;
  const api = relative(dirname(join(OUTPUT, name)), 'src/api').replaceAll('\\', '/');
  let text = replace(source, '@bufbuild/protobuf/wire', `${api}/wire.js`);
  if (text.includes('longToNumber(')) {
    text = replace(text, /^function longToNumber[\s\S]*?^}/m, 'const longToNumber = globalThis.Number;');
  }
  if (text.includes('_unknownFields: {}')) {
    // Hardly any message has unknown fields, so an empty set for each is not worth its memory.
    text = replace(text, /_unknownFields: \{\}/g, '_unknownFields: undefined');
    text = replace(text, /message\._unknownFields!\[tag\];/g, '(message._unknownFields ??= {})[tag];');
  }
  for (const type of RESHAPED[name.replaceAll('\\', '/')] ?? []) text += reshaper(type, text);
  const shared = Object.entries(SHARED_FIELDS[name.replaceAll('\\', '/')] ?? {});
  for (const [field, type] of shared) {
    text = replace(text, `message.${field} = ${type}.decode(`, `message.${field} = decodeShared(${type}, `);
    const encoding = new RegExp(`${type}\\.encode\\((message\\.${field}, [^)]*\\))\\.fork\\(\\)\\)\\.join\\(\\)`);
    text = replace(text, encoding, `encodeShared(${type}, $1)`);
  }
  return shared.length > 0 ? `import { decodeShared, encodeShared } from "${api}/shared.js";\n${text}` : text;
}

const inputs = [
  'buf.gen.yaml',
  'scripts/generate.js',
  ...filesIn('proto', '.proto').map((name) => join('proto', name)),
];
const digest = inputs.reduce((hash, file) => hash.update(readFileSync(file)), createHash('sha256')).digest('hex');

if (!existsSync(STAMP) || readFileSync(STAMP, 'utf8') !== digest) {
  execFileSync(process.execPath, ['node_modules/@bufbuild/buf/bin/buf', 'generate'], { stdio: 'inherit' });
  for (const name of filesIn(OUTPUT, '.ts')) {
    writeFileSync(join(OUTPUT, name), adapt(name, readFileSync(join(OUTPUT, name), 'utf8')));
  }
  writeFileSync(STAMP, digest);
}
