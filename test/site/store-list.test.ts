import assert from 'node:assert/strict'
import { describe, it } from 'node:test'
import { brotliCompressSync, brotliDecompressSync } from 'node:zlib'
import Fastify from 'fastify'
import serveContent, { bufferContent, cachedStore, directoryStore, httpStore, signLink } from '../../src/index.ts'
import { KiB, noise, serve, tempDir } from '../support/app.ts'
import { rawRequest } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { freePort, until } from '../support/processes.ts'

const NAVIGATION = { accept: 'text/html' }
const folder = (files) => directoryStore(tempDir(files))
const failure = (statusCode, fields) => Object.assign(new Error('out of order'), { statusCode, ...fields })
const messages = (logs, pattern) => logs.filter(({ level, msg }) => level >= 30 && pattern.test(msg))

/** An origin and its store. While `origin.fault` is set, it may answer in place of the objects by returning true. */
async function remote(t, objects, { headers, ...options } = {}) {
  const serveObjects = objectsUnder('/', objects, headers)
  const origin = await startOrigin(t, (request, response) => {
    if (!origin.fault?.(request, response)) serveObjects(request, response)
  })
  origin.store = httpStore(origin.url, { retries: 0, ...options })
  origin.timesAsked = (path) => origin.requests.filter(({ url }) => url === path).length
  return origin
}
const respondWith = (status) => (_, response) => response.writeHead(status).end()
const hang = () => true

/** A folder that fails with 503 while `isDown` is set. */
function switchable(files) {
  const inner = folder(files)
  const unlessDown = (query) => (store.isDown ? Promise.reject(failure(503)) : query())
  const store = {
    isDown: false,
    open: (key, context) => unlessDown(() => inner.open(key, context)),
    browse: (key, context) => unlessDown(() => inner.browse(key, context)),
    close: inner.close,
  }
  return store
}

/** `expected` has a status for each path, or the body of a 200. */
async function assertAnswers(ask, expected, headers) {
  const seen = {}
  for (const [path, wanted] of Object.entries(expected)) {
    const { status, text } = await ask(path, headers)
    seen[path] = typeof wanted === 'string' && status === 200 ? text : status
  }
  assert.deepEqual(seen, expected)
}

describe('a list of stores', () => {
  it('serves a key from the first store that has it, and merges listings and ZIPs', async (t) => {
    const store = [folder({ 'app.js': 'NEW' }), folder({ 'app.js': 'OLD', 'chunk.js': 'CHUNK' })]
    const { ask } = await serve(t, { store, list: true, zipFolders: true })
    await assertAnswers(ask, { '/app.js': 'NEW', '/chunk.js': 'CHUNK', '/none': 404 })
    assert.deepEqual((await ask('/')).json.files, ['app.js', 'chunk.js'])
    assert.deepEqual((await ask('/?download=zip')).text.match(/NEW|OLD|CHUNK/g), ['NEW', 'CHUNK'])
  })

  it('tries every name of a page in one store before it turns to the next', async (t) => {
    const current = folder({
      'index.html': 'new home',
      'a.html': 'new a',
      'b/index.html': 'new b',
      'c/file.txt': '',
      _redirects: '/alias /b 200',
    })
    const objects = { '': 'old home', a: 'old a', 'b.html': 'old b', 'c/index.html': 'old c', 'd.html': 'old d' }
    const previous = await remote(t, objects, { folderPages: true })
    const { ask } = await serve(t, { store: [current, previous.store], extensions: 'html', siteFiles: true })
    await assertAnswers(ask, { '/': 'new home', '/a': 'new a', '/b': 'new b', '/alias': 'new b' })
    await assertAnswers(ask, { '/c': 'old c', '/c/': 'old c', '/d': 'old d' })
  })

  it("prefers a later store's index to a listing", async (t) => {
    const store = [folder({ 'docs/a.txt': '' }), folder({ 'docs/index.html': 'index' })]
    const { ask } = await serve(t, { store, list: true, redirect: false })
    await assertAnswers(ask, { '/docs': 'index', '/docs/': 'index' })
  })

  it("never sends one release's compressed copy for another release's file", async (t) => {
    const [fresh, stale] = ['new', 'old'].map((word) => word.repeat(KiB))
    const current = switchable({ 'app.js': fresh })
    const previous = folder({ 'app.js': stale, 'app.js.br': brotliCompressSync(stale) })
    const { ask } = await serve(t, { store: [current, previous], preCompressed: true, compress: true })
    const decoded = async () => String(brotliDecompressSync((await ask('/app.js', { 'accept-encoding': 'br' })).body))
    assert.equal(await decoded(), fresh)
    current.isDown = true
    assert.equal(await decoded(), stale)
    current.isDown = false
    await until(async () => (await decoded()) === fresh)
  })

  it('checks its options', async () => {
    const bare = { open() {} }
    for (const [options, message] of [
      [{ store: [] }, /"store" must be/],
      [{ store: [bare, 'www'] }, /"store" must be/],
      [{ store: [bare, () => bare] }, /"store" must be/],
      [{ store: [bare, [bare]] }, /"store" must be/],
      [{ store: [{ ...bare, browse() {} }, bare], list: true }, /"list" needs every store to have a browse/],
      [{ store: [bare, bare], zipFolders: true }, /"zipFolders" needs every store/],
    ]) {
      await assert.rejects(async () => Fastify().register(serveContent, options), message)
    }
  })

  it('closes every store with the app, and ends its probes', async (t) => {
    const closed = []
    const probes = []
    const down = {
      open: (key, { signal }) => (key === 'a' ? Promise.reject(failure(502)) : new Promise(() => probes.push(signal))),
      close: () => closed.push('first'),
    }
    const { app, ask } = await serve(t, { store: [down, { open() {}, close: () => closed.push('second') }] })
    assert.equal((await ask('/a')).status, 502)
    await until(() => probes.some(({ aborted }) => !aborted))
    await app.close()
    assert.deepEqual(closed, ['first', 'second'])
    assert.ok(probes.every(({ aborted }) => aborted))
  })
})

