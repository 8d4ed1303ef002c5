// Uploads into a blob store, typed by their bytes and served so that none of them can run script on this origin.
// Anyone who can reach it may upload: put your own authentication in front.
//   node examples/uploads.js ./uploads
//   curl -T examples/site/logo http://127.0.0.1:3000/files/logo
import Fastify from 'fastify'
import serveContent, { blobStore } from 'fastify-serve-content'

const store = blobStore(process.argv[2] ?? 'uploads')
/**
 * Takes whatever the bytes show to be a PDF or a picture. That includes SVG, which the sandbox below makes safe.
 * A list such as `['image/*', 'application/pdf']` would leave SVG out, and refuse an upload as soon as it begins.
 */
const accept = ({ type, from }) => from === 'bytes' && /^(image\/|application\/pdf$)/.test(type)
const maxSize = 10 * 1024 * 1024

const app = Fastify({ requestTimeout: 60_000 })
await app.register(serveContent, { store, prefix: '/files/', sandbox: 'always' })

// Leaves every body unread, for the store to stream.
app.removeAllContentTypeParsers()
app.addContentTypeParser('*', (_request, _body, done) => done(null))

app.put('/files/*', async (request, reply) => {
  const stored = await store.put(request.params['*'], request.raw, { accept, maxSize })
  return reply.code(201).send(stored)
})

console.log(await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }))
