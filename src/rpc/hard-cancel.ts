// grpc-js cancels a call with Node's `close`, which first ends the request stream cleanly. The callee then takes
// half an upload for a whole one: a stock manager would install part of a snapshot. So we reset the stream instead.
import type { ClientHttp2Stream } from 'node:http2';
import { Http2SubchannelCall } from '@grpc/grpc-js/build/src/subchannel-call.js';

interface Internals {
  readonly http2Stream: ClientHttp2Stream;
  readonly serverEndedCall: boolean;
  destroyHttp2Stream(this: Internals): void;
}

const prototype = Http2SubchannelCall.prototype as unknown as Internals;
const { destroyHttp2Stream } = prototype;

prototype.destroyHttp2Stream = function () {
  if (this.http2Stream.writableEnded || this.serverEndedCall) destroyHttp2Stream.call(this);
  else this.http2Stream.destroy(new Error('the call was cancelled'));
};
