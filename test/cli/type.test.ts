import assert from 'node:assert/strict'
import { it } from 'node:test'
import serveContent from '../../src/index.ts'
import { cfb } from '../core/media-type/cfb.ts'
import { PAGE, PNG, start, tempDir } from '../support/app.ts'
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
