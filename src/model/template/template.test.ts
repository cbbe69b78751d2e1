import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { ApiError } from '../../api/errors.js';
import { Annotations, ContainerSpec, NodeDescription, Task } from '../../api/swarmkit.js';
import { checkContainerTemplates, checkPayloadTemplate } from './check.js';
import { expandContainer, expandPayload } from './expand.js';

const RUNS = { seed: 1, numRuns: Number(process.env.FUZZ_RUNS ?? 300) };
const service = Annotations.fromPartial({ name: 'web', labels: { tier: 'frönt', 'com.example.zone': 'b' } });
const task = Task.fromPartial({ id: 't1', serviceId: 's1', nodeId: 'n1', slot: 2, serviceAnnotations: service });
const node = NodeDescription.fromPartial({ hostname: 'host1', platform: { os: 'linux', architecture: 'x86_64' } });
const golang = { name: 'golang', options: {} };

const expand = (hostname) => expandContainer(ContainerSpec.fromPartial({ hostname }), task, node).hostname;
const check = (value) => checkContainerTemplates(ContainerSpec.fromPartial({ env: [`A=${value}`] }), service);

test.each([
  ['{{.Service.ID}} {{.Service.Name}} {{.Node.ID}} {{ .Node.Hostname }}', 's1 web n1 host1'],
  ['{{.Task.ID}} {{.Task.Name}} {{.Task.Slot}} {{.Node.Platform.OS}}', 't1 web.2.t1 2 linux'],
  ['{{.Service.Labels.tier}} {{index .Service.Labels "com.example.zone"}}', 'frönt b'],
  ['[{{index .Service.Labels "constructor"}}]', '[]'],
  ['{{.Service.Labels}} {{.Node.Platform}}', 'map[com.example.zone:b tier:frönt] {x86_64 linux}'],
  ['{{join "-" .Service.Name .Task.Slot}}', 'web-2'],
  ['{{.Task.Slot | printf "%s.%03s" .Service.Name}}', 'web.002'],
  [
    '{{printf "%-4s|%4d|%04d|%.2s|%q|%x|%v|%%" "é" 7 -7 "abc" "a\\"\\n" "hi" true}}',
    'é   |   7|-007|ab|"a\\"\\n"|6869|true|%',
  ],
  ['{{if eq .Task.Slot "1"}}a{{else if eq .Task.Slot "3" "2"}}b{{else}}c{{end}}', 'b'],
  ['{{with .Node}}{{.Hostname}} {{$.Task.ID}}{{end}}{{with ""}}x{{else}}!{{end}}', 'host1 t1!'],
  ['{{range $k, $v := .Service.Labels}}{{$k}}={{$v}};{{end}}', 'com.example.zone=b;tier=frönt;'],
  ['{{range $v := .Service.Labels}}{{$v}}{{.}}{{end}}', 'bbfröntfrönt'],
  ['{{$a := "x"}}{{if true}}{{$a = "y"}}{{$a := "z"}}{{end}}{{$a}}', 'y'],
  ['{{or (index .Service.Labels "none") "default"}} {{and 0 .Service.Labels.none}} {{not ""}}', 'default 0 true'],
  ['a  {{- /* note */ -}}\n b {{- -3 }} {{"{{"}}x{{`}}`}}', 'ab-3 {{x}}'],
  [
    '{{slice .Task.Name 0 3}} {{len "é"}} {{lt 1 2}} {{print 1 2 "a" 3}} {{urlquery "a b/é"}}',
    'web 2 true 1 2a3 a+b%2F%C3%A9',
  ],
  ['{{(.Node).Platform.OS}} {{"\\u00e9\\x41\\101"}}', 'linux éAA'],
])('%s', (source, result) => {
  expect(expand(source)).toBe(result);
  expect(() => check(source)).not.toThrow();
});

