import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import path from 'node:path'
import { Readable } from 'node:stream'
import { describe, it } from 'node:test'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { pathToFileURL } from 'node:url'
import vm from 'node:vm'
import { brotliCompressSync, gzipSync } from 'node:zlib'
import serveContent, { bufferContent, fileContent, streamContent } from '../../../src/index.ts'
import { KiB, MiB, noise, PAGE, PNG, route, SVG, send, spy, start, TEN, tempDir } from '../../support/app.ts'
import { assertSpans, assertWhole } from '../../support/client.ts'
import { until } from '../../support/processes.ts'

const headersOf = async (t, source, options, request) =>
  (await (await send(t, source, options)).ask('/', request)).headers

describe('sources', () => {
  const bytes = noise(3 * MiB)
  const file = path.join(tempDir({ 'data.bin': bytes }), 'data.bin')
  const slice = (offset, length) => bytes.subarray(offset, offset + length)
  const SOURCES = {
    'a Uint8Array': () => new Uint8Array(bytes),
    'a Blob': () => new Blob([bytes]),
    'a promise': async () => bytes,
    'a list': () => bufferContent([slice(0, 5), new Uint8Array(slice(5, MiB)), bytes.subarray(MiB + 5)]),
    'shared memory': () => Buffer.from(new SharedArrayBuffer(bytes.length)).fill(bytes),
    'a file': () => fileContent(file),
    'a file: URL': () => fileContent(pathToFileURL(file)),
    'an async read': () => ({ size: bytes.length, read: async (...span) => slice(...span) }),
    'a read that gives a Node.js stream': () => ({
      size: bytes.length,
      read: (...span) => Readable.from([slice(...span)]),
    }),
    'a read that gives a web stream': () => ({
      size: bytes.length,
      read: (...span) => new Blob([slice(...span)]).stream(),
    }),
  }
  for (const [name, source] of Object.entries(SOURCES)) {
    for (const http2 of [false, true]) {
      it(`serves ${name} over HTTP/${http2 ? 2 : 1.1}`, async (t) => {
        const { ask } = await send(t, source, undefined, { http2 })
        assertWhole(await ask('/'), bytes)
        assertSpans(await ask('/', { range: 'bytes=3-8' }), bytes, [3, 8])
        assertSpans(
          await ask('/', { range: 'bytes=2000000-,9-9,100-900000' }),
          bytes,
          [2e6, bytes.length - 1],
          [9, 9],
          [100, 9e5],
        )
      })
    }
  }

  it('runs the not-found handler for undefined, a missing file and a folder', async (t) => {
    for (const source of [undefined, () => fileContent(`${file}.absent`), () => fileContent(path.dirname(file))]) {
      assert.equal((await (await send(t, source)).ask('/')).status, 404)
    }
  })

  it('says what is wrong with something that is no content', async (t) => {
    const wrong = [
      ['text', undefined, /bufferContent/],
      [Readable.from([]), { size: -1 }, /"size"/],
      [{ size: -1, read() {} }, undefined, /"size"/],
      [{ size: 1, read: () => 'a' }, undefined, /Uint8Array/],
      [PNG, { maxAge: 'soon' }, /"maxAge"/],
      [PNG, { sha256: 'abc' }, /"sha256"/],
      [PNG, { lastModified: 'today' }, /"lastModified"/],
      [PNG, { cacheControl: 'a\r\nSet-Cookie: b' }, /"cacheControl"/],
    ]
    for (const [source, options, message] of wrong) {
      const { status, json } = await (await send(t, source, options)).ask('/')
      assert.equal(status, 500)
      assert.match(json.message, message)
    }
  })

  it('never asks a source that answers from memory for more than 1 MiB', async (t) => {
    const content = spy(bytes, { type: 'a/b' })
    assertWhole(await (await send(t, content)).ask('/'), bytes)
    assert.deepEqual(
      content.reads,
      [0, 1, 2].map((index) => [index * MiB, MiB]),
    )
  })

  it('reads through a wrapper that replaces read, and sniffs what that gives', async (t) => {
    const wrapped = async () => ({ ...(await fileContent(file)), size: PNG.length, read: () => PNG })
    await (await send(t, () => fileContent(file))).ask('/')
    const response = await (await send(t, wrapped)).ask('/')
    assertWhole(response, PNG)
    assert.equal(response.type, 'image/png')
  })

  it('sends a list of buffers as they are, with the head in one vectored write', async (t) => {
    const list = [noise(20 * KiB, 1), noise(20 * KiB, 2), noise(20 * KiB, 3)]
    const { app, ask } = await send(t, bufferContent(list))
    const writes = []
    app.server.on('connection', (socket) => {
      const { _writev } = socket
      socket._writev = (chunks, done) => {
        writes.push(chunks.map(({ chunk }) => chunk))
        _writev.call(socket, chunks, done)
      }
    })
    assertWhole(await ask('/'), Buffer.concat(list))
    const [[head, ...buffers]] = writes
    assert.match(head, /^HTTP\/1.1 200/)
    assert.ok(list.every((buffer, index) => buffers[index].buffer === buffer.buffer))
  })

  it('works under inject', async (t) => {
    const { app } = await send(t, () => fileContent(file))
    assert.ok((await app.inject('/')).rawPayload.equals(bytes))
    assert.equal((await app.inject({ url: '/', method: 'HEAD' })).headers['content-length'], `${bytes.length}`)
  })
})