describe('a store of a list that is down', () => {
  it('is passed over if it refuses connections', async (t) => {
    const dead = httpStore(`http://127.0.0.1:${await freePort()}`, { retries: 0 })
    const { ask } = await serve(t, { store: [dead, folder({ a: 'second' })] })
    await assertAnswers(ask, { '/a': 'second', '/none': 502 })
  })

  for (const [symptom, fault, status] of [
    ['responds with 500', respondWith(500), 502],
    ['responds with 503', respondWith(503), 503],
    ['hangs', hang, 504],
  ]) {
    it(`is skipped while it ${symptom}, is logged once, and comes back by itself`, async (t) => {
      const first = await remote(t, { a: 'first', b: 'first' }, { firstByteTimeout: 500 })
      const { ask, logs } = await serve(t, { store: [first.store, folder({ a: 'second', b: 'second' })] })
      first.fault = fault
      await assertAnswers(ask, { '/a': 'second' })
      for (let count = 0; count < 10; count++) await assertAnswers(ask, { '/b': 'second', '/none': status })
      assert.equal(first.timesAsked('/b'), 0)
      assert.equal(messages(logs, /store 1 .* is down/).length, 1)

      first.fault = undefined
      await until(() => messages(logs, /store 1 .* is up again/).length === 1)
      await assertAnswers(ask, { '/a': 'first', '/none': 404 })
    })
  }

  it('releases the requests that are waiting for it, and closes what it gives them later', async (t) => {
    const late = {}
    const first = {
      open: (key) =>
        key === 'slow' ? new Promise((resolve) => Object.assign(late, { resolve })) : Promise.reject(failure(502)),
    }
    const { ask } = await serve(t, { store: [first, folder({ slow: 'second', a: 'second' })] })
    const waiting = ask('/slow')
    await until(() => late.resolve)
    await ask('/a')
    assert.equal((await waiting).text, 'second')
    late.resolve({ ...bufferContent('first'), close: () => Object.assign(late, { isClosed: true }) })
    await until(() => late.isClosed)
  })

  it('is found down although every client gives up before its timeout', async (t) => {
    const first = await remote(t, {}, { firstByteTimeout: 3000 })
    first.fault = hang
    const { port, logs } = await serve(t, { store: [first.store, folder({ a: 'second' })] })
    const client = rawRequest(port, '/a')
    await until(() => first.requests.length > 0)
    setTimeout(() => client.destroy(), 1200)
    await until(() => messages(logs, /is down/).length > 0, 20_000)
  })

  it('is not taken to be up because it turns down an odd key by itself', async (t) => {
    const first = await remote(t, {})
    first.fault = respondWith(500)
    const { ask, logs } = await serve(t, { store: [first.store, folder({})] })
    await assertAnswers(ask, { '/a': 502, '//a': 502 })
    const { length } = first.requests
    await until(() => first.requests.length >= length + 2)
    assert.deepEqual(messages(logs, /is up again/), [])
  })

  for (const position of [0, 1]) {
    it(`in place ${position + 1} turns a miss into its failure, whatever would stand in for the key`, async (t) => {
      const files = {
        'index.html': 'app',
        '404.html': 'lost',
        'docs/a.html': 'a',
        _redirects: '/moved /\n/app/* /index.html 200\n/gone /404.html 410\n/forced / 302!\n/named /docs/a 200!',
      }
      const store = [switchable(files), switchable(files)]
      const pages = { fallback: 'index.html', notFound: '404.html', extensions: 'html' }
      const { ask } = await serve(t, {
        store,
        ...pages,
        siteFiles: true,
        list: true,
        zipFolders: true,
        tidyPaths: true,
      })
      await assertAnswers(ask, { '/none': 'app', '/moved': 301, '/app/x': 'app', '/gone': 410 }, NAVIGATION)
      store[position].isDown = true
      for (const path of ['/none', '/none.js', '/moved', '/app/x', '/gone', '/x//y', '/docs/', '/?download=zip']) {
        await assertAnswers(ask, { [path]: 503 }, NAVIGATION)
      }
      await assertAnswers(ask, { '/': 'app', '/docs/a': 'a', '/forced': 302, '/named': 'a' })
    })
  }

  it('fails a listing even where no index is looked for', async (t) => {
    const store = [folder({ a: '' }), switchable({ b: '' })]
    const { ask } = await serve(t, { store, list: true, index: false })
    store[1].isDown = true
    await assertAnswers(ask, { '/': 503, '/?after=a': 503 })
  })

  it('outranks a 404 that a later store throws', async (t) => {
    const store = [switchable({}), { open: () => Promise.reject(failure(404)) }]
    const { ask } = await serve(t, { store })
    await assertAnswers(ask, { '/a': 404 })
    store[0].isDown = true
    await assertAnswers(ask, { '/a': 503 })
  })

  it('still serves what its cache holds, and leaves the rest to the next store', async (t) => {
    const film = noise(512 * KiB)
    const first = await remote(t, { 'held.html': 'first', other: 'first', 'film.mp4': film })
    const second = await remote(t, { 'held.html': 'second', other: 'second', 'film.mp4': film })
    const store = [first, second].map((origin) => cachedStore(origin.store, { ttl: 60_000 }))
    const { ask, logs } = await serve(t, { store, extensions: 'html', preCompressed: true })
    await ask('/held.html')
    await ask('/film.mp4', { range: 'bytes=0-9' })
    first.fault = respondWith(500)
    await assertAnswers(ask, { '/other': 'second', '/held': 'first', '/none': 502 })
    await assertAnswers(ask, { '/held.html': 'first' }, { 'accept-encoding': 'br' })
    assert.deepEqual((await ask('/film.mp4')).body, film)
    assert.equal(first.timesAsked('/film.mp4'), 1)

    const { length } = first.requests
    await until(() => first.requests.length >= length + 4)
    assert.deepEqual(messages(logs, /is up again/), [], 'a hit is no sign of life')
  })

  it('never has its bytes joined with those of the next store', async (t) => {
    const headers = { etag: '"same"', 'last-modified': 'Mon, 01 Jan 2024 00:00:00 GMT' }
    const first = await remote(t, { a: 'AAAA' }, { headers })
    const second = await remote(t, { a: 'BBBB' }, { headers })
    const { ask } = await serve(t, { store: [first.store, second.store] })
    const resume = async (validator) => (await ask('/a', { range: 'bytes=2-', 'if-range': validator })).text
    assert.deepEqual([await resume(headers.etag), await resume(headers['last-modified'])], ['AA', 'AA'])

    first.fault = respondWith(500)
    assert.deepEqual([await resume(headers.etag), await resume(headers['last-modified'])], ['BBBB', 'BBBB'])
    const { etag, 'last-modified': date } = (await ask('/a')).headers
    assert.equal(date, undefined)
    assert.equal(await resume(etag), 'BB')
    assert.equal((await ask('/a', { 'if-none-match': etag })).status, 304)

    first.fault = undefined
    await until(async () => (await resume(etag)) === 'AAAA')
    assert.equal((await ask('/a', { 'if-none-match': etag })).status, 200)
  })

  it('is passed over for a signed link too', async (t) => {
    const linkSecret = 'a secret that is long enough to sign links'
    const store = [switchable({ a: 'first' }), folder({ a: 'second' })]
    const { ask } = await serve(t, { store, linkSecret })
    const linkTo = (path) => signLink(linkSecret, path, { expiresIn: 60_000 })
    store[0].isDown = true
    await assertAnswers(ask, { [linkTo('/a')]: 'second', [linkTo('/none')]: 503, '/a': 403 })
  })
})

