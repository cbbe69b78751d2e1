// What the store needs from replication, and the reverse. raft/ and store/ meet here and nowhere else.

/** The right to append to the log, for one term. */
export interface Leadership {
  /** Aborts, with an ApiError, when the term ends. That happens before any entry of a later term is applied. */
  readonly signal: AbortSignal;
  /** The index that the next entry gets. It holds until `propose` or `StateMachine.flush` is called. */
  nextIndex(): number;
  /** Appends an InternalRaftRequest at `nextIndex()`. It is then applied, or the term ends. Never calls back. */
  propose(data: Buffer): void;
  /** Resolves once a majority has confirmed this term and all that was committed before the call is applied. */
  barrier(): Promise<void>;
  /** Ends the term, if it still lasts. An election follows, which this manager may win. */
  resign(): void;
}

export interface StateMachine {
  /** Called for every committed index, in order. `data` is absent where the entry is not an InternalRaftRequest. */
  apply(index: number, data?: Buffer): void;
  /** Captures the state as of the last `apply` at once, and encodes it in slices. Joined, the parts are a StoreSnapshot. */
  snapshot(): Promise<Buffer[]>;
  /** Replaces the state with a StoreSnapshot. Nothing is applied until this resolves. */
  restore(index: number, snapshot: Buffer): Promise<void>;
  /** This node leads, and has applied its whole log. Called again after a transfer that failed. */
  lead(leadership: Leadership): void;
  /** Proposes the open batch now. Called before replication appends an entry of its own. */
  flush(): void;
  /** Takes no more writes in this term, and resolves once those in flight are applied or lost. */
  drain(): Promise<void>;
}

export interface Member {
  /** Decimal. */
  readonly raftId: string;
  readonly nodeId: string;
  readonly address: string;
  readonly leader: boolean;
  readonly reachable: boolean;
  readonly implementation: 'starling' | 'stock' | 'unknown';
  /** It has left for a cluster of its own, whose orders no node of this one may take. */
  readonly splitOff?: true;
}

/** The managers, as this one sees them. */
export interface Membership {
  members(): readonly Member[];
  /** Calls back when anything that `members` returns has changed. */
  onChange(listener: () => void, signal: AbortSignal): void;
  /** Why removing this node's member would lose quorum, or undefined if it is safe or is no member. */
  whyNotRemove(nodeId: string): string | undefined;
  /** On the leader. To remove itself it hands leadership over and rejects: the next leader finishes the job. */
  remove(nodeId: string): Promise<void>;
  /** On the leader. Resolves once another member leads. */
  transferLeadership(): Promise<void>;
}

export interface DataKey {
  readonly id: number;
  /** 32 bytes. */
  readonly key: Buffer;
}

/** The keys that encrypt a manager's log and snapshots. They are kept with the node's TLS key. */
export interface DataKeys {
  /** For new records. It is on disk before it is returned here. */
  current(): DataKey;
  /** Oldest first, and the current one last. */
  all(): readonly DataKey[];
  /** Calls back when a rotation has made a new current key. */
  onRotate(listener: () => void, signal: AbortSignal): void;
  /** Forgets the keys older than `id`, once no file needs them. */
  retireBefore(id: number): Promise<void>;
}
