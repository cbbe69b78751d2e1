// The messages and services of docker.swarmkit.v1. Treat every message as immutable: a change makes a new one.
export * from './generated/index.docker.swarmkit.v1.js';
export * from './generated/index.google.protobuf.js';
