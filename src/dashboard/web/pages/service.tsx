import type { JSX } from 'preact';
import type { Finding, ServiceRow } from '../../protocol.js';
import type { Cluster } from '../cluster.js';
import { counted, sentence } from '../format.js';
import { Action } from '../parts/action.js';
import { Facts, Glyph, Heading, labelTags, Status, tags } from '../parts/basics.js';
import { useFetched } from '../parts/fetched.js';
import { History } from '../parts/history.js';
import { Logs } from '../parts/logs.js';
import { TaskTable } from '../parts/tasks.js';
import { serviceLink } from '../problems.js';
import { EventList } from './events.js';
import { Progress } from './services.js';

type Props = { readonly cluster: Cluster; readonly service: ServiceRow };

const TABS = ['tasks', 'logs', 'history', 'events'];

function Actions({ service }: Props): JSX.Element {
  const { id, name, desired } = service;
  const path = (verb: string): string => `services/${id}/${verb}`;
  return (
    <>
      {service.tone === 'held' && (
        <Action label="Promote" kind="primary" question={`Promote the canary of ${name}?`} path={path('promote')}>
          The update goes on to the other {counted(desired - (service.updated ?? 0), 'task')}.
        </Action>
      )}
      {service.mode === 'replicated' && (
        <Action
          label="Scale"
          question={`Scale ${name}?`}
          path={path('scale')}
          count={{ name: 'replicas', initial: desired }}
        >
          It has {counted(desired, 'replica')} now. Zero stops it, and keeps its spec.
        </Action>
      )}
      <Action label="Restart" kind="danger" question={`Restart ${name}?`} path={path('restart')}>
        {service.mode.endsWith('job')
          ? 'The job runs again.'
          : 'Every task is replaced, at the pace of its update settings.'}
      </Action>
      {service.canRollBack && (
        <Action label="Roll back" kind="danger" question={`Roll back ${name}?`} path={path('rollback')}>
          It returns to the spec from before its last change. History shows what that undoes.
        </Action>
      )}
    </>
  );
}

/** The leader's own account of what holds the service up. */
function Why({ service }: Props): JSX.Element {
  const { value: findings = [] } = useFetched<Finding[]>(`services/${service.id}/findings`, service);
  return (
    <section class={`why ${service.tone}`} aria-label="Why">
      <Glyph tone={service.tone} />
      <div>
        {findings.length === 0 && <b>{sentence(service.reason)}</b>}
        {findings.map(({ slots, count, problem, remedy, exclusions }) => (
          <div key={problem}>
            <b>
              {slots.length > 0
                ? `${slots.slice(0, 3).join(', ')}${count > 3 ? ` and ${count - 3} more` : ''}: ${problem}`
                : sentence(problem)}
            </b>
            <p class="muted">{sentence(remedy)}</p>
            {exclusions.map((exclusion) => (
              <p key={exclusion.cause}>
                {exclusion.nodes}: {exclusion.cause}. <span class="muted">{sentence(exclusion.remedy)}</span>
              </p>
            ))}
          </div>
        ))}
      </div>
    </section>
  );
}

export function ServicePage({ cluster, service, tab }: Props & { readonly tab: string | undefined }): JSX.Element {
  const current = TABS.find((name) => name === tab) ?? 'tasks';
  const networks = service.networks.map(
    (id) => cluster.vitals?.networks.find((each) => each.id === id)?.name ?? id.slice(0, 12),
  );
  return (
    <>
      <Heading title={service.name} note={<Status tone={service.tone}>{service.status}</Status>}>
        {cluster.mayChange && <Actions cluster={cluster} service={service} />}
      </Heading>
      {service.tone !== 'good' && service.reason && <Why cluster={cluster} service={service} />}
      <div class="panel">
        <Facts
          pairs={[
            ['Tasks', <Progress key="tasks" service={service} />],
            [
              'Image',
              service.image && (
                <span key="image" class="code">
                  {service.image}
                </span>
              ),
            ],
            ['Mode', sentence(service.mode.replace('-', ' '))],
            ['Stack', service.stack],
            ['Ports', tags(service.ports)],
            ['Networks', tags(networks)],
            [
              'Labels',
              labelTags(
                Object.fromEntries(
                  Object.entries(service.labels).filter(([key]) => !key.startsWith('com.docker.stack.')),
                ),
              ),
            ],
          ]}
        />
      </div>
      <div class="panel">
        <nav class="tabs" aria-label="Service">
          {TABS.map((name) => (
            <a
              key={name}
              href={`${serviceLink(service.id)}/${name}`}
              aria-current={name === current ? 'page' : undefined}
            >
              {sentence(name)}
            </a>
          ))}
        </nav>
        {current === 'tasks' && <TaskTable cluster={cluster} tasks={cluster.byService.of(service.id)} />}
        {current === 'logs' && <Logs cluster={cluster} serviceId={service.id} />}
        {current === 'history' && <History cluster={cluster} service={service} />}
        {current === 'events' && (
          <EventList events={cluster.events.filter((event) => event.service === service.id).slice(0, 100)} />
        )}
      </div>
    </>
  );
}
