import assert from 'node:assert/strict'
import { it } from 'node:test'
import { gzipSync } from 'node:zlib'
import serveContent, { httpStore } from '../../src/index.ts'
import { cfb } from '../core/media-type/cfb.ts'
import { PAGE, PNG, start, tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { runCommand } from '../support/processes.ts'

it('prints the type, the step and the sandbox of each file and URL, and goes on after a failure', async (t) => {
  const cwd = tempDir({ 'a.jpg': PNG, 'a.css': 'a{}', page: PAGE })
  const letter = cfb(['WordDocument'], { gap: 200 })
  const { port } = await start(t, async (app) => {
    await app.register(serveContent, { root: cwd })
    app.get('/letter', (_, reply) => reply.sendContent(letter, { type: 'application/octet-stream', etag: 'v1' }))
    app.get('/folder/', (_, reply) => reply.type('text/html').send(PAGE))
  })
  const url = `http://127.0.0.1:${port}`
  const inputs = [
    'a.jpg',
    'gone',
    'a.css',
    'page',
    `${url}/a.css?secret`,
    `${url}/folder/`,
    `${url}/letter`,
    `${url}/gone`,
  ]
  const { code, stdout, stderr } = await runCommand(['type', ...inputs], { cwd })
  assert.deepEqual(stdout.trimEnd().split('\n'), [
    'a.jpg\timage/png\tsniffed\tnot sandboxed',
    'a.css\ttext/css; charset=utf-8\tnamed\tnot sandboxed',
    'page\ttext/html; charset=utf-8\tsniffed\tsandboxed',
    `${url}/a.css\ttext/css; charset=utf-8\tstored\tnot sandboxed`,
    `${url}/folder/\ttext/html\tstored\tnot sandboxed`,
    `${url}/letter\tapplication/msword\tsniffed\tnot sandboxed`,
  ])
  assert.match(stderr, /gone: there is no such file\n.*\/gone: the server answered 404\n$/)
  assert.equal(code, 1)
})

it('agrees with a real response, also for encoded content, .svgz files and streams', async (t) => {
  const svgz = gzipSync('<svg xmlns="http://www.w3.org/2000/svg"/>')
  const objects = {
    'a.svgz': [svgz],
    'plain.svgz': ['<svg xmlns="http://www.w3.org/2000/svg"/>'],
    'saved.svgz': [svgz, { 'content-disposition': 'attachment' }],
    'stored.svgz': [svgz, { 'content-type': 'image/svg+xml' }],
    'a.css.gz': [gzipSync('a{}'), { 'content-encoding': 'gzip' }],
    encoded: [gzipSync(PAGE), { 'content-encoding': 'gzip' }],
    identity: [PAGE, { 'content-encoding': 'identity' }],
    policy: [PNG, { 'content-security-policy': 'sandbox' }],
    page: [PAGE],
  }
  const origin = await start(t, async (app) => {
    app.get('/:framing/:name', ({ params: { framing, name } }, reply) => {
      const [body, headers] = objects[name]
      const length = framing === 'sized' ? { 'content-length': Buffer.byteLength(body), etag: '"v1"' } : {}
      reply.hijack().raw.writeHead(200, { ...headers, ...length })
      reply.raw.write(body)
      if (framing !== 'endless') reply.raw.end()
    })
  })
  const base = `http://127.0.0.1:${origin.port}/`
  const { port } = await start(t, async (app) => {
    await app.register(serveContent, { store: httpStore(base) })
  })
  const keys = [...Object.keys(objects).flatMap((name) => [`sized/${name}`, `chunked/${name}`]), 'endless/page']
  const { stdout, stderr } = await runCommand(['type', ...keys.map((key) => base + key)])
  assert.equal(stderr, '')
  const lines = stdout.trimEnd().split('\n')
  for (const [index, key] of keys.entries()) {
    const { headers } = await ask(port, `/${key}`, { 'accept-encoding': '*' }, 'HEAD')
    const [, type, , sandbox] = lines[index].split('\t')
    const expected = [headers['content-type'], headers['content-security-policy'] ? 'sandboxed' : 'not sandboxed']
    assert.deepEqual([type, sandbox], expected, key)
  }
})
