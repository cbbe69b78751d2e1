// The messages and services of the Container Storage Interface.
export * from './generated/index.csi.v1.js';
