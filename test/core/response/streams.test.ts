// `holdBack`, and streams whose chunks must reach the client as they come. No source here ends before the client has
// seen its first bytes, so a response that waits for more never arrives.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import { PassThrough, Readable } from 'node:stream'
import { describe, it } from 'node:test'
import compress from '@fastify/compress'
import middie from '@fastify/middie'
import compression from 'compression'
import serveContent, { cachedStore, httpStore } from '../../../src/index.ts'
import { KiB, noise, send, serve, start } from '../../support/app.ts'
import { assertWhole } from '../../support/client.ts'
import { startOrigin } from '../../support/origin.ts'

/** Resolves once the headers have come. `next` gives the following chunk as text, and `undefined` at the end. */
async function open(t, port, { path = '/', isHttp2 = false } = {}) {
  const headers = { 'accept-encoding': 'gzip' }
  const client = isHttp2
    ? http2.connect(`http://127.0.0.1:${port}`)
    : http.get({ host: '127.0.0.1', port, path, headers, agent: false })
  client.on('error', () => {})
  t.after(() => client.destroy())
  const request = isHttp2 ? client.request({ ':path': path, ...headers }) : client
  const [response] = await once(request, 'response')
  const chunks = (isHttp2 ? request : response).on('error', () => {})[Symbol.asyncIterator]()
  return { headers: isHttp2 ? response : response.headers, next: async () => (await chunks.next()).value?.toString() }
}

function silentAfter(chunk) {
  const stream = new PassThrough()
  stream.write(chunk)
  return stream
}

const APPS = {
  'HTTP/1.1': {},
  'HTTP/2': { isHttp2: true },
  '@fastify/compress': { prepare: (app) => app.register(compress) },
  'a hook that wraps the body': {
    prepare: (app) => app.addHook('onSend', async (_request, _reply, body) => body.pipe(new PassThrough())),
  },
  'compressing middleware': { prepare: async (app) => void (await app.register(middie)).use(compression()) },
}

for (const [name, { isHttp2, prepare }] of Object.entries(APPS)) {
  it(`sends the headers of a live stream at once, and each chunk as it comes, with ${name}`, async (t) => {
    for (const options of [{ type: 'Text/Event-Stream; charset=utf-8' }, { type: 'text/html', holdBack: 0 }]) {
      const source = new PassThrough()
      async function build(app) {
        await prepare?.(app)
        await app.register(serveContent)
        app.get('/', (_, reply) => reply.sendContent(source, options))
      }
      const { port } = await start(t, build, { http2: isHttp2 })
      const { headers, next } = await open(t, port, { isHttp2 })
      assert.deepEqual([headers['content-type'], headers['content-encoding']], [options.type, undefined])
      for (const chunk of ['one', 'two']) {
        source.write(chunk)
        assert.equal(await next(), chunk)
      }
      source.end()
      assert.equal(await next(), undefined)
    }
  })
}

describe('holdBack', () => {
  it('types a stream by its first chunk alone, and sandboxes a page that nobody declared', async (t) => {
    for (const [first, name, type, policy] of [
      ['<!doctype html>', undefined, 'text/html', 'sandbox'],
      ['<!doctype html>', 'avatar.png', 'text/html', 'sandbox'],
      ['<!doctype html>', 'page.html', 'text/html', undefined],
      [' ', undefined, 'text/plain', undefined],
      ['<', 'avatar.png', 'image/png', undefined],
      ['%P', 'a.pdf', 'application/pdf', undefined],
    ]) {
      const { port, ask } = await send(t, () => silentAfter(first), { name, holdBack: 0 })
      for (const { headers } of [await open(t, port), await ask('/', {}, 'HEAD')]) {
        assert.deepEqual(
          [
            headers['content-type'].split(';')[0],
            headers['content-security-policy'],
            headers['x-content-type-options'],
          ],
          [type, policy, 'nosniff'],
          `${first} as ${name}`,
        )
      }
    }
  })

  it('gives a length to a stream that ends within it', async (t) => {
    const chunks = Array(10).fill(noise(20 * KiB))
    for (const [holdBack, length] of [
      [undefined, undefined],
      [200 * KiB, `${200 * KiB}`],
    ]) {
      const response = await (await send(t, () => Readable.from(chunks), { holdBack })).ask('/')
      assertWhole(response, Buffer.concat(chunks))
      assert.equal(response.headers['content-length'], length)
    }
  })

  it('of 0 works under inject', async (t) => {
    const { app } = await send(t, () => Readable.from(['a', 'b']), { type: 'text/event-stream' })
    const { body, headers } = await app.inject('/')
    assert.deepEqual(
      [body, headers['content-type'], headers['content-encoding']],
      ['ab', 'text/event-stream', undefined],
    )
  })

  it('must be a whole number of bytes', async (t) => {
    for (const holdBack of [-1, 0.5, '0', null]) {
      const { json } = await (await send(t, () => Readable.from(['a']), { holdBack })).ask('/')
      assert.match(json.message, /"holdBack" must be a whole number of bytes/)
    }
  })
})

describe('an origin without a length', () => {
  for (const [name, wrap] of Object.entries({ 'a store': (store) => store, 'a cache': cachedStore })) {
    it(`is passed on while it is silent, through ${name}`, async (t) => {
      let live
      const origin = await startOrigin(t, (_, response) => {
        live = response
        response.writeHead(200, { 'cache-control': 'max-age=60' }).write('<!doctype html>')
      })
      const { headers, next } = await open(t, (await serve(t, { store: wrap(httpStore(origin.url)) })).port, {
        path: '/a',
      })
      assert.deepEqual([headers['content-security-policy'], await next()], ['sandbox', '<!doctype html>'])
      live.end('more')
      assert.deepEqual([await next(), await next()], ['more', undefined])
    })
  }

  it('is passed on from a fetch Response, and closed when the client leaves', async (t) => {
    let closed
    const origin = await startOrigin(t, (_, response) => {
      closed = once(response, 'close')
      response.writeHead(200, { 'content-type': 'text/plain' }).write('one')
    })
    const { port } = await send(t, () => fetch(origin.url))
    const [response] = await once(http.get({ host: '127.0.0.1', port, agent: false }), 'response')
    assert.equal(String(await once(response, 'data')), 'one')
    response.destroy()
    await closed
  })
})
