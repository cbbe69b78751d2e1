// Each file in transcripts/ lists commands, and under each the messages that it caused. `vitest -u` rewrites those.
import { readdirSync, readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { Group } from '../../../test/support/raft-group.js';
import { MessageType } from '../../api/raftpb.js';
import { newMessage, TRANSFER_CONTEXT } from './messages.js';

const FOLDER = fileURLToPath(new URL('transcripts/', import.meta.url));

const entryText = ({ Index, Term, Data }) => `${Index}/${Term}${Data.length > 0 ? ` ${Data}` : ''}`;

function messageText(message) {
  const { type, from, to, entries, reject, context, snapshot } = message;
  const words = [`${from}->${to}`, MessageType[type].slice(3)];
  for (const field of ['term', 'index', 'logTerm', 'commit', 'rejectHint']) {
    if (message[field]) words.push(`${field}=${message[field]}`);
  }
  if (reject) words.push('reject');
  if (context.length > 0) words.push(context.equals(TRANSFER_CONTEXT) ? `"${context}"` : `round=${context.at(-1)}`);
  if (entries.length > 0) words.push(`[${entries.map(entryText).join(', ')}]`);
  if (snapshot) words.push(`at=${snapshot.metadata.index} voters=${snapshot.metadata.confState.voters}`);
  return words.join(' ');
}

function stateText({ id, core }) {
  const { leader, election, leaderId, term, log, voters } = core;
  const role = leader
    ? 'leads'
    : election
      ? `asks for a ${election.kind}`
      : `follows ${leaderId.replace('0', 'nobody')}`;
  const reads = leader?.confirmedReadRound ? ` reads=${leader.confirmedReadRound}` : '';
  const entries = log
    .from(log.baseIndex + 1)
    .map(entryText)
    .join(', ');
  return `${id} ${role}: term=${term} commit=${log.commit} voters=${voters}${reads} [${entries}]`;
}

function player() {
  let group;
  const faults = { cut: [], slow: [], lost: [] };
  const set =
    (fault) =>
    (...ids) => {
      faults[fault] = ids;
    };
  const commands = {
    group(size, voters = size) {
      group = new Group(Number(size), Number(voters), () => 0);
    },
    campaign: (...ids) => ids.forEach((id) => void group.node(id).core.campaign()),
    tick(id, count = 1) {
      for (let i = 0; i < count; i++) group.node(id).core.tick();
    },
    propose: (id, ...texts) => texts.forEach((text) => void group.node(id).propose(text)),
    change: (id, text) => void group.node(id).change(text),
    read: (id) => void group.node(id).core.leader.requestRead(),
    transfer: (id, to) => group.node(id).core.leader.transferTo(to),
    compact: (id) => group.node(id).compact(),
    restart: (id) => group.node(id).restart(),
    cut: set('cut'),
    heal: set('cut'),
    lose: set('lost'),
    'slow-disk': set('slow'),
    'fast-disks': set('slow'),
    send(from, to, type, ...fields) {
      const values = Object.fromEntries(fields.map((field) => field.split('=')).map(([key, value]) => [key, +value]));
      group.inFlight.push(newMessage(MessageType[`Msg${type}`], from, to, values));
    },
    state: (...ids) => group.nodes.filter(({ id }) => ids.length === 0 || ids.includes(id)).map(stateText),
  };

  function settle(output) {
    for (let busy = true; busy; ) {
      for (const node of group.nodes) {
        for (node.pass(); node.write && !faults.slow.includes(node.id); node.pass()) node.sync();
      }
      const messages = group.inFlight.splice(0);
      busy = messages.length > 0;
      for (const message of messages) {
        const cut = faults.cut.includes(message.from) !== faults.cut.includes(message.to);
        const lost = cut || faults.lost.includes(MessageType[message.type].slice(3));
        output.push(`${messageText(message)}${lost ? ' (lost)' : ''}`);
        if (!lost) group.node(message.to).core.step(message);
      }
    }
  }

  return (line) => {
    const quiet = line.startsWith('quietly ');
    const [name, ...args] = line.split(' ').slice(quiet ? 1 : 0);
    const command = commands[name];
    expect(command, `the command ${name}`).toBeDefined();
    const output = [];
    try {
      output.push(...(command(...args) ?? []));
      settle(quiet ? [] : output);
    } catch (error) {
      output.push(`refused: ${error.message}`);
    }
    return output;
  };
}

test.each(readdirSync(FOLDER))('%s', async (name) => {
  const play = player();
  const lines = readFileSync(FOLDER + name, 'utf8')
    .split('\n')
    .filter((line) => !line.startsWith('  '))
    .flatMap((line) => (/^[a-z]/.test(line) ? [line, ...play(line).map((text) => `  ${text}`)] : [line]));
  await expect(lines.join('\n')).toMatchFileSnapshot(FOLDER + name);
});