describe('a store of a list that is not down', () => {
  for (const [symptom, fault] of [
    ['gets a 500', respondWith(500)],
    ['hangs', hang],
    ['loses its connection', (request) => request.socket.destroy()],
  ]) {
    it(`stays in use if one object ${symptom}`, async (t) => {
      const first = await remote(t, { a: 'first' }, { firstByteTimeout: 1000 })
      first.fault = (request, response) => request.url === '/bad' && fault(request, response)
      const { ask, logs } = await serve(t, { store: [first.store, folder({ a: 'second', bad: 'second' })] })
      for (let count = 0; count < 2; count++) await assertAnswers(ask, { '/bad': 'second', '/a': 'first' })
      assert.deepEqual(
        messages(logs, /^store 1/).map(({ msg }) => msg),
        ['store 1 of the list failed a request, but is not down'],
      )
    })
  }

  it('stays in use if it responds to every missing key with 500', async (t) => {
    const first = await remote(t, { a: 'first' })
    first.fault = (request, response) => request.url !== '/a' && response.writeHead(500).end()
    const { ask } = await serve(t, { store: [first.store, folder({ a: 'second', old: 'second' })] })
    await assertAnswers(ask, { '/old': 'second' })
    await until(async () => (await ask('/a')).text === 'first')
    await assertAnswers(ask, { '/old': 'second', '/a': 'first' })
  })

  it('hands over an object that it opens but cannot read', async (t) => {
    const unreadable = { size: 5, read: () => Promise.reject(failure(502)) }
    const first = { open: (key) => (key.endsWith('.txt') ? unreadable : undefined) }
    const { ask } = await serve(t, { store: [first, folder({ 'a.txt': 'second' })] })
    await assertAnswers(ask, { '/a.txt': 'second', '/only.txt': 502, '/none': 404 })
  })

  it('has the last word if it refuses a key, or if the process is overloaded', async (t) => {
    const first = await remote(t, {})
    first.fault = respondWith(403)
    const second = await remote(t, { a: 'second' })
    for (const [store, status] of [
      [first.store, 502],
      [cachedStore(httpStore(first.url)), 502],
      [{ open: () => Promise.reject(failure(403)) }, 403],
      [{ open: () => Promise.reject(failure(503, { code: 'FST_CONTENT_OVERLOADED' })) }, 503],
    ]) {
      const { ask } = await serve(t, { store: [store, second.store] })
      await assertAnswers(ask, { '/a': status })
    }
    assert.equal(second.requests.length, 0)
  })
})

