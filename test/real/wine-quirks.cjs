// Loaded into every Node.js under Wine. Wine 8 fails an outgoing socket on which TCP keep-alive is set; Windows does not.
const net = require('node:net')

net.Socket.prototype.setKeepAlive = function () {
  return this
}
