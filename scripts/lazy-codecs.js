// A program uses few of the several hundred generated codecs that it names, and V8 pays for each function that it has
// seen declared. So in a bundle a codec's functions are declared at its first use.

const CODEC = /^(function createBase(\w+)\(\) \{\n(?: .*\n)+\}\n)export const \2 = (\{\n(?: .*\n)+\});$/gm;

/** Defines `__lazyCodec`. Until its first use a codec is empty, and its prototype catches that use. */
export const LAZY_CODEC = `
const __codecMakers = new Map();
const __unmadeCodec = new Proxy({}, {
  get: (_, key, codec) => Object.assign(Object.setPrototypeOf(codec, Object.prototype), __codecMakers.get(codec)())[key],
});
function __lazyCodec(make) {
  const codec = Object.create(__unmadeCodec);
  __codecMakers.set(codec, make);
  return codec;
}`;

/** Rewrites a compiled module of src/api/generated. */
export const withLazyCodecs = (text) =>
  text.replace(CODEC, (whole, createBase, name, codec) =>
    text.split(`createBase${name}(`).length > whole.split(`createBase${name}(`).length
      ? whole
      : `export const ${name} = /* @__PURE__ */ __lazyCodec(() => {\n${createBase}return ${codec};\n});`,
  );
