/** gRPC's status codes. Every front door maps these to its own. */
export enum Code {
  Ok = 0,
  Canceled = 1,
  Unknown = 2,
  InvalidArgument = 3,
  DeadlineExceeded = 4,
  NotFound = 5,
  AlreadyExists = 6,
  PermissionDenied = 7,
  ResourceExhausted = 8,
  FailedPrecondition = 9,
  Aborted = 10,
  OutOfRange = 11,
  Unimplemented = 12,
  Internal = 13,
  Unavailable = 14,
  DataLoss = 15,
  Unauthenticated = 16,
}

/** An error whose code and message are meant for the caller, on either side of a call. */
export class ApiError extends Error {
  override readonly name: string = 'ApiError';

  constructor(
    readonly code: Code,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export const invalidArgument = (message: string): ApiError => new ApiError(Code.InvalidArgument, message);
export const notFound = (message: string): ApiError => new ApiError(Code.NotFound, message);
export const alreadyExists = (message: string): ApiError => new ApiError(Code.AlreadyExists, message);
export const permissionDenied = (message: string): ApiError => new ApiError(Code.PermissionDenied, message);
export const resourceExhausted = (message: string): ApiError => new ApiError(Code.ResourceExhausted, message);
export const failedPrecondition = (message: string): ApiError => new ApiError(Code.FailedPrecondition, message);
export const unimplemented = (message: string): ApiError => new ApiError(Code.Unimplemented, message);
export const unavailable = (message: string): ApiError => new ApiError(Code.Unavailable, message);

/** SwarmKit gives a stale version no code of its own, so clients know it by this text. */
const OUT_OF_SEQUENCE = 'update out of sequence';

export function outOfSequence(detail: string): ApiError {
  return new ApiError(Code.Unknown, `${OUT_OF_SEQUENCE}: ${detail}`);
}

export function isOutOfSequence(error: unknown): boolean {
  return error instanceof ApiError && error.message.includes(OUT_OF_SEQUENCE);
}

const NOT_LEADING = 'this manager is no longer the leader: nothing was changed, so try again';

export const notLeading = (): ApiError => unavailable(NOT_LEADING);

/** Whether a call was turned away before it had any effect, and so may be sent to the next leader. */
export function isNotLeading(error: unknown): boolean {
  return error instanceof ApiError && error.message === NOT_LEADING;
}

export function hasCode(error: unknown, ...codes: Code[]): error is ApiError {
  return error instanceof ApiError && codes.includes(error.code);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The code of a system error, such as ENOENT. */
export function errnoOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | undefined)?.code;
  return typeof code === 'string' ? code : undefined;
}
