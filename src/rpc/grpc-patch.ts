// What we change inside grpc-js. The change is to the whole process, so only our own programs ask for it, and a
// program that imports the client keeps the library as it is.
import type { ClientHttp2Stream } from 'node:http2';
import { Http2SubchannelCall } from '@grpc/grpc-js/build/src/subchannel-call.js';

interface CallInternals {
  readonly http2Stream: ClientHttp2Stream;
  readonly serverEndedCall: boolean;
  destroyHttp2Stream(this: CallInternals): void;
}

/** Each private member of a call that we replace or read. */
const PRIVATE_MEMBERS = ['destroyHttp2Stream', 'http2Stream', 'serverEndedCall'];

/** A field exists only on an instance, so it is looked for in the text of its class. */
export function checkPrivateMembers(callClass: object): void {
  const missing = PRIVATE_MEMBERS.filter((name) => !new RegExp(`\\.${name}\\b`).test(String(callClass)));
  if (missing.length === 0) return;
  throw new Error(
    `the installed @grpc/grpc-js lacks ${missing.join(', ')}: install the version that Starling's package.json names`,
  );
}

let patched = false;

/**
 * grpc-js cancels a call with Node's `close`, which first ends the request stream cleanly. The callee then takes
 * half an upload for a whole one: a stock manager would install part of a snapshot. So we reset the stream instead.
 */
export function patchGrpc(): void {
  if (patched) return;
  checkPrivateMembers(Http2SubchannelCall);
  const prototype = Http2SubchannelCall.prototype as unknown as CallInternals;
  const { destroyHttp2Stream } = prototype;
  prototype.destroyHttp2Stream = function () {
    if (this.http2Stream.writableEnded || this.serverEndedCall) destroyHttp2Stream.call(this);
    else this.http2Stream.destroy(new Error('the call was cancelled'));
  };
  patched = true;
}