describe('headers', () => {
  it('sends all metadata', async (t) => {
    const hash = createHash('sha256').update(TEN).digest()
    const metadata = {
      etag: 'v 1',
      lastModified: new Date(5000),
      cacheControl: 'private',
      sha256: hash.toString('hex'),
    }
    const headers = await headersOf(t, bufferContent(TEN, metadata), undefined, { range: 'bytes=0-1' })
    assert.deepEqual(
      [headers.etag, headers['last-modified'], headers['cache-control'], headers['repr-digest']],
      ['"v%201"', 'Thu, 01 Jan 1970 00:00:05 GMT', 'private', `sha-256=:${hash.toString('base64')}:`],
    )
  })

  for (const [options, expected, request] of [
    [{}, 'no-cache'],
    [{ maxAge: 90_500 }, 'public, max-age=90'],
    [{ maxAge: '0' }, 'public, max-age=0'],
    [{ maxAge: '2y', immutable: true }, 'public, max-age=31536000, immutable'],
    [{ maxAge: '1h' }, 'private, max-age=3600', { authorization: 'Bearer x' }],
    [{ maxAge: '1h', cacheControl: 'no-store' }, 'no-store'],
  ]) {
    it(`makes "${expected}" of ${JSON.stringify(options)}`, async (t) => {
      assert.equal((await headersOf(t, PNG, options, request))['cache-control'], expected)
    })
  }

  for (const [options, expected] of [
    [{ name: 'a.png' }, undefined],
    [{ download: true }, 'attachment'],
    [{ download: true, name: 'a b.png' }, 'attachment; filename="a b.png"'],
    [{ download: '../x/"q".png' }, 'attachment; filename="\\"q\\".png"'],
    [{ download: 'a\r\nb: c' }, 'attachment; filename="a__b: c"'],
    [{ download: 'é😀.png' }, `attachment; filename=e_.png; filename*=UTF-8''%C3%A9%F0%9F%98%80.png`],
  ]) {
    it(`makes the disposition ${expected} of ${JSON.stringify(options)}`, async (t) => {
      assert.equal((await headersOf(t, PNG, options))['content-disposition'], expected)
    })
  }

  it('takes dates, bytes and errors from another realm, and the epoch for no date', async (t) => {
    const [bytes, lastModified, error] = vm.runInNewContext(
      `[new Uint8Array(1), new Date(5000), Object.assign(new Error('gone'), { statusCode: 410 })]`,
    )
    assert.equal((await headersOf(t, bytes, { lastModified }))['last-modified'], 'Thu, 01 Jan 1970 00:00:05 GMT')
    assert.equal((await headersOf(t, bytes, { lastModified: new Date(0) }))['last-modified'], undefined)
    assert.equal((await (await send(t, () => Promise.reject(error))).ask('/')).status, 410)
  })

  it('keeps the type, Cache-Control and tag that the handler set', async (t) => {
    const preset = { 'content-type': 'application/octet-stream', 'cache-control': 'private', etag: '"mine"' }
    const { ask } = await route(t, (_, reply) =>
      reply.headers(preset).sendContent(PNG, { type: 'a/b', maxAge: 5000, etag: 'x' }),
    )
    const { headers } = await ask('/')
    for (const [name, value] of Object.entries(preset)) assert.equal(headers[name], value)
    assert.equal((await ask('/', { 'if-none-match': '"mine"' })).status, 304)
  })

  it('takes defaults from a registration without routes, and not from one with them', async (t) => {
    const { ask } = await start(t, async (app) => {
      await app.register(serveContent, { types: { '.ABC': 'text/x-abc' } })
      await app.register(serveContent, { root: tempDir(), prefix: '/site', maxAge: '1y' })
      app.get('/', (_, reply) => reply.sendContent(bufferContent(TEN, { name: 'x.abc' })))
    })
    const { type, headers } = await ask('/')
    assert.deepEqual([type, headers['cache-control']], ['text/x-abc', 'no-cache'])
  })
})

