import { type ApiError, Code, hasCode, notFound } from '../../api/errors.js';

/** A stock manager knows that it was removed by this exact text. */
const MEMBER_REMOVED = 'raft: member was removed from the cluster';

export function memberRemoved(): ApiError {
  return notFound(MEMBER_REMOVED);
}

export function isMemberRemoved(error: unknown): boolean {
  return hasCode(error, Code.NotFound) && error.message === MEMBER_REMOVED;
}
