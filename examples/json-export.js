// A generated export. Rows are made only as fast as the client takes them, and no more once it has left.
//   node examples/json-export.js
//   curl -OJ http://127.0.0.1:3000/export
import { setImmediate } from 'node:timers/promises'
import Fastify from 'fastify'
import serveContent, { streamContent } from 'fastify-serve-content'

const PAGES = 100
const PAGE_SIZE = 1000

/** Stands in for a database query. */
async function fetchPage(page, signal) {
  await setImmediate(undefined, { signal })
  return Array.from({ length: PAGE_SIZE }, (_, row) => ({ id: page * PAGE_SIZE + row }))
}

async function* exportRows({ signal }) {
  for (let page = 0; page < PAGES; page++) {
    const rows = await fetchPage(page, signal)
    yield (page === 0 ? '[' : ',') + rows.map((row) => JSON.stringify(row)).join(',')
  }
  yield ']'
}

const app = Fastify()
await app.register(serveContent)
app.get('/export', (_request, reply) =>
  reply.sendContent(streamContent(exportRows, { type: 'application/json' }), { download: 'rows.json' }),
)

console.log(await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }))
