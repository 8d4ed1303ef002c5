import assert from 'node:assert/strict'
import { it } from 'node:test'
import serveContent, { bufferContent, httpStore } from '../../../src/index.ts'
import { MiB, noise, serve, start, tempDir } from '../../support/app.ts'
import { assertWhole } from '../../support/client.ts'
import { objectsUnder, startOrigin } from '../../support/origin.ts'

const FILES = { small: 'a', large: noise(9 * MiB) }
const AWKWARD = {
  'keep-alive': 'timeout=5',
  trailer: 'x-sum',
  'http2-settings': 'AAMAAABk',
  'proxy-connection': 'close',
  te: 'gzip',
  upgrade: 'h2',
}
const OF_AN_APP = { ...AWKWARD, 'transfer-encoding': 'gzip', 'content-language': ['de', 'fr'] }
const lines = Object.entries(AWKWARD).map(([name, value]) => `  ${name}: ${value}`)
const root = tempDir({ ...FILES, _headers: `/*\n${lines.join('\n')}`, _redirects: '/was /small' })

const withHook = (name) => async (app) => {
  app.addHook(name, async (_, reply) => void reply.headers(OF_AN_APP))
  await app.register(serveContent, { root })
}
const SOURCES = {
  _headers: (app) => app.register(serveContent, { root, siteFiles: true }),
  'the headers option': (app) => app.register(serveContent, { root, headers: { '/**': AWKWARD } }),
  setHeaders: (app) => app.register(serveContent, { root, setHeaders: (reply) => reply.headers(OF_AN_APP) }),
  'an onRequest hook': withHook('onRequest'),
  'an onSend hook': withHook('onSend'),
  async 'an origin'(app, t) {
    const { url } = await startOrigin(t, objectsUnder('/', FILES, { 'http2-settings': 'AAMAAABk' }))
    await app.register(serveContent, { store: httpStore(url, { passHeaders: ['*'] }) })
  },
  'a store': (app) => {
    const open = (key) => FILES[key] && { ...bufferContent(FILES[key]), origin: { headers: AWKWARD } }
    return app.register(serveContent, { store: { open } })
  },
}

for (const [source, build] of Object.entries(SOURCES)) {
  it(`a header of the connection from ${source} fails no response`, async (t) => {
    for (const http2 of [false, true]) {
      const { ask } = await start(t, (app) => build(app, t), { http2 })
      for (const [key, bytes] of Object.entries(FILES)) assertWhole(await ask(`/${key}`), bytes)
      assert.equal((await ask('/small', { range: 'bytes=5-' })).status, 416)
      assert.equal((await ask('/was')).status, source === '_headers' ? 301 : 404)
    }
  })
}

it('a filename beyond ASCII in a rule is encoded', async (t) => {
  const _headers = '/a\n  Content-Disposition: attachment; filename="résumé.pdf"'
  const headers = { '/b': { 'Content-Disposition': 'inline; filename="履歴.pdf"' } }
  const { ask } = await serve(t, { root: tempDir({ a: 'a', b: 'b', _headers }), siteFiles: true, headers })
  assert.match((await ask('/a')).headers['content-disposition'], /^attachment; .*UTF-8''r%C3%A9sum%C3%A9\.pdf$/)
  assert.match((await ask('/b')).headers['content-disposition'], /^inline; .*UTF-8''%E5%B1%A5%E6%AD%B4\.pdf$/)
})

it("sandbox: 'always' spares only the types that are known to be inert", async (t) => {
  const open = (type) => ({ ...bufferContent('a'), type })
  const { ask } = await serve(t, { store: { open }, sandbox: 'always' })
  const policyOf = async (type) => (await ask(`/${encodeURI(type)}`)).headers['content-security-policy']
  for (const type of ['multipart/x-mixed-replace; boundary=x', 'a/new', 'image/x-new', 'video/x+xml', 'text/xsl']) {
    assert.equal(await policyOf(type), 'sandbox', type)
  }
  for (const type of ['video/webm; codecs="vp8, opus"', 'IMAGE/PNG', 'application/pdf', 'text/plain; charset=utf-8']) {
    assert.equal(await policyOf(type), undefined, type)
  }
  const listed = await serve(t, {
    store: { open },
    sandbox: 'always',
    setHeaders: (reply) => reply.header('content-type', 'image/png; a=b, text/html'),
  })
  assert.equal((await listed.ask('/a/b')).headers['content-security-policy'], 'sandbox')
})
