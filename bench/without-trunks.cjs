// Loaded into swarmd, so that it asks no other manager for a trunk and speaks gRPC to all of them, as it does to stock.
const tls = require('node:tls');

const { connect } = tls;
tls.connect = (options, ...rest) =>
  connect(options.ALPNProtocols ? { ...options, ALPNProtocols: ['h2'] } : options, ...rest);
