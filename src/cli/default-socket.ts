// Apart from connect.ts, so that the help can name it without loading gRPC.
export const DEFAULT_SOCKET = './swarmkitstate/swarmd.sock';