describe('encoded content', () => {
  const gzipped = gzipSync(PAGE)
  const content = bufferContent(gzipped, { encoding: 'gzip', etag: 'v1', name: 'app.js.gz' })

  it('goes as it is to a client that takes the coding, typed by its name alone', async (t) => {
    const { ask } = await send(t, content)
    const response = await ask('/', { 'accept-encoding': 'br, GZIP;q=0.1', range: 'bytes=2-5' })
    assertSpans(response, gzipped, [2, 5])
    assert.deepEqual(
      [response.type, response.headers['content-encoding'], response.headers.vary],
      ['text/javascript', 'gzip', 'Accept-Encoding'],
    )
    assertWhole(await ask('/', { 'accept-encoding': 'gzip', range: 'bytes=0-1,4-5' }), gzipped)
  })

  it('is decoded, under another tag, for a client that does not', async (t) => {
    const response = await (await send(t, content)).ask('/', { 'accept-encoding': '*, gzip;q=0', range: 'bytes=2-5' })
    assertWhole(response, PAGE)
    assert.deepEqual([response.headers['content-encoding'], response.headers.etag], [undefined, '"v1-identity"'])
    const twice = await send(t, brotliCompressSync(gzipped), { encoding: 'gzip, br' })
    assertWhole(await twice.ask('/', { 'accept-encoding': 'gzip' }), PAGE)
  })

  it('is never decoded under no-transform', async (t) => {
    const { ask } = await send(t, content, { cacheControl: 'max-age=5, No-Transform' })
    assertSpans(await ask('/', { 'accept-encoding': 'identity', range: 'bytes=2-5' }), gzipped, [2, 5])
  })

  it('includes gzip named .svgz, unless it is to be saved', async (t) => {
    const zipped = gzipSync(SVG)
    for (const type of [undefined, 'image/svg+xml']) {
      const { ask } = await send(t, bufferContent(zipped, { name: 'a.SVGZ', type }))
      const response = await ask('/', { 'accept-encoding': 'gzip', range: 'bytes=0-1,4-5' })
      assertWhole(response, zipped)
      assert.deepEqual([response.type, response.headers['content-encoding']], ['image/svg+xml', 'gzip'])
      assertWhole(await ask('/', { 'accept-encoding': 'identity' }), SVG)
    }
    const streamed = streamContent(() => Readable.from([zipped]), { name: 'a.svgz' })
    assert.equal((await headersOf(t, streamed))['content-encoding'], 'gzip')
    for (const [bytes, download] of [
      [Buffer.from(SVG), false],
      [zipped, true],
    ]) {
      assert.equal((await headersOf(t, bytes, { name: 'a.svgz', download }))['content-encoding'], undefined)
    }
  })

  it('fails cleanly where it is not what it claims to be', async (t) => {
    const { status, json } = await (await send(t, PNG, { encoding: 'gzip' })).ask('/', {
      'accept-encoding': 'identity',
    })
    assert.deepEqual([status, json.code], [502, 'FST_CONTENT_UNDECODABLE'])
  })
})

