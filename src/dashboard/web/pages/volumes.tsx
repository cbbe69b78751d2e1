import type { JSX } from 'preact';
import type { VolumeRow } from '../../protocol.js';
import type { Cluster } from '../cluster.js';
import { bytes, counted, matches, sentence } from '../format.js';
import { Empty, Heading, Status, tags, useFilter, usePage } from '../parts/basics.js';
import { useFetched } from '../parts/fetched.js';

export function Volumes({ cluster }: { readonly cluster: Cluster }): JSX.Element {
  const [query, filterBox] = useFilter('volumes');
  // Measuring reads every folder, so it is asked for once a visit.
  const measured = useFetched<VolumeRow[]>('volumes/measured', undefined);
  const latest = cluster.events.find(({ kind }) => kind === 'volume' || kind === 'task')?.sequence;
  const { value: all, error } = useFetched<VolumeRow[]>('volumes', `${latest} ${measured.value !== undefined}`);
  const copies = (all ?? []).filter(({ name, node, state, users }) => matches(query, name, node, state, ...users));
  const [shown, pager] = usePage(copies, 50);
  return (
    <>
      <Heading title="Volumes" note={all && counted(new Set(all.map(({ name }) => name)).size, 'local volume')}>
        {filterBox}
      </Heading>
      <div class="panel">
        <table>
          <thead>
            <tr>
              <th>Volume</th>
              <th>Node</th>
              <th>Copy</th>
              <th class="wide">Used by</th>
              <th class="end">Size</th>
            </tr>
          </thead>
          <tbody>
            {shown.map(({ name, nodeId, node, state, users, note, needsAttention, bytes: size }) => (
              <tr key={`${name} ${nodeId}`}>
                <td>
                  <b>{name}</b>
                  {note && <div class="reason">{sentence(note)}</div>}
                </td>
                <td>
                  <a href={`#/nodes/${nodeId}`}>{node}</a>
                </td>
                <td>
                  <Status tone={needsAttention ? 'held' : state === 'newest' ? 'good' : 'idle'}>
                    {sentence(state)}
                  </Status>
                </td>
                <td class="wide">{tags(users)}</td>
                <td class="end">{size === undefined ? '–' : bytes(size)}</td>
              </tr>
            ))}
          </tbody>
        </table>
        {error && <Empty>{sentence(error)}.</Empty>}
        {all && copies.length === 0 && (
          <Empty>{query ? 'No volume matches.' : 'No task has used a local volume.'}</Empty>
        )}
        {pager}
      </div>
    </>
  );
}
