export * from './generated/index.raftpb.js';
