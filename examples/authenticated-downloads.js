// Resumable downloads behind a token.
//   TOKEN=secret node examples/authenticated-downloads.js
//   curl -OJ -H 'Authorization: Bearer secret' http://127.0.0.1:3000/downloads/cars.csv
import { hash, randomUUID, timingSafeEqual } from 'node:crypto'
import Fastify from 'fastify'
import serveContent, { directoryStore } from 'fastify-serve-content'

const token = process.env.TOKEN || randomUUID()
const digest = (text = '') => hash('sha256', text, 'buffer')
const files = directoryStore(new URL('site', import.meta.url))

async function requireToken(request, reply) {
  if (timingSafeEqual(digest(request.headers.authorization), digest(`Bearer ${token}`))) return
  return reply.code(401).header('www-authenticate', 'Bearer').send({ message: 'A token is required' })
}

const app = Fastify()
await app.register(serveContent)
app.get('/downloads/*', { onRequest: requireToken }, (request, reply) =>
  reply.sendContent((context) => files.open(request.params['*'], context), {
    download: true,
    cacheControl: 'private, no-cache',
  }),
)

console.log(await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }))
if (!process.env.TOKEN) console.log(`The token is ${token}`)
