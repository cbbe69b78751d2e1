// Reads a stock swarm through a manager's Docker socket. It only ever sends GET.

import { messageOf, unavailable } from '../../api/errors.js';
import type { Config, Node, Service, Task } from '../../api/swarmkit.js';
import { Engine, EngineUnreachable } from '../../engine/client.js';
import { node } from '../../engineapi/convert/node.js';
import { config } from '../../engineapi/convert/secret.js';
import { service } from '../../engineapi/convert/service.js';
import { fromJson, type Shape } from '../../engineapi/convert/shape.js';
import { task } from '../../engineapi/convert/task.js';
import { CliError, Exit } from '../errors.js';

export interface DockerNetwork {
  readonly Id: string;
  readonly Name: string;
  readonly Driver: string;
  readonly Scope: string;
  readonly Ingress?: boolean;
  readonly Attachable?: boolean;
  readonly Options?: Readonly<Record<string, string>> | null;
  readonly IPAM?: { readonly Driver?: string };
}

export interface DockerSwarm {
  readonly RootRotationInProgress?: boolean;
  readonly JoinTokens?: { readonly Manager?: string };
  readonly Spec?: {
    readonly EncryptionConfig?: { readonly AutoLockManagers?: boolean };
    readonly CAConfig?: { readonly ExternalCAs?: readonly { readonly URL: string }[] };
  };
}

export interface Survey {
  readonly swarm: DockerSwarm;
  readonly nodes: readonly Node[];
  readonly services: readonly Service[];
  readonly tasks: readonly Task[];
  readonly configs: readonly Config[];
  readonly networks: readonly DockerNetwork[];
  readonly secretCount: number;
  /** Objects that we cannot read, each with the reason. */
  readonly unreadable: readonly (readonly [subject: string, reason: string])[];
}

interface Info {
  readonly Swarm?: { readonly LocalNodeState?: string; readonly ControlAvailable?: boolean; readonly Error?: string };
}

function checkManager({ Swarm: swarm }: Info, address: string): void {
  const state = swarm?.LocalNodeState ?? 'inactive';
  if (state === 'active' && swarm?.ControlAvailable) return;
  const reasons: Record<string, string> = {
    active: "is a worker: run this on one of the swarm's managers",
    inactive: "is in no swarm: run this on one of the swarm's managers",
    locked: 'is locked: run `docker swarm unlock` first',
  };
  throw new CliError(
    `the Engine at ${address} ${reasons[state] ?? `is in the state ${state}: ${swarm?.Error}`}`,
    Exit.Conflict,
  );
}

export async function survey(address: string): Promise<Survey> {
  const engine = new Engine(address);
  const get = <T>(route: string, query?: Record<string, object>): Promise<T> =>
    engine.json<T>('GET', route, { query, timeoutMs: 60_000 });
  const unreadable: [string, string][] = [];

  async function all<T>(kind: string, shape: Shape<T>, query?: Record<string, object>): Promise<T[]> {
    const objects = await get<{ ID: string; Spec?: { Name?: string } }[] | null>(`/${kind}s`, query);
    return (objects ?? []).flatMap((json) => {
      try {
        return [fromJson(shape, json)];
      } catch (error) {
        unreadable.push([`${kind} ${json.Spec?.Name ?? json.ID}`, messageOf(error)]);
        return [];
      }
    });
  }

  try {
    checkManager(await get<Info>('/info'), address);
    const running = { 'desired-state': ['running'] };
    const [swarm, nodes, services, plugins, tasks, attachments, configs, networks, secrets] = await Promise.all([
      get<DockerSwarm>('/swarm'),
      all('node', node),
      all('service', service),
      all('service', service, { filters: { runtime: ['plugin'] } }),
      all('task', task, { filters: running }),
      all('task', task, { filters: { ...running, runtime: ['attachment'] } }),
      all('config', config),
      get<DockerNetwork[]>('/networks'),
      get<unknown[] | null>('/secrets'),
    ]);
    const once = <T extends { id: string }>(objects: T[]): T[] => [
      ...new Map(objects.map((each) => [each.id, each])).values(),
    ];
    return {
      swarm,
      nodes,
      services: once([...services, ...plugins]),
      tasks: once([...tasks, ...attachments]),
      configs,
      networks: networks.filter(({ Scope }) => Scope === 'swarm'),
      secretCount: secrets?.length ?? 0,
      unreadable,
    };
  } catch (error) {
    throw error instanceof EngineUnreachable ? unavailable(error.message) : error;
  } finally {
    engine.close();
  }
}
