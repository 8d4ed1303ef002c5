// What an app does with its users' files: sends what it holds, hears how that went, composes and takes uploads.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import http2 from 'node:http2'
import { PassThrough, Readable } from 'node:stream'
import { describe, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import serveContent, {
  blobStore,
  bufferContent,
  concatContent,
  detectType,
  directoryStore,
  httpStore,
  readRange,
  sliceContent,
  streamContent,
} from '../../../src/index.ts'
import { KiB, MiB, noise, PAGE, PNG, route, send, serve, spy, start, TEN, tempDir } from '../../support/app.ts'
import { assertSpans, assertWhole, rawRequest } from '../../support/client.ts'
import { answer, startOrigin } from '../../support/origin.ts'
import { until } from '../../support/processes.ts'

const PICTURE = Buffer.concat([PNG, noise(300 * KiB)])
const FILM = noise(32 * MiB)
const inPieces = (bytes, size = 50_000) =>
  Array.from({ length: Math.ceil(bytes.length / size) }, (_, index) => bytes.subarray(index * size, (index + 1) * size))

/** Each gives a stream of `bytes`, and a test of whether it was let go. */
const STREAMS = {
  'a Node.js stream'(bytes) {
    const stream = Readable.from(inPieces(bytes))
    return [stream, () => stream.destroyed]
  },
  'a web stream'(bytes) {
    const pieces = inPieces(bytes)
    const pull = (controller) => (pieces.length > 0 ? controller.enqueue(pieces.shift()) : controller.close())
    return [new ReadableStream({ pull, cancel: () => void pieces.splice(0) }), () => pieces.length === 0]
  },
}

for (const [name, open] of Object.entries(STREAMS)) {
  describe(name, () => {
    it('has a length where its size is given, and is let go however the request ends', async (t) => {
      const isLetGo = []
      const { ask } = await route(t, (_, reply) => {
        const [stream, check] = open(PICTURE)
        isLetGo.push(check)
        return reply.sendContent(stream, { size: String(PICTURE.length), etag: 'v1' })
      })
      assertWhole(await ask('/', { range: 'bytes=1-2' }), PICTURE)
      const { type, headers } = await ask('/', {}, 'HEAD')
      assert.deepEqual([type, headers['content-length']], ['image/png', String(PICTURE.length)])
      assert.equal((await ask('/', { 'if-none-match': '"v1"' })).status, 304)
      assert.equal((await ask('/', { 'if-match': '"v0"' })).status, 412)
      await until(() => isLetGo.every((check) => check()))
    })

    for (const off of [-1, 1]) {
      it(`fails the response where its size is off by ${off}`, async (t) => {
        const sending = (bytes) => send(t, () => streamContent(open(bytes)[0], { size: bytes.length + off }))
        assert.equal((await (await sending(PNG)).ask('/')).json.code, 'FST_CONTENT_WRONG_LENGTH')
        assert.equal((await (await sending(PICTURE)).ask('/')).complete, false)
      })
    }
  })
}

it('gives an error response for a stream that has failed, is about to, or is used up', async (t) => {
  const sources = [
    () => new PassThrough().destroy(new Error('lost')),
    () => fs.createReadStream(`${tempDir()}/absent`),
    () => new ReadableStream({ start: (controller) => controller.error(new Error('lost')) }),
    () => new PassThrough().destroy(),
  ]
  for (const source of sources) assert.equal((await (await send(t, source)).ask('/')).status, 500)
  assert.equal((await (await send(t, sources[0], { type: 'video/mp4' })).ask('/', {}, 'HEAD')).status, 500)
})

it('seeks in an ArrayBuffer', async (t) => {
  const { ask } = await send(t, () => new Blob([TEN]).arrayBuffer())
  assertSpans(await ask('/', { range: 'bytes=2-3' }), TEN, [2, 3])
})

it('takes from a Response its metadata, less what fetch has decoded, and none of its errors', async (t) => {
  const described = {
    'content-type': 'text/x-a',
    'cache-control': 'max-age=9',
    'content-disposition': 'attachment; filename=a',
  }
  const origin = await startOrigin(t, (q, r) => {
    if (q.url === '/plain') return answer(q, r, PICTURE, described)
    if (q.url === '/gzip') return answer(q, r, gzipSync(PICTURE), { 'content-encoding': 'gzip' })
    r.writeHead(Number(q.url.slice(1))).end('a secret')
  })
  const byHand = () => new Response(gzipSync(TEN), { headers: { 'content-encoding': 'gzip' } })
  const { ask } = await route(t, ({ query }, reply) =>
    reply.sendContent(query.of ? fetch(`${origin.url}/${query.of}`) : byHand()),
  )
  const [plain, decoded] = [await ask('/?of=plain'), await ask('/?of=gzip', { 'accept-encoding': 'gzip' })]
  for (const response of [plain, decoded]) assertWhole(response, PICTURE)
  for (const [name, value] of Object.entries({ ...described, etag: '"v1"', 'content-length': `${PICTURE.length}` }))
    assert.equal(plain.headers[name], value)
  assert.deepEqual([decoded.headers.etag, decoded.headers['content-encoding']], ['W/"v1"', undefined])
  assertWhole(await ask('/'), TEN)
  for (const [status, expected] of [
    [404, 404],
    [206, 502],
    [403, 502],
    [500, 502],
  ]) {
    const response = await ask(`/?of=${status}`)
    assert.deepEqual([response.status, response.text.includes('secret')], [expected, false])
  }
})

it('gives a function the hint, so that the origin sends only what is needed', async (t) => {
  const origin = await startOrigin(t, (q, r) => answer(q, r, FILM, { 'content-type': 'video/mp4' }))
  const store = httpStore(origin.url)
  t.after(() => store.close())
  const { ask } = await route(t, (_, reply) => reply.sendContent((context) => store.open('a', { ...context })))
  assertSpans(await ask('/', { range: 'bytes=900000-900009' }), FILM, [900_000, 900_009])
  await ask('/', {}, 'HEAD')
  await ask('/', { 'if-none-match': '"v1"' })
  assert.deepEqual(
    origin.requests.map(({ headers }) => headers.range),
    ['bytes=900000-900009', 'bytes=0-4099', 'bytes=0-4099'],
  )
})

describe('an own source whose stream breaks', () => {
  const breaking = (after, fields, error = new Error('reset')) =>
    spy(PICTURE, {
      type: 'image/png',
      ...fields,
      async *read(offset, length) {
        yield PICTURE.subarray(offset, offset + Math.min(length, after))
        if (length > after) throw error
      },
    })

  it('is read on from there under a strong tag', async (t) => {
    const source = breaking(128 * KiB, { etag: 'v1' })
    assertWhole(await (await send(t, source)).ask('/'), PICTURE)
    assert.deepEqual(
      source.reads.map(([offset]) => offset),
      [0, 128 * KiB, 256 * KiB],
    )
  })

  for (const [name, source, reads] of [
    ['for ever', breaking(KiB, { etag: 'v1' }), 6],
    ['under a weak tag', breaking(KiB, { etag: 'W/"v1"' }), 1],
    ['after a 412', breaking(KiB, { etag: 'v1' }, Object.assign(new Error('changed'), { code: 412 })), 1],
  ]) {
    it(`is not read on ${name}`, async (t) => {
      assert.equal((await (await send(t, source)).ask('/')).complete, false)
      assert.equal(source.reads.length, reads)
    })
  }
})

it('sniffs the same own source once for each of its tags', async (t) => {
  const source = spy(PICTURE, { etag: 'v1' })
  const { ask } = await send(t, source)
  for (const etag of ['v1', 'v1', 'v2', 'v2']) {
    source.etag = etag
    assert.equal((await ask('/', {}, 'HEAD')).type, 'image/png')
  }
  assert.equal(source.reads.length, 2)
})

for (const [own, options, expected] of [
  ['public, max-age=9, S-MAXAGE=99', {}, 'private, max-age=9'],
  ['public', {}, 'private'],
  ['max-age=9, must-revalidate', {}, 'private, max-age=9, must-revalidate'],
  ['no-cache="a, public"', {}, 'no-cache="a, public"'],
  ['private', { cacheControl: 'public, s-maxage=9' }, 'public, s-maxage=9'],
]) {
  it(`answers Authorization with "${expected}" for content that says "${own}"`, async (t) => {
    const origin = { headers: { 'cdn-cache-control': 'max-age=99' } }
    const { ask } = await send(t, { ...bufferContent(TEN, { cacheControl: own }), origin }, options)
    const { headers } = await ask('/', { authorization: 'Bearer x' })
    assert.deepEqual([headers['cache-control'], headers['cdn-cache-control']], [expected, undefined])
    assert.equal((await ask('/')).headers['cache-control'], options.cacheControl ?? own)
  })
}

for (const [name, fallback] of [
  ['Müller Übersicht.pdf', '"Muller Ubersicht.pdf"'],
  ['Straße–Łódź.txt', 'Strasse-Lodz.txt'],
  ['報告／a.png', '_a.png'],
]) {
  it(`shows ${name} inline, with a readable name in ASCII`, async (t) => {
    const { headers } = await (await send(t, PNG, { inline: name })).ask('/')
    assert.equal(
      headers['content-disposition'],
      `inline; filename=${fallback}; filename*=UTF-8''${encodeURIComponent(name)}`,
    )
  })
}

it('warns once of an option under the name that other libraries have for it', async (t) => {
  const { ask, logs } = await send(t, PNG, { filename: 'a', contentType: 'image/gif' })
  await Promise.all([ask('/'), ask('/')])
  const warnings = logs.filter(({ level }) => level === 40).map(({ msg }) => /"(\w+)"; use "(\w+)"/.exec(msg).slice(1))
  assert.deepEqual(warnings, [
    ['filename', 'download'],
    ['contentType', 'type'],
  ])
})

for (const [name, { hooked, ...appOptions }] of Object.entries({
  'HTTP/1.1': {},
  'HTTP/2': { http2: true },
  'an onSend hook': { hooked: true },
})) {
  describe(`onDone, with ${name}`, () => {
    async function watched(t, source) {
      const outcomes = []
      const served = await start(
        t,
        async (app) => {
          await app.register(serveContent, { onDone: (outcome) => void outcomes.push(outcome) })
          if (hooked) app.addHook('onSend', async () => {})
          app.get('/', (_, reply) => reply.sendContent(source, { onDone: () => Promise.reject(new Error('own')) }))
        },
        appOptions,
      )
      return { ...served, outcomes, outcome: () => until(() => outcomes.shift()) }
    }

    it('hears of each whole answer once, and what it throws is logged', async (t) => {
      const { ask, outcome, outcomes, logs } = await watched(t, bufferContent(FILM, { etag: 'v1' }))
      for (const [request, status, bytes] of [
        [[], 200, FILM.length],
        [[{ range: 'bytes=0-9' }], 206, 10],
        [[{}, 'HEAD'], 200, 0],
        [[{ 'if-none-match': '"v1"' }], 304, 0],
        [[{ 'if-match': '"v0"' }], 412, 0],
      ]) {
        await ask('/', ...request)
        assert.deepEqual(await outcome(), { status, bytes, complete: true })
      }
      assert.deepEqual([outcomes, logs.filter(({ msg }) => msg === 'onDone failed').length], [[], 5])
    })

    it('hears of a client that left', async (t) => {
      const { port, outcome } = await watched(t, FILM)
      const session = appOptions.http2 && http2.connect(`http://127.0.0.1:${port}`)
      const request = session ? session.request({ ':path': '/' }) : http.get({ host: '127.0.0.1', port })
      await once(
        request.on('error', () => {}),
        'response',
      )
      request.destroy()
      const { bytes, ...rest } = await outcome()
      if (session) session.destroy()
      assert.deepEqual(rest, { status: 200, complete: false })
      assert.ok(bytes < FILM.length)
    })

    it('hears of a source that failed, before or after the headers, and not of a miss', async (t) => {
      const error = new Error('lost')
      async function* read() {
        yield FILM.subarray(0, 100 * KiB)
        throw error
      }
      const sources = [undefined, () => Promise.reject(error), () => ({ size: MiB, type: 'video/mp4', read })]
      const { ask, outcome } = await watched(t, () => sources.shift()?.())
      for (const _ of [1, 2, 3]) await ask('/').catch(() => {})
      assert.deepEqual(await outcome(), { status: 500, bytes: 0, complete: false, error })
      assert.deepEqual(await outcome(), { status: 200, bytes: 100 * KiB, complete: false, error })
    })
  })
}

describe('composing', () => {
  it('gives any range of slices and joins, closes the parts once, and keeps only their restrictions', async (t) => {
    const described = { etag: 'whole', type: 'text/x-a', sha256: '0'.repeat(64), cacheControl: 'private, max-age=9' }
    const part = spy(TEN, described)
    const joined = concatContent([Buffer.from('ab'), sliceContent(part, 2, 5), Buffer.alloc(0), Buffer.from('c')])
    for (let offset = 0; offset <= 8; offset++) {
      for (let end = offset; end <= 8; end++)
        assert.equal(String(await readRange(joined, offset, end - offset)), 'ab23456c'.slice(offset, end))
    }
    const { headers, type } = await (await send(t, joined)).ask('/')
    assert.deepEqual(
      [type, headers.etag, headers['repr-digest'], headers['cache-control']],
      ['text/plain', undefined, undefined, 'private'],
    )
    await until(() => part.closes === 1)
  })

  it('refuses a range that is not there, and hands out no memory of the source', async () => {
    const content = bufferContent(TEN)
    assert.throws(() => sliceContent(content, 8, 3), /3 bytes from 8 on/)
    await assert.rejects(readRange(content, -1, 1), /from -1 on/)
    await readRange(content, 0, 10).then((bytes) => bytes.fill(0))
    assert.equal(String(await readRange(content, 0, 10)), TEN)
  })
})

describe('detectType', () => {
  const padded = (text) => Buffer.from(text + 'a'.repeat(20_000))
  for (const [title, bytes, name, type, from] of [
    ['a signature under a wrong name', PICTURE, 'a.pdf', 'image/png', 'bytes'],
    ['a page under its name', Buffer.from(PAGE), 'a.html', 'text/html; charset=utf-8', 'bytes'],
    ['text under its name', padded(''), 'a.txt', 'text/plain; charset=utf-8', 'bytes'],
    ['text whose name says more', padded(''), 'a.css', 'text/css; charset=utf-8', 'name'],
    [
      'text that turns out not to be UTF-8',
      Buffer.concat([padded(''), Buffer.from([0xe9, 0x20])]),
      'a.txt',
      'text/plain',
      'bytes',
    ],
    [
      'a signature far in',
      Buffer.concat([Buffer.alloc(0x8000), Buffer.from('\x01CD001\x01'), Buffer.alloc(5 * MiB)]),
      undefined,
      'application/x-iso9660-image',
      'bytes',
    ],
    ['noise with a name', noise(9000), 'a.pdf', 'application/pdf', 'name'],
    ['noise', noise(5 * MiB), undefined, 'application/octet-stream', 'default'],
  ]) {
    it(`gives the same for ${title} from any source`, async () => {
      for (const source of [bytes, new Blob([bytes]), spy(bytes, { type: 'text/x-declared' })])
        assert.deepEqual(await detectType(source, { name }), { type, from })
      for (const open of Object.values(STREAMS)) {
        const { stream, ...detected } = await detectType(open(bytes)[0], { name })
        assert.deepEqual(detected, { type, from })
        assert.ok(Buffer.concat(await stream.toArray()).equals(bytes))
      }
    })
  }

  it('does not wait for the end of a stream, and lets go of it with its own', async () => {
    const source = new PassThrough()
    source.write(PICTURE)
    const { type, stream } = await detectType(source)
    assert.equal(type, 'image/png')
    await once(stream.resume(), 'data')
    await once(stream.destroy(), 'close')
    assert.ok(source.destroyed)
  })

  it('fails with a stream that fails', async () => {
    async function* failing() {
      yield padded('')
      throw new Error('lost')
    }
    await assert.rejects(detectType(failing()), /lost/)
  })
})

it('asks `accept` about the bytes, whatever was declared, and stores no truncated upload', async () => {
  const blobs = blobStore(tempDir())
  const asked = []
  const accept = async (upload) => asked.push(upload) && upload.type === 'image/png'
  await blobs.put('a', PNG, { accept })
  await assert.rejects(blobs.put('a', Readable.from([PAGE]), { type: 'image/png', encoding: 'br', accept }), {
    statusCode: 415,
  })
  assert.deepEqual(asked[1], { type: 'text/html; charset=utf-8', from: 'bytes', size: PAGE.length })
  const truncated = () => Object.assign(Readable.from([PICTURE]), { truncated: true })
  for (const body of [truncated(), (await detectType(truncated())).stream])
    await assert.rejects(blobs.put('a', body), { statusCode: 413 })
  const kept = await blobs.open('a')
  assert.deepEqual(await readRange(kept, 0, kept.size), PNG)
  await kept.close()
})

describe('tenants', () => {
  it('each get their store behind the hooks of the routes, and those stores stay open', async (t) => {
    const folder = directoryStore(tempDir({ me: 'a' }))
    const own = (bytes) => ({ open: () => spy(bytes, { etag: 'v1' }), close: () => assert.fail('closed') })
    const stores = { a: folder, b: own(PNG), c: own(Buffer.from(PAGE.padEnd(PNG.length).slice(0, PNG.length))) }
    const onRequest = async ({ headers }, reply) => (headers.authorization ? undefined : reply.code(401).send())
    const schema = { params: { type: 'object', properties: { tenant: { type: 'string', maxLength: 1 } } } }
    const store = async ({ params }) => stores[params.tenant]
    const served = await serve(t, { prefix: '/:tenant', store, list: true, routeOptions: { onRequest, schema } })
    const ask = (path) => served.ask(path, { authorization: 'x' })
    assert.deepEqual((await ask('/a/')).json.files, ['me'])
    assert.deepEqual([(await ask('/b/me')).type, (await ask('/c/me')).type], ['image/png', 'text/html'])
    assert.deepEqual(
      [await served.ask('/a/me'), await ask('/d/me'), await ask('/long/me')].map(({ status }) => status),
      [401, 404, 400],
    )
    await Promise.all([served.app.close(), folder.close()])
    assert.deepEqual(
      served.logs.filter(({ level }) => level >= 50),
      [],
    )
  })
})

it('calls onDone once for each pipelined response whose client leaves', async (t) => {
  const done = []
  const { port, app } = await start(t, async (app) => {
    await app.register(serveContent, { onDone: (_outcome, { url }) => done.push(url) })
    app.get('/:size', ({ params }, reply) => reply.sendContent(Buffer.alloc(Number(params.size))))
  })
  const paths = ['/1', '/60000000', '/2']
  const socket = rawRequest(port, ...paths)
  await until(() => done.length === 1)
  socket.destroy()
  await until(() => done.length >= paths.length)
  await app.close()
  assert.deepEqual(done.sort(), paths.sort())
})
