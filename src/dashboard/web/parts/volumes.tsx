import type { JSX } from 'preact';
import type { VolumeRow } from '../../protocol.js';
import type { Cluster } from '../cluster.js';
import { bytes, sentence } from '../format.js';
import { Status, tags, usePage } from './basics.js';
import { useFetched } from './fetched.js';

/** Every copy of every local volume, read again when one may have changed, or `cause` has. */
export function useCopies(cluster: Cluster, cause = false): { value?: VolumeRow[]; error?: string } {
  const latest = cluster.events.find(({ kind }) => kind === 'volume' || kind === 'task')?.sequence;
  return useFetched<VolumeRow[]>('volumes', `${latest} ${cause}`);
}

export function VolumeTable({ copies }: { readonly copies: readonly VolumeRow[] }): JSX.Element {
  const [shown, pager] = usePage(copies, 50);
  return (
    <>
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
                {note && <div class="reason">{note}</div>}
              </td>
              <td>
                <a href={`#/nodes/${nodeId}`}>{node}</a>
              </td>
              <td>
                <Status tone={needsAttention ? 'held' : state === 'newest' ? 'good' : 'idle'}>{sentence(state)}</Status>
              </td>
              <td class="wide">{tags(users)}</td>
              <td class="end">{size === undefined ? '–' : bytes(size)}</td>
            </tr>
          ))}
        </tbody>
      </table>
      {pager}
    </>
  );
}
