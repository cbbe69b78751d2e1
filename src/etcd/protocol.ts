export * from '../api/generated/index.etcdserverpb.js';
