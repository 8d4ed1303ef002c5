// node fastify-peer.mjs <plugin | hooked | static | compress | proxy> <folder | URL> <port> [checkout of the plugin]
import path from 'node:path'
import Fastify from 'fastify'

const [kind, source, port, project = path.join(import.meta.dirname, '../..')] = process.argv.slice(2)
const app = Fastify()
if (kind === 'compress') await app.register(import('@fastify/compress'))
if (kind === 'hooked') app.addHook('onSend', async (_request, _reply, payload) => payload)
if (kind === 'plugin' || kind === 'hooked') await app.register(import(`${project}/dist/index.js`), { root: source })
else if (kind !== 'proxy') await app.register(import('@fastify/static'), { root: source })
else await app.register(import('@fastify/http-proxy'), { upstream: source })
await app.listen({ host: '127.0.0.1', port: Number(port) })
