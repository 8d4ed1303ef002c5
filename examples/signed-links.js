// A --plugin for the command that checks links in a format of your own. With no such need, use --link-secret.
//   export LINK_SECRET=$(openssl rand -hex 32)
//   npx fastify-serve-content s3://my-bucket --plugin examples/signed-links.js
//   node examples/signed-links.js '/reports/May 2026.pdf' 600   # prints a link that works for 600 seconds
import { createHmac, timingSafeEqual } from 'node:crypto'

const secret = process.env.LINK_SECRET ?? ''
if (secret.length < 32) throw new Error('LINK_SECRET must have at least 32 characters')

const sign = (path, expires) => createHmac('sha256', secret).update(`${expires} ${path}`).digest()
const refusal = (message) => Object.assign(new Error(message), { statusCode: 403 })

export default async function signedLinks(app) {
  app.addHook('onRequest', async ({ url, query }, reply) => {
    const expires = Number(query.expires)
    const expected = sign(decodeURIComponent(url.split('?', 1)[0]), expires)
    const given = Buffer.from(String(query.signature), 'base64url')
    if (given.length !== expected.length || !timingSafeEqual(given, expected)) throw refusal('This link is not valid')
    if (!(Date.now() / 1000 < expires)) throw refusal('This link has expired')
    // A shared cache would go on serving it after its time.
    reply.header('cache-control', 'private, no-cache')
  })
}

if (process.argv[1] === import.meta.filename) {
  const [path, seconds = 3600] = process.argv.slice(2)
  const expires = Math.floor(Date.now() / 1000) + Number(seconds)
  const encoded = path.split('/').map(encodeURIComponent).join('/')
  console.log(`${encoded}?expires=${expires}&signature=${sign(path, expires).toString('base64url')}`)
}
