// Checks a history of reads and compare-and-swaps on one register.
//
// An operation is { start, end } and one of:
//   { read: value }
//   { from, to, outcome: 'swapped' | 'refused' | 'unknown' }
// Every `to` is unique, every `from` had been read before, and the history ends with a read that starts after all
// else. The swaps that took effect then form one chain, so no search is needed: the history is linearizable exactly
// if each link can be given a moment within its bounds.

/** Why no order of the operations explains the history, or undefined if one does. */
export function whyNotLinearizable(history, initial) {
  const reads = history.filter((operation) => 'read' in operation);
  const seen = new Set([...reads.map(({ read }) => read), ...history.map(({ from }) => from)]);
  const successors = new Map();
  for (const swap of history) {
    if (swap.outcome !== 'swapped' && !(swap.outcome === 'unknown' && seen.has(swap.to))) continue;
    if (successors.has(swap.from))
      return `${swap.from} was swapped for both ${successors.get(swap.from).to} and ${swap.to}`;
    successors.set(swap.from, swap);
  }

  // For each value: the latest moment at which it must have been current, and the earliest by which it had come,
  // and had gone.
  const bounds = new Map([[initial, { heldAt: -Infinity, cameBy: Infinity, goneBy: Infinity }]]);
  for (let swap = successors.get(initial); swap && !bounds.has(swap.to); swap = successors.get(swap.to)) {
    const cameBy = swap.outcome === 'swapped' ? swap.end : Infinity;
    bounds.set(swap.to, { heldAt: swap.start, cameBy, goneBy: Infinity });
  }
  for (const operation of history) {
    const value = 'read' in operation ? operation.read : operation.from;
    const bound = bounds.get(value);
    if (!bound) return `${value} was seen, but no chain of swaps leads to it`;
    if ('read' in operation) {
      bound.heldAt = Math.max(bound.heldAt, operation.start);
      bound.cameBy = Math.min(bound.cameBy, operation.end);
    } else if (operation.outcome === 'refused') {
      bound.goneBy = Math.min(bound.goneBy, operation.end);
    }
  }

  let moment = -Infinity;
  for (const [value, { heldAt, goneBy }] of bounds) {
    const swap = successors.get(value);
    if (!swap)
      return goneBy === Infinity ? undefined : `a swap from ${value} was refused, though it was never replaced`;
    moment = Math.max(moment, heldAt, swap.start);
    const deadline = Math.min(goneBy, bounds.get(swap.to).cameBy);
    if (moment > deadline)
      return `${value} was replaced by ${deadline}, yet it or an older value was current at ${moment}`;
  }
  return 'the swaps form a circle';
}
