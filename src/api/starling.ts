// Our additions to the protocol. Stock Docker answers these services with Unimplemented.
export * from './generated/index.starling.v1.js';
