#!/usr/bin/env node
import { swarmd } from '../src/node/swarmd.js';

process.exit(await swarmd(process.argv));
