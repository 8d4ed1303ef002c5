// What a crowd of clients that read nothing can hold, and that all of it comes back when they leave.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http2 from 'node:http2'
import { PassThrough } from 'node:stream'
import { it } from 'node:test'
import { setImmediate as turn } from 'node:timers/promises'
import zlib from 'node:zlib'
import serveContent, { bufferContent, streamContent } from '../../../src/index.ts'
import { KiB, MiB, noise, spy, start } from '../../support/app.ts'
import { assertSpans, assertWhole } from '../../support/client.ts'
import { until } from '../../support/processes.ts'

const GZIP = { 'accept-encoding': 'gzip' }

/** An HTTP/2 app that sends what `sourceOf` gives for a query, and clients of it that read no body. */
async function crowded(t, sourceOf, options) {
  const outcomes = []
  async function build(app) {
    await app.register(serveContent, { ...options, onDone: (outcome) => void outcomes.push(outcome) })
    app.get('/', ({ query }, reply) => reply.sendContent(sourceOf(query)))
  }
  const sessions = []
  t.after(leave)
  const { port, ask } = await start(t, build, { http2: true, logger: false })
  // Each request has its own connection, since Node.js refuses new streams on one that holds 10 MB.
  function request(path, headers) {
    const session = http2.connect(`http://127.0.0.1:${port}`, { settings: { initialWindowSize: 1 } })
    sessions.push(session.on('error', () => {}))
    return session
      .request({ ':path': path, ...headers })
      .on('error', () => {})
      .pause()
  }
  const stall = async (path, headers) => (await once(request(path, headers), 'response'))[0]
  async function leave() {
    const expected = outcomes.length + sessions.length
    for (const session of sessions.splice(0)) session.destroy()
    await until(() => outcomes.length >= expected)
  }
  return { ask, request, stall, leave, outcomes }
}

it('sends plain content while unread compressed copies fill their budget, in any app of the process', async (t) => {
  // Noise does not shrink, so each copy is a little larger than this.
  const bytes = noise(13 * MiB)
  const sourceOf = ({ size }) => bufferContent(bytes.subarray(0, size), { type: 'text/plain', cacheControl: 'private' })
  const [one, other] = [await crowded(t, sourceOf, { compress: true }), await crowded(t, sourceOf, { compress: true })]
  const codings = []
  for (const app of [one, one, one, one, other]) codings.push((await app.stall('/', GZIP))['content-encoding'])
  assert.deepEqual(codings, ['gzip', 'gzip', 'gzip', 'gzip', undefined])
  assert.equal((await other.ask('/?size=5000', GZIP)).headers['content-encoding'], 'gzip')
  await one.leave()
  assert.ok(zlib.gunzipSync((await other.ask('/', GZIP)).body).equals(bytes))
  await other.leave()
})

it('counts a shared copy once, however many clients are sent it', async (t) => {
  const content = bufferContent(noise(4 * MiB), { type: 'text/plain' })
  const { stall, leave } = await crowded(t, () => content, { compress: true })
  const heads = await Promise.all(Array.from({ length: 20 }, () => stall('/', GZIP)))
  assert.deepEqual(new Set(heads.map((head) => head['content-encoding'])), new Set(['gzip']))
  await leave()
})

it('compresses a small page while large files wait, and stops their work when their clients leave', async (t) => {
  const encoders = []
  const { end } = zlib.BrotliCompress.prototype
  zlib.BrotliCompress.prototype.end = function () {
    encoders.push(this)
    return end.call(this)
  }
  t.after(() => delete zlib.BrotliCompress.prototype.end)
  const text = noise(7 * MiB).toString('hex')
  const large = [0, 1, 2].map((index) => spy(index + text, { type: 'text/plain' }))
  const page = bufferContent(text.slice(0, 5000), { type: 'text/plain' })
  const { ask, request, leave, outcomes } = await crowded(t, ({ index }) => large[index] ?? page, { compress: true })
  for (const index of large.keys()) request(`/?index=${index}`, { ':method': 'HEAD', 'accept-encoding': 'br' })
  await until(() => large.every(({ reads }) => reads.length > 0) && encoders.length > 0)
  assert.equal((await ask('/', GZIP)).headers['content-encoding'], 'gzip')
  await leave()
  await until(() => outcomes.length === 4)
  assert.deepEqual(outcomes.map(({ status }) => status).sort(), [200, 499, 499, 499])
  await until(() => encoders.every(({ destroyed }) => destroyed))
  assert.ok(encoders.length > 0 && encoders.every(({ readableEnded }) => !readableEnded))
})

