// Your own source: blobs in a database. A range request reads only its part of a row.
//   node examples/database.js
//   curl -i -H 'Range: bytes=1-3' http://127.0.0.1:3000/attachments/1
import { readFile } from 'node:fs/promises'
import Fastify from 'fastify'
import serveContent from 'fastify-serve-content'
import initSqlite from 'sql.js'

const db = new (await initSqlite()).Database()
db.run('CREATE TABLE attachments (id INTEGER PRIMARY KEY, revision INTEGER, type TEXT, bytes BLOB)')
db.run('INSERT INTO attachments VALUES (1, 1, NULL, ?)', [await readFile(new URL('site/logo', import.meta.url))])

const selectRow = (sql, ...parameters) => db.exec(sql, parameters)[0]?.values[0]

function attachment(id) {
  const row = selectRow('SELECT revision, type, length(bytes) FROM attachments WHERE id = ?', id)
  if (!row) return undefined
  const [revision, type, size] = row
  // Each read names the revision, so that an update in between fails the response and does not mix into it.
  const part = 'SELECT substr(bytes, ?, ?) FROM attachments WHERE id = ? AND revision = ?'
  return {
    size,
    type,
    etag: `r${revision}`,
    read: (offset, length) => selectRow(part, offset + 1, length, id, revision)[0],
  }
}

const app = Fastify()
await app.register(serveContent)
// Users choose what they attach, so none of it may run script on this origin.
app.get('/attachments/:id', (request, reply) => reply.sendContent(attachment(request.params.id), { sandbox: 'always' }))

console.log(await app.listen({ host: '127.0.0.1', port: Number(process.env.PORT ?? 3000) }))
