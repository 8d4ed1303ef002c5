// The plugin leaves the process, the request and other responses as it found them.
import assert from 'node:assert/strict'
import { hasSubscribers } from 'node:diagnostics_channel'
import { once } from 'node:events'
import { PassThrough } from 'node:stream'
import { it } from 'node:test'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import serveContent, { bufferContent, cachedStore, directoryStore, httpStore } from '../../../src/index.ts'
import { MiB, noise, PAGE, serve, settleFiles, spy, start, TEN, tempDir } from '../../support/app.ts'
import { assertSpans, assertWhole } from '../../support/client.ts'
import { answer, startOrigin } from '../../support/origin.ts'
import { until } from '../../support/processes.ts'

const LARGE = noise(MiB)
const root = tempDir({ 'ten.txt': TEN, 'index.html': 'home', large: LARGE })

it('subscribes to no channel of the process', async (t) => {
  settleFiles(t)
  assertWhole(await (await serve(t, { root })).ask('/large'), LARGE)
  assert.deepEqual(['net.server.socket', 'tracing:fastify.request.handler:start'].filter(hasSubscribers), [])
})

it('lets a hook that edits what it is given change only that response', async (t) => {
  settleFiles(t)
  const shared = bufferContent([Buffer.from(TEN), LARGE])
  const { ask } = await start(t, async (app) => {
    app.addHook('onSend', async ({ query }, _, payload) => {
      if (!('edit' in query)) return payload
      return Buffer.concat((Buffer.isBuffer(payload) ? [payload] : await payload.toArray()).map((part) => part.fill(0)))
    })
    await app.register(serveContent, { root })
    await app.register(serveContent, { store: cachedStore(directoryStore(root), { ttl: 60_000 }), prefix: '/c' })
    app.get('/shared', (_, reply) => reply.sendContent(shared))
  })
  for (const target of ['/ten.txt', '/c/ten.txt', '/c/large', '/shared']) {
    const { body } = await ask(target)
    assertWhole(await ask(`${target}?edit`), Buffer.alloc(body.length))
    assertWhole(await ask(target), body)
  }
})

it('gives every way of reading a stream in a hook its own copy of the bytes', async (t) => {
  settleFiles(t)
  const files = { medium: noise(100_000), large: LARGE }
  let kept
  const keep = (chunk) => kept.push(chunk)
  const HOOKS = {
    nothing: (body) => body,
    listens: (body) => body.on('data', keep).pause(),
    'listens late': (body, { raw }) => raw.once('pipe', () => body.on('data', keep)) && body,
    'pipes aside': (body, { raw }) => raw.once('pipe', () => body.pipe(new PassThrough().on('data', keep))) && body,
    peeks: async (body) => (await once(body, 'readable')) && body,
    'waits for the end': (body) => body.on('end', () => keep(Buffer.alloc(0))),
  }
  const { ask } = await start(t, async (app) => {
    await app.register(serveContent, { root: tempDir(files) })
    app.addHook('onSend', async ({ headers }, reply, body) => HOOKS[headers.hook](body, reply))
  })
  for (const [name, bytes] of Object.entries(files)) {
    for (const hook of Object.keys(HOOKS)) {
      // A body of one buffer that no hook has touched is never piped.
      if (name === 'medium' && /late|aside/.test(hook)) continue
      kept = []
      assertWhole(await ask(`/${name}`, { hook }), bytes)
      // This response refills any buffer that the one before was only lent.
      await ask('/large', { hook: 'nothing', range: 'bytes=1-' })
      if (/listens|pipes/.test(hook)) assert.ok(Buffer.concat(kept).equals(bytes), hook)
      if (hook === 'waits for the end') assert.equal(kept.length, 1)
      for (const chunk of kept) chunk.fill(0)
      assertWhole(await ask(`/${name}`, { hook: 'nothing' }), bytes)
    }
  }
})

it('gives hooks a Buffer for text, for small bodies, and where there is no ETag', async (t) => {
  const { ask } = await start(t, async (app) => {
    await app.register(serveContent)
    app.addHook('onSend', async (_, reply, body) => void reply.header('x-buffer', String(Buffer.isBuffer(body))))
    app.get('/', ({ query }, reply) => reply.sendContent(LARGE.subarray(0, query.end), query))
  })
  const queries = ['type=text/html&etag=1', 'type=a/b&etag=1&end=8000', 'type=a/b', 'type=a/b&etag=1']
  const answers = await Promise.all(queries.map(async (query) => (await ask(`/?${query}`)).headers['x-buffer']))
  assert.deepEqual(answers, ['true', 'true', 'true', 'false'])
})