describe('the guards of a list of stores', () => {
  it('cover every store, also while the store that has them is down', async (t) => {
    const first = switchable({ _headers: '/staff/*\n  Basic-Auth: ann:tulip', 'drafts/a': 'SECRET' })
    const second = folder({ _redirects: '/drafts/* / 403!', 'staff/a': 'SECRET', 'drafts/a': 'SECRET', a: 'public' })
    const { ask } = await serve(t, { store: [first, second], siteFiles: true })
    const expected = { '/staff/a': 401, '/drafts/a': 403, '/a': 'public', '/_redirects': 404 }
    await assertAnswers(ask, expected)
    first.isDown = true
    await assertAnswers(ask, expected)
  })

  it("take a path's passwords from the first store that has some, and keep those of other paths", async (t) => {
    const current = folder({ _headers: '/staff/*\n  Basic-Auth: ann:new', 'staff/a': 'a' })
    const previous = folder({
      _headers: '/staff/*\n  Basic-Auth: ann:old\n/staff/pay/*\n  Basic-Auth: ann:old',
      'staff/b': 'b',
      'staff/pay/c': 'c',
    })
    const { ask } = await serve(t, { store: [current, previous], siteFiles: true })
    const statusesWith = (pair) =>
      Promise.all(
        ['a', 'b', 'pay/c'].map(
          async (name) => (await ask(`/staff/${name}`, { authorization: `Basic ${btoa(pair)}` })).status,
        ),
      )
    assert.deepEqual(
      [await statusesWith('ann:new'), await statusesWith('ann:old')],
      [
        [200, 200, 401],
        [401, 401, 401],
      ],
    )
  })

  for (const position of [0, 1]) {
    it(`close the site until the rules of store ${position + 1} are known`, async (t) => {
      const store = [switchable({ a: 'public' }), switchable({ a: 'public' })]
      store[position].isDown = true
      const { ask } = await serve(t, { store, siteFiles: true })
      for (let count = 0; count < 2; count++) await assertAnswers(ask, { '/a': 503 })
      store[position].isDown = false
      await until(async () => (await ask('/a')).text === 'public')
    })
  }
})
