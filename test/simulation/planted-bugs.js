// Real bugs, which `npm run simulate -- --plant` puts into the product one at a time, to show that the checks can fail.
// Each is a file, a pattern in it, and what replaces the pattern.
export const PLANTED_BUGS = {
  'the log is not synced': ['src/raft/storage/segment.ts', /(async append\([\s\S]*?)await file\.sync\(\);/, '$1'],
  'a rename is not synced': [
    'src/runtime/disk.ts',
    /(await disk\.rename\(temporary, path\);\s+)await disk\.syncFolder\(dirname\(path\)\);/,
    '$1',
  ],
  "the leader's own disk is enough to commit": [
    'src/raft/core/leader.ts',
    /this\.#reachedByMajority\(this\.#synced, .*?\.match\)/,
    'this.#synced',
  ],
  'a shorter log gets votes': ['src/raft/core/raft.ts', /const granted = free && .*;/, 'const granted = free;'],
  'a write is acknowledged before it commits': [
    'src/store/head.ts',
    /return this\.#open\.committed\.promise;/,
    'return this.#open.index > 20 ? undefined : this.#open.committed.promise;',
  ],
  'a silent swarmd is a dead host': ['src/manager/orchestrator/eviction.ts', /if \(node && isUnattended.*/, ''],
  'a read takes no barrier': ['src/controlapi/reads.ts', /await head\.barrier\(\);/, ''],
  'a snapshot leaves secrets out': [
    'src/store/snapshot.ts',
    /objects: view\.all\(kind\)/,
    "objects: kind === 'secret' ? [] : view.all(kind)",
  ],
  "a restart timer's wake-up is lost": [
    'src/manager/orchestrator/runner.ts',
    /(timers\.delete\(key\);\s+)this\.#touch\(id, key\);/,
    '$1',
  ],
  'an update takes one slot too many': ['src/manager/orchestrator/rollout.ts', /const places = .*Infinity\)/, '$& + 1'],
  'a new slot gets a version that is held back': [
    'src/manager/orchestrator/replacement.ts',
    /const like = allowedVersion\(context\);/,
    'const like = undefined;',
  ],
  'a version that was rolled back still starts': ['src/manager/orchestrator/slot.ts', /\sdropUndone,/, ''],
  'a new leader forgets addresses': [
    'src/manager/allocator/stage.ts',
    /this\.#unread = view\.all\('task'\)/,
    'this.#unread = []',
  ],
  'a new leader forgets reservations': [
    'src/manager/scheduler/runner.ts',
    /tasks: head\.all\('task'\)/,
    '$&.filter(({ nodeId }) => !nodeId)',
  ],
  'a move leaves out the last writes': [
    'src/manager/local-volumes/move.ts',
    /return enter\(Phase\.FINISHING\)/,
    'return enter(Phase.DONE)',
  ],
  'a sticky task does not wait for its node': [
    'src/manager/scheduler/local-volumes.ts',
    /const sticky = isSticky\(view, service\);/,
    'const sticky = false;',
  ],
  'a node gets every secret': [
    'src/dispatcher/assignment-set.ts',
    /filesOf\(task\.spec\)/,
    "[...$&, ...this.view.all('secret').map(({ id }) => ({ kind: 'secret', id }))]",
  ],
};
