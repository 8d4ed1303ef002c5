// Uploads into a blob store, typed by their bytes and served so that none of them can run script on this origin.
// Anyone who can reach it may upload: put your own authentication in front.
//   node examples/uploads.js ./uploads
//   curl -T examples/site/logo http://127.0.0.1:3000/files/logo
import Fastify from 'fastify'
import serveContent, { blobStore } from 'fastify-serve-content'

const LIMIT = 10 * 1024 * 1024
const store = blobStore(process.argv[2] ?? 'uploads')

/** A client can lie about a type and a name, but not about the bytes. */
const accept = ({ type, from }) => from === 'bytes' && /^(image\/|application\/pdf$)/.test(type)

const tooLarge = () => Object.assign(new Error(`An upload may have at most ${LIMIT} bytes`), { statusCode: 413 })

/** Counts for itself, since a chunked upload states no length. A put that fails stores nothing. */
async function* limited({ headers, raw }) {
  if (Number(headers['content-length']) > LIMIT) throw tooLarge()
  let size = 0
  for await (const chunk of raw.iterator({ destroyOnReturn: false })) {
    size += chunk.length
    if (size > LIMIT) throw tooLarge()
    yield chunk
  }
}

const app = Fastify({ requestTimeout: 60_000 })
await app.register(serveContent, { store, prefix: '/files/', sandbox: 'always' })

// Leaves every body unread, for the store to stream.
app.removeAllContentTypeParsers()
app.addContentTypeParser('*', (_request, _body, done) => done(null))

app.put('/files/*', async (request, reply) => {
  // What is left of a refused body is discarded, so that the client gets to read the error.
  const stored = await store.put(request.params['*'], limited(request), { accept }).finally(() => request.raw.resume())
  return reply.code(201).send(stored)
})

console.log(await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }))