it("keeps a compressing hook off a range, and leaves the request's headers alone", async (t) => {
  const seen = []
  const { ask } = await start(t, async (app) => {
    // As @fastify/compress 8 decides, which does not look at the status.
    app.addHook('onSend', async ({ headers }, reply, payload) => {
      seen.push(headers['accept-encoding'])
      if ((reply.getHeader('content-encoding') ?? 'identity') !== 'identity') return payload
      reply.header('content-encoding', 'gzip')
      return gzipSync(payload)
    })
    await app.register(serveContent, { root })
  })
  const response = await ask('/ten.txt', { range: 'bytes=1-2', 'accept-encoding': 'gzip' })
  assertSpans(response, TEN, [1, 2])
  assert.deepEqual([seen, response.headers['content-encoding']], [['gzip'], undefined])
})

it('sets a cookie of the headers option once, whatever answers', async (t) => {
  const headers = { '/**': { 'Set-Cookie': 'a=1' } }
  const { ask } = await serve(t, { root, headers, fallback: 'index.html', tidyPaths: true })
  for (const [target, request] of [['/'], ['/absent'], ['//a'], ['/deep', { accept: 'text/html' }]]) {
    assert.deepEqual((await ask(target, request)).headers['set-cookie'], ['a=1'], target)
  }
})

it('gives a store a context that can be copied', async (t) => {
  let copy
  function open(_, context) {
    copy = { ...context }
  }
  await (await serve(t, { store: { open }, dotfiles: 'deny' })).ask('/a', { range: 'bytes=5-9' })
  assert.deepEqual(
    [copy.signal.aborted, copy.hint, copy.dotfiles, typeof copy.log.debug],
    [true, { offset: 5, length: 5 }, 'deny', 'function'],
  )
})

it('lets the error of a handler take the place of its content, in a not-found handler and behind hooks too', async (t) => {
  async function handler(_, reply) {
    reply.sendContent(until(() => reply.raw.writableEnded).then(() => Buffer.from(TEN)))
    throw Object.assign(new Error('no'), { statusCode: 403 })
  }
  const { ask } = await start(t, (app) => {
    app.register(serveContent)
    app.get('/plain', handler).get('/hooked', { preHandler: () => nextTurn() }, handler)
    app.get('/passed', (_, reply) => reply.callNotFound()).setNotFoundHandler(handler)
  })
  for (const target of ['/plain', '/hooked', '/passed', '/absent']) {
    const { status, json } = await ask(target)
    assert.deepEqual([status, json.message], [403, 'no'], target)
  }
})

it("runs no later hook while a slow error handler deals with a hook's content, even if it throws", async (t) => {
  const later = t.mock.fn(async () => 'ran')
  let stage
  async function deny(_, reply) {
    reply.sendContent(Promise.reject(new Error('broken')))
    await until(() => stage === 'error handler has begun')
    stage = 'hook has returned'
  }
  async function errorHandler(_error, { query }, reply) {
    stage = 'error handler has begun'
    await until(() => stage === 'hook has returned')
    if ('throw' in query) throw Object.assign(new Error('again'), { statusCode: 507 })
    return reply.code(503).sendContent(Buffer.from('sorry'))
  }
  const { ask } = await start(t, async (app) => {
    await app.register(serveContent)
    app.get('/', { onRequest: [deny, later], preHandler: later, errorHandler }, later)
  })
  assert.deepEqual([(await ask('/')).text, (await ask('/?throw')).status, later.mock.callCount()], ['sorry', 507, 0])
})

it('reads the deprecated fields of content as well as their successors, and still writes them', async (t) => {
  const page = (fields) => spy(PAGE, { type: 'text/html', ...fields })
  const facts = { validatedAt: Date.now() - 7500, aged: true, disposition: 'attachment' }
  const contents = {
    old: page({ untrusted: true, cacheStatus: 'mine; hit', originResponse: facts }),
    new: page({ origin: { untrusted: true, cacheStatus: 'mine; hit', ...facts } }),
  }
  const { ask } = await serve(t, { store: { open: (key) => contents[key] } })
  for (const key of Object.keys(contents)) {
    const { headers } = await ask(`/${key}`)
    assert.deepEqual(
      [headers['content-security-policy'], headers['cache-status'], headers.age > 6, headers['content-disposition']],
      ['sandbox', 'mine; hit', true, `attachment; filename=${key}`],
    )
  }
  const store = cachedStore(httpStore((await startOrigin(t, (q, r) => answer(q, r, TEN, { age: '5' }))).url))
  t.after(() => store.close())
  const { originResponse, cacheStatus, origin } = await store.open('a')
  assert.deepEqual([originResponse.aged, cacheStatus], [true, origin.cacheStatus])
  assert.equal((await directoryStore(tempDir({ 'a/b': '' })).open('a', { folderMarkers: true })).folderMarker, 'plain')
})
