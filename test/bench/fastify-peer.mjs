// node fastify-peer.mjs <plugin | static | compress | proxy> <folder | URL> <port>
import Fastify from 'fastify'

const [kind, source, port] = process.argv.slice(2)
const app = Fastify()
if (kind === 'compress') await app.register(import('@fastify/compress'))
if (kind === 'plugin') await app.register(import('../../dist/index.js'), { root: source })
else if (kind !== 'proxy') await app.register(import('@fastify/static'), { root: source })
else await app.register(import('@fastify/http-proxy'), { upstream: source })
await app.listen({ host: '127.0.0.1', port: Number(port) })
