// The head of the swarmd program. To parse its whole bundle would leave 6 MB of freed memory that is never given back.
const { setFlagsFromString } = require('node:v8');
const { loaded, runBundle } = require('./load-bundle.cjs');

// The heap has its limits by now, and Node 20 takes no bytecode that was saved under other flags.
for (const flag of `${process.execArgv} ${process.env.NODE_OPTIONS}`.match(/--(max|min)-(old|semi)-space-size/g) ?? [])
  setFlagsFromString(`${flag}=0`);

module.exports = loaded;
runBundle('swarmd');
