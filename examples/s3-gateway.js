// A bucket under /media/, with a cache. Credentials, region and endpoint come from the AWS_* variables.
//   node examples/s3-gateway.js my-bucket videos
import Fastify from 'fastify'
import serveContent, { cachedStore, s3Store } from 'fastify-serve-content'

const [bucket, prefix] = process.argv.slice(2)
const store = cachedStore(s3Store({ bucket, prefix }), { cacheSize: 128 * 1024 * 1024, ttl: 10_000 })

const app = Fastify({ logger: { level: 'warn' } })
// A bucket often holds uploads, so nothing in it may run script on this origin.
await app.register(serveContent, { store, prefix: '/media/', maxAge: '1h', sandbox: 'always' })

console.log(await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }))