describe('stream content', () => {
  const of = (...chunks) => streamContent(() => Readable.from(chunks))

  it('gets a length if it ends within 64 KiB, and no ranges either way', async (t) => {
    for (const [size, length] of [
      [0, '0'],
      [64 * KiB, '65536'],
      [64 * KiB + 1, undefined],
      [MiB, undefined],
    ]) {
      const bytes = noise(size)
      const response = await (await send(t, of(bytes.subarray(0, 7), bytes.subarray(7)))).ask('/', {
        range: 'bytes=0-0',
      })
      assertWhole(response, bytes)
      assert.deepEqual([response.headers['content-length'], response.headers['accept-ranges']], [length, 'none'])
    }
  })

  it('is sniffed across chunks, and loses none of them', async (t) => {
    const response = await (await send(t, of(...PAGE))).ask('/')
    assertWhole(response, PAGE)
    assert.equal(response.type, 'text/html')
  })

  it('stops the producer after the sniff window for HEAD, and never starts it for a stored type or a 304', async (t) => {
    const runs = []
    async function* produce({ signal }) {
      const run = { signal, chunks: 0, ended: false }
      runs.push(run)
      try {
        for (; run.chunks < 1000; run.chunks++) yield 'x'.repeat(1000)
      } finally {
        run.ended = true
      }
    }
    const { ask } = await send(t, streamContent(produce, { etag: 'v1' }))
    const { type, headers } = await ask('/', {}, 'HEAD')
    assert.deepEqual([type, headers['content-length']], ['text/plain', undefined])
    await until(() => runs[0].ended)
    assert.deepEqual([runs[0].chunks, runs[0].signal.aborted], [4, true])
    await ask('/', { 'if-none-match': '"v1"' })
    await (await send(t, streamContent(produce, { type: 'text/csv' }))).ask('/', {}, 'HEAD')
    assert.equal(runs.length, 1)
  })
})

