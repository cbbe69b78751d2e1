// The nodes that were managers when a restored backup was taken, and have not been seen since. They go by node ID.
import { StoredFormerManager } from '../api/starling.js';
import { Records } from './records.js';

export const FORMER_MANAGERS = new Records('starling.former-manager', 'StoredFormerManager', StoredFormerManager);