test.each([
  ['{{.Task.Slot', 'unclosed action'],
  ['x\n{{.Node.Name}}', "line 2: can't evaluate field Name: expected one of ID, Hostname, Platform"],
  ['{{if false}}{{with .Task}}{{.Slt}}{{end}}{{end}}', "can't evaluate field Slt"],
  ['{{.Service.constructor}}', "can't evaluate field constructor"],
  ['{{.Service.Labels.none}}', 'map has no entry for key "none"'],
  ['{{secret "x"}}', 'function "secret" not defined'],
  ['{{template "x"}}', '"template" is not supported'],
  ['{{if true}}', '{{if}} has no {{end}}'],
  ['{{end}}', 'unexpected {{end}}'],
  ['{{$x}}', 'undefined variable "$x"'],
  ['{{}}', 'missing its value'],
  ['{{1.5}}', 'only whole decimal numbers'],
  ['{{eq .Task.Slot 1}}', 'incompatible types'],
  ['{{printf "%d" .Task.Slot}}', 'expected a number'],
  [`{{${'('.repeat(500)}1${')'.repeat(500)}}}`, 'nested more than 100 deep'],
  [`{{$a := "xx"}}${'{{$a = print $a $a}}'.repeat(60)}`, 'too much work'],
  [`${'{{range $.Service.Labels}}'.repeat(60)}${'{{end}}'.repeat(60)}`, 'too much work'],
])('refusal %#: $1', (source, reason) => {
  expect(() => check(source)).toThrow(reason);
  expect(() => check(source)).toThrow(/^expanding env A failed: template: /);
});

test('values of variables, mounts and volume options are expanded, and nothing else', () => {
  const slot = '{{.Task.Slot}}';
  const spec = (value) =>
    ContainerSpec.fromPartial({
      env: [`A=a=${value}`, slot],
      args: [slot],
      mounts: [
        {
          source: value,
          target: value,
          volumeOptions: { labels: { a: value }, driverConfig: { options: { a: value } } },
        },
      ],
    });
  expect(expandContainer(spec(slot), task, node)).toEqual(spec('2'));
  expect(expandContainer(spec(slot), { ...task, slot: 0 }, node)).toEqual(spec('n1'));
});

describe('a secret or config', () => {
  const container = ContainerSpec.fromPartial({
    env: ['USER=ann=b'],
    secrets: [{ secretId: 'mine', file: { name: 'password' } }],
    configs: [{ configId: 'mine', file: { name: '/motd' } }],
  });
  const sources = { task, container, node, secret: () => Buffer.from('hunter2'), config: () => Buffer.from('{{hi}}') };
  const fill = (data) => expandPayload({ data: Buffer.from(data), templating: golang }, sources);

  test('reads the secrets, configs and variables of its task', () => {
    const source = '{{env "USER"}}:{{secret "password"}} {{config "/motd"}}[{{env "NONE"}}]';
    checkPayloadTemplate({ data: Buffer.from(source), templating: golang });
    expect(fill(source).toString()).toBe('ann=b:hunter2 {{hi}}[]');
    expect(() => fill('{{secret "other"}}')).toThrow('secret target other not found');
  });

  test.each(['secret', 'len 1', 'printf "%d"', 'slice "a"', 'eq 1'])(
    'never shows a secret in an error of %s',
    (call) => {
      expect(() => fill(`{{secret "password" | ${call}}}`)).toThrow(/^(?!.*hunter2)template/);
    },
  );

  test('is a template only if it has a driver, which must be known', () => {
    const data = Buffer.from('{{.Nothing}}');
    expect(expandPayload({ data }, sources)).toBe(data);
    expect(() => checkPayloadTemplate({ data, templating: golang })).toThrow('data: template: line 1');
    expect(() => checkPayloadTemplate({ data, templating: { name: 'jinja' } })).toThrow('unknown driver "jinja"');
  });

  test('keeps any bytes around its actions', () => {
    const bytes = fc.uint8Array().map((array) => Buffer.from(array.filter((byte) => byte !== 0x7b)));
    const around = (before, middle, after) => Buffer.concat([before, Buffer.from(middle), after]);
    fc.assert(
      fc.property(bytes, bytes, (a, b) => fill(around(a, '{{.Task.Slot}}', b)).equals(around(a, '2', b))),
      RUNS,
    );
  });
});

test('any mix of tokens gives a result or a refusal with its line', () => {
  const words = '. $ $a := = , | ( ) - .Task .Slot .Service.Labels "%s" " ` \\ 1 -2 if else end range with /* */';
  const word = fc.constantFrom(...`${words} index printf eq and or len slice join true`.split(' '));
  const action = fc.tuple(fc.array(word, { maxLength: 5 }), fc.constantFrom(' ', ' ', ''));
  const source = fc.array(action, { maxLength: 4 }).map((all) => all.map(([w, gap]) => `{{${w.join(gap)}}}`).join('x'));
  const outcome = (text) => {
    try {
      expect(check(text).env[0]).not.toMatch(/undefined|\[object/);
    } catch (error) {
      expect(error).toBeInstanceOf(ApiError);
      expect(error.message).toMatch(/template: line 1: (?!.*(Cannot read|is not a function|not iterable))/);
    }
  };
  fc.assert(fc.property(source, outcome), { ...RUNS, numRuns: 5 * RUNS.numRuns });
});
