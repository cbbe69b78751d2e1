// When V8 collects swarmd's garbage. The flags that must be set before Node starts are in cmd/launcher.sh.

/** Under a high limit, V8 would let a heap grow to four times what is in use before it collects. */
const GROWTH = '--heap-growing-percent=45';
/**
 * By default, each 64 MB of buffers starts a full collection, however large the heap is. A snapshot or a few hundred
 * new connections would start one on every manager at the same moment.
 */
const BUFFERS_COUNT_AS_HEAP = '--external-memory-accounted-in-global-limit';

/** V8 prints an error for a flag that it does not know, so the second is only for the version that has it. */
export function heapFlags(v8Version: string): string[] {
  return v8Version.startsWith('14.') ? [GROWTH, BUFFERS_COUNT_AS_HEAP] : [GROWTH];
}