it('makes a decoder wait until others have left', async (t) => {
  const plain = Buffer.alloc(2 * MiB)
  const encoded = zlib.brotliCompressSync(plain, { params: { [zlib.constants.BROTLI_PARAM_QUALITY]: 1 } })
  const contents = []
  const sourceOf = () => contents[contents.push(spy(encoded, { type: 'a/b', encoding: 'br' })) - 1]
  const { ask, stall, leave } = await crowded(t, sourceOf)
  await Promise.all(Array.from({ length: 16 }, () => stall('/', GZIP)))
  const waiting = ask('/', GZIP)
  await until(() => contents.length === 17)
  await turn()
  assert.deepEqual(contents[16].reads, [])
  await leave()
  assertWhole(await waiting, plain)
})

it('reads in small steps once stalled responses hold all the large ones', async (t) => {
  const bytes = noise(3 * MiB)
  const lengths = []
  const read = (offset, length) => bytes.subarray(offset, offset + lengths[lengths.push(length) - 1])
  const { ask, stall, leave } = await crowded(t, () => ({ size: bytes.length, type: 'a/b', read }))
  await Promise.all(Array.from({ length: 70 }, () => stall('/')))
  async function longestRead() {
    lengths.length = 0
    assertWhole(await ask('/'), bytes)
    return Math.max(...lengths)
  }
  assert.equal(await longestRead(), 64 * KiB)
  await leave()
  assert.equal(await longestRead(), MiB)
})

it('refuses many ranges while the framing of unread ones fills its budget', async (t) => {
  const content = bufferContent(noise(4 * KiB), { type: `a/${'b'.repeat(1000)}` })
  const many = { range: `bytes=${Array.from({ length: 1000 }, (_, index) => `${2 * index}-${2 * index}`)}` }
  const { ask, stall, leave } = await crowded(t, () => content)
  for (let count = 0; count < 26; count++) await stall('/', many)
  const { status, headers, json } = await ask('/', many)
  assert.deepEqual([status, headers['retry-after'], json.code], [503, '5', 'FST_CONTENT_OVERLOADED'])
  assert.equal((await ask('/', { range: 'bytes=0-1,5-6' })).status, 206)
  await leave()
  assert.equal((await ask('/', many)).status, 206)
})

it('reads each range by itself while other requests are reading through too many gaps', async (t) => {
  const bytes = noise(4 * MiB)
  const spans = Array.from({ length: 17 }, (_, index) => [index * 255 * KiB, index * 255 * KiB])
  const close = { range: `bytes=${spans.map((span) => span.join('-'))}` }
  const stuck = spy('', {
    size: bytes.length,
    type: 'a/b',
    read: (_offset, _length, { signal }) => once(signal, 'abort').then(() => signal.throwIfAborted()),
  })
  const content = spy(bytes, { type: 'a/b' })
  const { ask, request, leave } = await crowded(t, (query) => ('stuck' in query ? stuck : content))
  for (let count = 0; count < 64; count++) request('/?stuck', close)
  await until(() => stuck.reads.length === 64)
  assertSpans(await ask('/', close), bytes, ...spans)
  assert.deepEqual(
    content.reads.splice(0),
    spans.map(([offset]) => [offset, 1]),
  )
  await leave()
  assertSpans(await ask('/', close), bytes, ...spans)
  assert.ok(content.reads.length < spans.length)
})

it('holds back no more of a stream than the budget has room for', async (t) => {
  const chunk = noise(MiB)
  let given = 0
  async function* endless() {
    for (; ; given++) yield chunk
  }
  const { ask } = await start(t, async (app) => {
    await app.register(serveContent)
    // The hook ends the response at the moment when the stream is no longer held back.
    const onSend = async () => String(given)
    app.get('/', { onSend }, (_, reply) => reply.sendContent(streamContent(endless), { holdBack: 1024 * MiB }))
  })
  assert.equal((await ask('/')).text, '63')
})

for (const method of ['GET', 'POST']) {
  it(`closes the content of an HTTP/2 ${method} that is reset with NO_ERROR after its answer has ended`, async (t) => {
    const content = spy(noise(5000), { type: 'a/b' })
    const outcomes = []
    async function build(app) {
      await app.register(serveContent, { onDone: (outcome) => void outcomes.push(outcome) })
      // Part of the request's body stays unread.
      app.addContentTypeParser('*', (_, body, done) => done(null, body.pipe(new PassThrough({ highWaterMark: 1 }))))
      app.all('/', (_, reply) => reply.sendContent(content))
    }
    const { port } = await start(t, build, { http2: true })
    const session = http2.connect(`http://127.0.0.1:${port}`, { settings: { initialWindowSize: 1 } })
    t.after(() => session.destroy())
    const stream = session.request({ ':method': method, 'content-type': 'a/b' }).pause()
    if (method === 'POST') await new Promise((resolve) => stream.write(noise(60 * KiB), resolve))
    await until(() => stream.readableLength > 0 || content.reads.length > 0)
    await new Promise((resolve) => session.ping(resolve))
    stream.destroy()
    await until(() => content.closes === 1)
    assert.deepEqual(outcomes, [{ status: 200, bytes: 0, complete: false }])
  })
}
