import type { JSX } from 'preact';
import type { NetworkRow } from '../../protocol.js';
import type { Cluster } from '../cluster.js';
import { byName, counted, matches, number } from '../format.js';
import { Bar, Empty, Heading, tags, useFilter, usePage } from '../parts/basics.js';

const NEARLY_FULL = 0.85;

function Subnet({ subnet, used, free }: NetworkRow['subnets'][number]): JSX.Element {
  const fraction = used / (used + free);
  return (
    <div class="meter">
      <span class="code">{subnet}</span>
      <span class="muted">
        <b>{number(used)}</b> used · {number(free)} free
      </span>
      <Bar fraction={fraction} tone={free === 0 ? 'bad' : fraction > NEARLY_FULL ? 'held' : 'accent'} />
    </div>
  );
}

export function Networks({ cluster }: { readonly cluster: Cluster }): JSX.Element {
  const [query, filterBox] = useFilter('networks');
  const all = cluster.vitals?.networks ?? [];
  const networks = all
    .filter(({ name, driver, subnets }) => matches(query, name, driver, ...subnets.map(({ subnet }) => subnet)))
    .sort(byName);
  const [shown, pager] = usePage(networks, 50);
  const users = new Map<string, number>();
  for (const service of cluster.services.values())
    for (const id of service.networks) users.set(id, (users.get(id) ?? 0) + 1);
  return (
    <>
      <Heading title="Networks" note={counted(all.length, 'network')}>
        {filterBox}
      </Heading>
      <div class="panel">
        <table>
          <thead>
            <tr>
              <th>Network</th>
              <th class="wide">Kind</th>
              <th>Addresses</th>
              <th class="wide end">Services</th>
            </tr>
          </thead>
          <tbody>
            {shown.map(({ id, name, driver, traits, subnets }) => (
              <tr key={id}>
                <td>
                  <b>{name}</b>
                </td>
                <td class="wide">{tags([driver, ...traits])}</td>
                <td class="meters">
                  {subnets.map((subnet) => (
                    <Subnet key={subnet.subnet} {...subnet} />
                  ))}
                  {subnets.length === 0 && (
                    <span class="muted">{driver === 'overlay' ? 'No subnet yet' : 'Given out by each node'}</span>
                  )}
                </td>
                <td class="wide end">{traits.includes('ingress') ? '–' : number(users.get(id) ?? 0)}</td>
              </tr>
            ))}
          </tbody>
        </table>
        {networks.length === 0 && <Empty>{query ? 'No network matches.' : 'No networks are known.'}</Empty>}
        {pager}
      </div>
    </>
  );
}