describe('handlers', () => {
  // Simulates a slow source or handler.
  const late = (value) => sleep(20).then(value)

  it('sends the content although an async handler does not return the reply', async (t) => {
    for (const returnsDuring of ['start', 'source', 'onSend']) {
      let stage = 'start'
      let handlerHasReturned = false
      // The stage during which the handler is to return lasts until it has.
      async function passStage(name, value) {
        await nextTurn()
        stage = name
        if (name === returnsDuring) await until(() => handlerHasReturned)
        return value
      }
      const { ask, logs } = await start(t, async (app) => {
        await app.register(serveContent)
        app.addHook('onSend', (_request, _reply, payload) => passStage('onSend', payload))
        app.get('/', async (_, reply) => {
          reply.sendContent(passStage('source', bufferContent(['01234', '56789'])))
          if (returnsDuring !== 'start') await until(() => stage === returnsDuring)
          handlerHasReturned = true
        })
      })
      assertWhole(await ask('/'), TEN)
      assert.deepEqual(
        logs.filter(({ level }) => level >= 40),
        [],
      )
    }
  })

  it('lets slow not-found and error handlers answer for such a handler', async (t) => {
    const { ask } = await start(t, async (app) => {
      await app.register(serveContent)
      app.setNotFoundHandler((_, reply) => late(() => reply.code(404).sendContent(bufferContent('no such thing'))))
      app.setErrorHandler((error, _, reply) => late(() => reply.code(503).sendContent(bufferContent(error.message))))
      app.get('/missing', async (_, reply) => void reply.type('image/png').sendContent(undefined))
      app.get('/broken', async (_, reply) => void reply.sendContent(Promise.reject(new Error('broken'))))
    })
    const [missing, broken] = [await ask('/missing'), await ask('/broken')]
    assert.deepEqual([missing.status, missing.type, missing.text], [404, 'text/plain', 'no such thing'])
    assert.deepEqual([broken.status, broken.text], [503, 'broken'])
  })

  it('stops the handler when an async hook answers, as reply.send does', async (t) => {
    let hookHasReturned
    for (const [source, waits] of [
      [() => bufferContent(['log', 'in']), false],
      [() => late(() => bufferContent('login')), false],
      [() => until(() => hookHasReturned).then(() => bufferContent('login')), true],
    ]) {
      const handler = t.mock.fn(async () => 'secret')
      const { ask } = await start(t, async (app) => {
        await app.register(serveContent, { maxAge: '1y' })
        app.addHook('preHandler', async (_, reply) => {
          hookHasReturned = false
          reply.code(401).sendContent(source())
          if (waits) await nextTurn()
          hookHasReturned = true
        })
        app.get('/', handler)
      })
      const { status, text, headers } = await ask('/')
      assert.deepEqual([status, text, headers['cache-control']], [401, 'login', 'no-cache'])
      assert.equal(handler.mock.callCount(), 0)
    }
  })

  for (const hook of ['onRequest', 'preParsing', 'preValidation', 'preHandler']) {
    it(`stops the request where an ${hook} hook answers and then waits, however its content fares`, async (t) => {
      let hookHasReturned
      const afterHook = (action) => until(() => hookHasReturned).then(action)
      const sources = {
        slow: () => afterHook(() => PNG),
        large: () => noise(8 * MiB),
        missing: () => undefined,
        broken: () => Promise.reject(new Error('broken')),
      }
      const [later, handler] = [t.mock.fn(async () => {}), t.mock.fn(async () => 'deleted')]
      async function deny({ params }, reply) {
        hookHasReturned = false
        reply.code(401).sendContent(sources[params.source]())
        // The hook is slow, so that the other sources succeed or fail while it is still running.
        await sleep(10)
        hookHasReturned = true
      }
      const { ask } = await start(t, async (app) => {
        await app.register(serveContent)
        app.setErrorHandler((_error, _request, reply) => afterHook(() => reply.code(503).send('sorry')))
        app.delete('/:source', { [hook]: [deny, later] }, handler)
      })
      for (const source of ['slow', 'large']) assert.equal((await ask(`/${source}`, {}, 'DELETE')).status, 401)
      assert.equal(later.mock.callCount(), 0)
      assert.deepEqual(
        [(await ask('/missing', {}, 'DELETE')).status, (await ask('/broken', {}, 'DELETE')).status],
        [404, 503],
      )
      assert.equal(handler.mock.callCount(), 0)
    })
  }

  it('lets a handler await the end of the response', async (t) => {
    let ended
    const { ask } = await route(t, async (_, reply) => {
      await reply.sendContent(late(() => bufferContent(TEN)))
      ended = reply.raw.writableEnded
    })
    assertWhole(await ask('/'), TEN)
    await until(() => ended !== undefined)
    assert.equal(ended, true)
  })

  it('states no length with a 204 or with trailers', async (t) => {
    const empty = await (await route(t, (_, reply) => reply.code(204).sendContent(PNG))).ask('/')
    assert.deepEqual([empty.status, empty.headers['content-length']], [204, undefined])
    const trailed = await route(t, (_, reply) =>
      reply.trailer('x-sum', async () => '1').sendContent(bufferContent(['01234', '56789'])),
    )
    assertWhole(await trailed.ask('/'), TEN)
  })

  it('closes content once that it is given twice', async (t) => {
    const content = spy(TEN)
    assertWhole(await (await route(t, (_, reply) => reply.sendContent(content).sendContent(content))).ask('/'), TEN)
    await until(() => content.closes)
    assert.equal(content.closes, 1)
  })

  it('sends nothing for a second sendContent, closes its content and logs once', async (t) => {
    const [first, second] = [spy(TEN), spy('other')]
    const { ask, logs } = await route(t, (_, reply) =>
      reply.sendContent(late(() => first)).sendContent(Promise.resolve(second)),
    )
    assertWhole(await ask('/'), TEN)
    await until(() => first.closes)
    assert.deepEqual([first.closes, second.closes, second.reads], [1, 1, []])
    assert.equal(logs.filter(({ level }) => level >= 40).length, 1)
  })
})
