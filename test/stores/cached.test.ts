import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { describe, it } from 'node:test'
import vm from 'node:vm'
import { cachedStore, directoryStore, httpStore } from '../../src/index.ts'
import { SHARED_CALL_TIMEOUT_MS } from '../../src/util/single-flight.ts'
import { KiB, MiB, noise, serve, spy, TEN, tempDir } from '../support/app.ts'
import { assertSpans, assertWhole, rawRequest } from '../support/client.ts'
import { answer, ignoring, startOrigin } from '../support/origin.ts'
import { until } from '../support/processes.ts'

const VIDEO = noise(8 * MiB)
const FRESH = { 'cache-control': 'max-age=60', 'content-type': 'video/mp4' }

/** `arrived` counts the requests that have reached the cache. */
async function gateway(t, handler, options) {
  const origin = await startOrigin(t, handler)
  return { origin, ...(await inFrontOf(t, origin, options)) }
}

async function inFrontOf(t, origin, options) {
  const store = cachedStore(httpStore(origin.url, { retries: 0 }), options)
  const served = await serve(t, { store })
  const arrived = () => served.logs.filter(({ msg }) => msg === 'incoming request').length
  return { store, arrived, ...served }
}

/** An origin of one object, whose `bytes`, `headers` and error `status` a test may change. */
async function changing(t, bytes, headers) {
  const origin = await startOrigin(t, (q, r) =>
    origin.status ? r.writeHead(origin.status).end() : answer(q, r, origin.bytes, origin.headers),
  )
  return Object.assign(origin, { bytes, headers })
}

function clock(t) {
  let now = Date.now()
  t.mock.method(Date, 'now', () => now)
  return (seconds) => {
    now += seconds * 1000
  }
}

/**
 * Keeps the cache from taking a shared call for lost, after which it would rightly send a second request to the origin.
 * A busy machine can take that long. All other timers run as usual, because the test uses real sockets.
 */
function disableSharedCallTimeout(t) {
  const realSetTimeout = setTimeout
  t.mock.method(globalThis, 'setTimeout', (callback, delayMs, ...args) =>
    realSetTimeout(delayMs === SHARED_CALL_TIMEOUT_MS ? () => {} : callback, delayMs, ...args),
  )
}

const kindsOf = ({ requests }) =>
  requests.map(({ headers }) => (headers['if-none-match'] || headers['if-modified-since'] ? 'check' : 'fetch'))
const inTenSeconds = { date: new Date(0).toUTCString(), expires: new Date(10_000).toUTCString() }

// The origin's headers, and what it is asked by requests at 0, 5 and 15 seconds.
for (const [headers, expected, options] of [
  [{ 'cache-control': 'max-age=60' }, ['fetch']],
  [{ 'cache-control': 'Max-Age="10"' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=60, s-maxage=10' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=60', age: '50' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=60, no-cache' }, ['fetch', 'check', 'check'], { ttl: 60_000 }],
  [{ 'cache-control': 'max-age=soon' }, ['fetch', 'check', 'check']],
  [{ 'cache-control': 'max-age=60, no-store' }, ['fetch', 'fetch', 'fetch']],
  [{ 'cache-control': 'private, max-age=60' }, ['fetch', 'fetch', 'fetch']],
  [{ 'cache-control': 'max-age=60', vary: '*' }, ['fetch', 'fetch', 'fetch']],
  [{ 'cache-control': 'max-age=10', etag: undefined }, ['fetch', 'fetch']],
  [{ etag: undefined, 'last-modified': inTenSeconds.date }, ['fetch', 'check', 'check']],
  [inTenSeconds, ['fetch', 'check']],
  [{ expires: '0' }, ['fetch', 'check', 'check'], { ttl: 60_000 }],
  [{}, ['fetch', 'check', 'check']],
  [{}, ['fetch', 'check'], { ttl: 10_000 }],
  [{ 'cache-control': 'private, max-age=0' }, ['fetch', 'check'], { ttl: 10_000, storePrivate: true }],
  [{ 'cache-control': 'private, max-age=60' }, ['fetch'], { storePrivate: true }],
  [{ 'cache-control': 'max-age=0' }, ['fetch', 'check', 'check'], { ttl: 10_000, storePrivate: true }],
  [{ 'cache-control': 'private, no-store' }, ['fetch', 'fetch', 'fetch'], { ttl: 10_000, storePrivate: true }],
  [{ 'cache-control': 'max-age=10', etag: 'W/"1"' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=10, must-revalidate, stale-while-revalidate=60' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=60', 'cdn-cache-control': 'max-age=10' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=10', 'cdn-cache-control': 'max-age=60' }, ['fetch', 'check']],
  [{ 'cache-control': 'max-age=60', 'cdn-cache-control': 'no-store' }, ['fetch', 'fetch', 'fetch']],
  [{ 'cache-control': 'max-age=60, private, note="\xe9"' }, ['fetch', 'fetch', 'fetch']],
]) {
  it(`asks ${expected} of an origin with ${JSON.stringify({ ...headers, ...options })}`, async (t) => {
    const advance = clock(t)
    const { ask, origin } = await gateway(t, (q, r) => answer(q, r, TEN, headers), options)
    for (const wait of [0, 5, 10]) {
      advance(wait)
      assertWhole(await ask('/a'), TEN)
    }
    assert.deepEqual(kindsOf(origin), expected)
  })
}

it('states the age, which a revalidation starts anew', async (t) => {
  const advance = clock(t)
  const { ask } = await gateway(t, (q, r, count) =>
    answer(q, r, TEN, { ...FRESH, age: count === 1 ? '10' : undefined }),
  )
  const ages = []
  for (const wait of [0, 20, 40, 3]) {
    advance(wait)
    ages.push((await ask('/a')).headers.age)
  }
  assert.deepEqual(ages, ['10', '30', '0', '3'])
})

it('sees a change and a removal when it revalidates', async (t) => {
  const { ask } = await gateway(t, (q, r, count) =>
    count === 3 ? r.writeHead(404).end() : answer(q, r, `v${count}`, { etag: `"${count}"` }),
  )
  assert.deepEqual([(await ask('/a')).text, (await ask('/a')).text, (await ask('/a')).status], ['v1', 'v2', 404])
})

it('fetches only the blocks that a seek needs, and each of them once', async (t) => {
  const { ask, origin } = await gateway(t, (q, r) => answer(q, r, VIDEO, FRESH))
  for (const span of [
    [4_200_000, 4_200_010],
    [4_200_500, 4_200_600],
    [4_100_000, 4_400_000],
    [4_150_000, 4_390_000],
  ]) {
    assertSpans(await ask('/a', { range: `bytes=${span.join('-')}` }), VIDEO, span)
  }
  const blocks = (first, last) => `bytes=${first * 64 * KiB}-${(last + 1) * 64 * KiB - 1}`
  assert.deepEqual(
    origin.requests.map(({ headers }) => headers.range),
    [blocks(64, 64), blocks(62, 63), blocks(65, 67)],
  )
})

it('never serves old blocks with new ones', async (t) => {
  const next = noise(VIDEO.length, 1)
  const { ask } = await gateway(t, (q, r, count) =>
    count === 1 ? answer(q, r, VIDEO, FRESH) : answer(q, r, next, { ...FRESH, etag: '"v2"' }),
  )
  await ask('/a', { range: 'bytes=0-9' })
  assertSpans(await ask('/a', { range: 'bytes=0-999999' }), next, [0, 999_999])
})

it('reads an origin that ignores Range once for many ranges', async (t) => {
  const { ask, origin } = await gateway(t, (q, r) => answer(ignoring(q, 'range'), r, VIDEO, FRESH))
  const spans = Array.from({ length: 40 }, (_, part) => [part * 200_000, part * 200_000 + 9])
  assertSpans(await ask('/a', { range: `bytes=${spans.map((span) => span.join('-'))}` }), VIDEO, ...spans)
  assert.equal(origin.requests.length, 1)
})

it('does not let one long download push out everything else', async (t) => {
  const { ask, origin } = await gateway(
    t,
    (q, r) => answer(q, r, q.url === '/video' ? VIDEO : noise(50 * KiB), FRESH),
    { cacheSize: 2 * MiB },
  )
  const askSmall = () => Promise.all([...'abcdefghij'].map((key) => ask(`/${key}`)))
  await askSmall()
  assertWhole(await ask('/video'), VIDEO)
  await askSmall()
  assert.equal(origin.requests.length, 11)
})

it('keeps to its size', async (t) => {
  const { ask, origin } = await gateway(t, (q, r) => answer(q, r, noise(100 * KiB), FRESH), { cacheSize: MiB })
  for (let key = 0; key < 11; key++) await ask(`/${key}`)
  await ask('/10')
  assert.equal(origin.requests.length, 11)
  await ask('/0')
  assert.equal(origin.requests.length, 12)
})

it('lets concurrent misses share one request, which outlives the client that began it', async (t) => {
  disableSharedCallTimeout(t)
  let release
  const { store, ask, origin, port } = await gateway(t, (q, r) => {
    release = () => answer(q, r, VIDEO, FRESH)
  })
  const opens = t.mock.method(store, 'open').mock
  const leader = rawRequest(port, '/a')
  await until(() => release !== undefined)
  const stalled = rawRequest(port, '/a')
  const others = Array.from({ length: 8 }, () => ask('/a'))
  await until(() => opens.callCount() === 10)
  leader.destroy()
  // The leader's call is rejected once the cache has noticed that its client left.
  await assert.rejects(opens.calls[0].result, { name: 'AbortError' })
  release()
  for (const response of await Promise.all(others)) assertWhole(response, VIDEO)
  assert.equal(origin.requests.length, 1)
  stalled.destroy()
})

it('shares neither a private object nor, afterwards, a failure', async (t) => {
  disableSharedCallTimeout(t)
  const { ask, arrived } = await gateway(t, async (q, r, count) => {
    if (count === 1) return r.writeHead(400).end()
    await until(() => arrived() === 4)
    answer(q, r, `for ${count}`, { 'cache-control': 'private' })
  })
  assert.equal((await ask('/a')).status, 502)
  const texts = (await Promise.all([ask('/a'), ask('/a'), ask('/a')])).map(({ text }) => text)
  assert.deepEqual(texts.sort(), ['for 2', 'for 3', 'for 4'])
})

it("works around a user's own store, and closes all that it opens", async (t) => {
  const opened = []
  const open = () => opened[opened.push(spy(VIDEO.subarray(0, MiB), { etag: 'v1' })) - 1]
  const { ask } = await serve(t, { store: cachedStore({ open }) })
  for (const _ of [1, 2]) assertWhole(await ask('/a'), VIDEO.subarray(0, MiB))
  await ask('/b', { 'if-none-match': '"v1"' })
  await until(() => opened.every(({ closes }) => closes === 1))
  assert.deepEqual(
    opened.map(({ reads }) => reads.length),
    [1, 0, 0],
  )
})

it('closes with thousands of objects', async () => {
  const store = cachedStore({ open: (key) => spy(key, { etag: 'v1' }) }, { ttl: 60_000 })
  for (let key = 0; key < 5000; key++) await textOf(store.open(`${key}`))
  await store.close()
  assert.equal(store.usage().memory, 0)
})

const statusOf = ({ headers }) => headers['cache-status'].replace(/; ttl=-?\d+/, '')
const lastRange = ({ requests }) => requests.at(-1).headers.range

/** A store whose every `open` waits for the test to `resolve` or `reject` it. */
function manualStore() {
  const calls = []
  const open = (_, context) => new Promise((resolve, reject) => calls.push({ resolve, reject, context }))
  return { calls, open }
}
const version = (text, fields) => spy(text, { etag: text, ...fields })
const turn = () => new Promise(setImmediate)

async function textOf(opening) {
  const content = await opening
  const bytes = await content.read(0, content.size, {})
  const chunks = []
  for await (const chunk of Buffer.isBuffer(bytes) ? [bytes] : bytes) chunks.push(chunk)
  content.close()
  return chunks.join('')
}

describe('one version', () => {
  const now = new Date().toUTCString()
  for (const [name, headers] of Object.entries({
    'a weak tag': { etag: 'W/"1"' },
    'a date of the same second': { etag: undefined, 'last-modified': now, date: now },
  })) {
    it(`joins no blocks under ${name}, even once that date is old`, async (t) => {
      const origin = await changing(t, Buffer.alloc(2 * MiB, 'A'), { ...FRESH, ...headers })
      const { ask } = await inFrontOf(t, origin)
      await ask('/a', { range: 'bytes=0-99' })
      origin.bytes = Buffer.alloc(2 * MiB, 'B')
      origin.headers.date = new Date(Date.now() + 5000).toUTCString()
      assertWhole(await ask('/a'), origin.bytes)
    })
  }

  it('seeks in and keeps an object with a weak tag and an old date', async (t) => {
    const origin = await changing(t, VIDEO, { ...FRESH, etag: 'W/"1"', 'last-modified': new Date(1e12).toUTCString() })
    const { ask } = await inFrontOf(t, origin)
    for (const first of [5e6, 1e6, 5e6, 1e6]) {
      assertSpans(await ask('/a', { range: `bytes=${first}-${first + 9}` }), VIDEO, [first, first + 9])
    }
    assert.equal(origin.requests.length, 2)
  })

  it('takes a date from another realm as a validator', async () => {
    const content = spy(TEN, { lastModified: vm.runInNewContext('new Date(1e12)') })
    const store = cachedStore({ open: () => content })
    for (const _ of [1, 2]) assert.equal(await textOf(store.open('a')), TEN)
    assert.equal(content.reads.length, 1)
  })

  it('serves nothing in a context in which the store refuses it', async (t) => {
    const store = cachedStore(directoryStore(tempDir({ '.env': 'secret', 'a/b': 'b' })), { ttl: 60_000 })
    t.after(() => store.close())
    assert.equal(await textOf(store.open('.env', { dotfiles: 'allow' })), 'secret')
    assert.equal(await textOf(store.open('a/b')), 'b')
    assert.equal(await store.open('.env'), undefined)
    await assert.rejects(store.open('.env', { dotfiles: 'deny' }), { statusCode: 403 })
    assert.equal(await store.open('a/b', { encodedSlash: true }), undefined)
  })
})

describe('requests that overlap', () => {
  it('share a second question if they came after the first was asked', async () => {
    const inner = manualStore()
    const store = cachedStore(inner)
    const first = textOf(store.open('a'))
    await turn()
    const later = [textOf(store.open('a')), textOf(store.open('a'))]
    await turn()
    inner.calls[0].resolve(version('old'))
    assert.equal(await first, 'old')
    inner.calls[1].resolve(version('new'))
    assert.deepEqual([await Promise.all(later), inner.calls.length], [['new', 'new'], 2])
  })

  it('are not held by a lost one, whose answer then counts for nothing', async (t) => {
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const inner = manualStore()
    const store = cachedStore(inner, { ttl: 60_000 })
    const both = [textOf(store.open('a')), textOf(store.open('a'))]
    await turn()
    t.mock.timers.tick(1000)
    await turn()
    inner.calls[1].resolve(version('new'))
    assert.deepEqual(await Promise.all(both), ['new', 'new'])
    const overtaken = version('old')
    inner.calls[0].resolve(overtaken)
    await turn()
    assert.deepEqual([await textOf(store.open('a')), overtaken.closes], ['new', 1])
  })

  it('are not held by a body that has stalled', async (t) => {
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const contents = [version('v1', { read: () => new Promise(() => {}) }), version('v1')]
    const store = cachedStore({ open: () => contents.shift() }, { ttl: 60_000 })
    textOf(store.open('a'))
    await turn()
    const later = textOf(store.open('a'))
    await turn()
    await turn()
    t.mock.timers.tick(1000)
    assert.equal(await later, 'v1')
  })

  it('do not bring back what was purged while they waited', async () => {
    const inner = manualStore()
    const store = cachedStore(inner, { ttl: 60_000 })
    const waiting = textOf(store.open('a'))
    await turn()
    await store.purge('a')
    inner.calls[0].resolve(version('old'))
    await turn()
    inner.calls[1].resolve(version('new'))
    assert.deepEqual([await waiting, await textOf(store.open('a'))], ['new', 'new'])
  })

  it('make the cache give up memory for what many stalled ones hold', async () => {
    const video = spy(VIDEO, { etag: 'v1' })
    const store = cachedStore({ open: () => video }, { cacheSize: 4 * MiB })
    const stalled = await Promise.all(Array.from({ length: 100 }, (_, key) => store.open(`${key}`)))
    for (const content of stalled) await content.read(0, MiB, {}).next()
    assert.ok(store.usage().memory <= MiB)
    for (const content of stalled) content.close()
    const content = await store.open('later')
    for await (const _ of content.read(0, 4 * MiB, {}));
    content.close()
    assert.ok(store.usage().memory > 3 * MiB)
  })
})

describe('in an outage', () => {
  const HOUR = { staleIfError: 3_600_000 }
  // What a request gets after 30 seconds, when the origin answers 500.
  for (const [cacheControl, options, expected] of [
    ['max-age=10', {}, 502],
    ['max-age=10', HOUR, 200],
    ['max-age=10', { staleIfError: 15_000 }, 502],
    ['max-age=10, stale-if-error=60', {}, 200],
    ['max-age=10, stale-if-error=5', HOUR, 502],
    ['max-age=10, must-revalidate', { ...HOUR, staleWhileRevalidate: 60_000 }, 502],
    ['max-age=10, proxy-revalidate', HOUR, 502],
    ['no-cache', HOUR, 502],
    ['s-maxage=10', HOUR, 502],
    ['s-maxage=10, stale-if-error=60', {}, 200],
  ]) {
    it(`gives ${expected} for ${cacheControl} with ${JSON.stringify(options)}`, async (t) => {
      const advance = clock(t)
      const origin = await changing(t, TEN, { 'cache-control': cacheControl })
      const { ask } = await inFrontOf(t, origin, options)
      await ask('/a')
      advance(30)
      origin.status = 500
      assert.equal((await ask('/a')).status, expected)
    })
  }

  it('serves nothing that the origin has refused since', async (t) => {
    const origin = await changing(t, TEN)
    const { ask } = await inFrontOf(t, origin, HOUR)
    for (const refusal of [403, 404, 410]) {
      const statuses = []
      for (origin.status of [undefined, 500, refusal, 500]) statuses.push((await ask('/a')).status)
      assert.deepEqual(statuses, [200, 200, refusal === 403 ? 502 : 404, 502])
    }
  })

  it('waits a little for a silent origin, then less, and sees it come back', async (t) => {
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const inner = manualStore()
    const store = cachedStore(inner, HOUR)
    const after = async (event) => {
      const text = textOf(store.open('a'))
      await turn()
      await event()
      return text
    }
    assert.equal(await after(() => inner.calls[0].resolve(version('old'))), 'old')
    for (const wait of [3000, 250, 250]) assert.equal(await after(() => t.mock.timers.tick(wait)), 'old')
    t.mock.timers.tick(1000)
    await turn()
    assert.equal(await after(() => inner.calls.at(-1).resolve(version('new', { cacheControl: 'max-age=60' }))), 'new')
  })

  it('remembers a missing key for its time, and for longer while the origin fails', async (t) => {
    const advance = clock(t)
    const origin = await changing(t, TEN)
    const { ask } = await inFrontOf(t, origin, { ...HOUR, missingTtl: 10_000 })
    const statuses = []
    for (const [wait, status] of [[0, 404], [5], [10, 500], [0]]) {
      advance(wait)
      origin.status = status
      statuses.push((await ask('/a')).status)
    }
    assert.deepEqual([statuses, origin.requests.length], [[404, 404, 404, 200], 3])
  })
})

it('serves stale while it fetches the new version', async (t) => {
  const advance = clock(t)
  const origin = await changing(t, 'old', { 'cache-control': 'max-age=10, stale-while-revalidate=60' })
  const { ask } = await inFrontOf(t, origin)
  await ask('/a')
  advance(30)
  Object.assign(origin, { bytes: 'new', headers: { ...origin.headers, etag: '"v2"' } })
  const { text, headers } = await ask('/a')
  assert.deepEqual(
    [text, headers['cache-status']],
    ['old', 'serve-content; hit; ttl=-20; detail=stale-while-revalidate'],
  )
  await until(async () => (await ask('/a')).text === 'new')
  assert.deepEqual(kindsOf(origin), ['fetch', 'check'])
})

it('says in Cache-Status what it did', async (t) => {
  const advance = clock(t)
  const origin = await changing(t, VIDEO, { ...FRESH })
  const { ask } = await inFrontOf(t, origin, { staleIfError: 3_600_000 })
  const says = async (range, expected) =>
    assert.equal(statusOf(await ask('/a', { range: `bytes=${range}` })), `serve-content; ${expected}`)
  await says('0-9', 'fwd=uri-miss; stored')
  await says('0-9', 'hit')
  await says('100000-100009', 'fwd=partial')
  await says('0-9,900000-900009', 'fwd=partial')
  advance(61)
  origin.status = 503
  await says('0-9', 'fwd=stale; fwd-status=503; detail=stale-if-error')
  origin.status = undefined
  await says('0-9', 'fwd=stale; fwd-status=304; stored')
  advance(61)
  origin.headers['cache-control'] = 'no-store'
  await ask('/a', { range: 'bytes=0-9' })
  await says('0-9', 'fwd=uri-miss')
})

it("gives the origin's status in Cache-Status where the client gets another", async (t) => {
  const origin = await changing(t, VIDEO, FRESH)
  const { ask } = await inFrontOf(t, origin)
  const seen = async (path, headers) => {
    const response = await ask(path, headers)
    return `${response.status} ${statusOf(response).replace('serve-content; ', '')}`
  }
  assert.equal(await seen('/a', { 'if-none-match': '"v1"' }), '304 fwd=uri-miss; fwd-status=206; stored')
  assert.equal(await seen('/b', { range: 'bytes=99999999-' }), '416 fwd=uri-miss; fwd-status=206; stored')
  assert.equal(await seen('/b'), '200 fwd=partial; fwd-status=206')
  origin.status = 500
  assert.equal(await seen('/a', { range: 'bytes=5000000-5000009' }), '502 fwd=partial; fwd-status=500')
  assert.equal(await seen('/c'), '502 fwd=uri-miss; fwd-status=500')
  origin.status = 410
  assert.equal(await seen('/d'), '404 fwd=uri-miss; fwd-status=410')
})

describe('on disk', () => {
  const FILM = VIDEO.subarray(0, 4 * MiB + 100_001)
  const filesIn = (dir, suffix = '') =>
    fs
      .readdirSync(dir, { recursive: true, withFileTypes: true })
      .filter((entry) => entry.isFile() && entry.name.endsWith(suffix))
      .map((entry) => path.join(entry.parentPath, entry.name))

  /** A folder that an earlier process has filled with /a. */
  async function filled(t, bytes = FILM, headers = FRESH) {
    const [dir, origin] = [tempDir(), await changing(t, bytes, headers)]
    const { ask, store } = await inFrontOf(t, origin, { dir, storePrivate: true })
    assertWhole(await ask('/a'), bytes)
    await store.close()
    origin.requests.length = 0
    return { dir, origin }
  }

  it('serves any range after a restart without asking, whatever the memory and the way of reading', async (t) => {
    const { dir, origin } = await filled(t)
    for (const options of [{}, { cacheSize: 8 * KiB }, { cacheSize: 300 * KiB, inlineReads: false }]) {
      const { ask } = await inFrontOf(t, origin, { dir, ...options })
      for (const span of [
        [1, 1],
        [8192, 16_383],
        [70_001, 135_536],
        [4 * MiB - 5, 4 * MiB + 5],
        [3e6, FILM.length - 1],
      ]) {
        const response = await ask('/a', { range: `bytes=${span.join('-')}` })
        assertSpans(response, FILM, span)
        assert.deepEqual([response.type, statusOf(response)], ['video/mp4', 'serve-content; hit'])
      }
    }
    assert.equal(origin.requests.length, 0)
  })

  it('lets two processes fill one object together', async (t) => {
    const [dir, origin] = [tempDir(), await changing(t, FILM, FRESH)]
    const [one, two] = [await inFrontOf(t, origin, { dir }), await inFrontOf(t, origin, { dir })]
    await Promise.all([one.ask('/a', { range: 'bytes=0-65535' }), two.ask('/a', { range: 'bytes=131072-196607' })])
    await two.store.close()
    assertSpans(await one.ask('/a', { range: 'bytes=0-196607' }), FILM, [0, 196_607])
    assert.deepEqual([origin.requests.length, lastRange(origin)], [3, 'bytes=65536-131071'])
  })

  const CLIP = VIDEO.subarray(0, 300_001)
  const segmentIn = (dir) => filesIn(dir, '.segment')[0]
  const flip = (file, at) => {
    const bytes = fs.readFileSync(file)
    bytes[at] ^= 1
    fs.writeFileSync(file, bytes)
  }
  for (const [harm, apply] of Object.entries({
    'a changed byte': (dir) => flip(segmentIn(dir), 200_000),
    'a changed checksum': (dir) => flip(segmentIn(dir), 124),
    'a changed record': (dir) => flip(filesIn(dir, '.record')[0], 70),
    'a cut file': (dir) => fs.truncateSync(segmentIn(dir), 100_000),
    'a block in the wrong place': (dir) => {
      const bytes = fs.readFileSync(segmentIn(dir))
      const table = bytes.length - CLIP.length
      // The first block and its 32 checksums take the place of the second.
      bytes.copyWithin(128, 0, 128).copyWithin(table + 64 * KiB, table, table + 64 * KiB)
      fs.writeFileSync(segmentIn(dir), bytes)
    },
    'a deleted folder': (dir) => fs.rmSync(dir, { recursive: true }),
  })) {
    it(`pays for ${harm} with a fetch, and mends it`, async (t) => {
      const { dir, origin } = await filled(t, CLIP)
      const { ask, store } = await inFrontOf(t, origin, { dir, cacheSize: 8 * KiB })
      apply(dir)
      for (const _ of [1, 2]) {
        assertWhole(await ask('/a'), CLIP)
        await store.close()
      }
      assert.ok([1, 2].includes(origin.requests.length), `${origin.requests.length} requests`)
      origin.status = 500
      assertWhole(await ask('/a'), CLIP)
    })
  }

  it('keeps sources apart, and those without an id always', async () => {
    const dir = tempDir()
    const served = []
    for (const [text, id] of [['a', 'one'], ['b', 'two'], ['c', 'one'], ['d'], ['e']]) {
      const store = cachedStore({ open: () => spy(text, { etag: 'same' }) }, { dir, id, ttl: 60_000 })
      served.push(await textOf(store.open('key')))
      await store.close()
    }
    assert.deepEqual(served, ['a', 'b', 'a', 'd', 'e'])
  })

  it('writes nothing private, and reads none that another has written', async (t) => {
    const { dir, origin } = await filled(t, TEN, { 'cache-control': 'private, max-age=60' })
    const before = filesIn(dir)
    const { ask, store } = await inFrontOf(t, origin, { dir })
    await ask('/a')
    await ask('/b')
    origin.headers = { 'cache-control': 'no-store' }
    await ask('/c')
    await store.close()
    assert.deepEqual([origin.requests.length, filesIn(dir)], [3, before])
  })

  it('does not serve stale what another process has heard is gone', async (t) => {
    const advance = clock(t)
    const { dir, origin } = await filled(t, TEN)
    const options = { dir, staleIfError: 3_600_000 }
    const [one, two] = [await inFrontOf(t, origin, options), await inFrontOf(t, origin, options)]
    advance(100)
    origin.status = 500
    assertWhole(await one.ask('/a'), TEN)
    origin.status = 404
    await two.ask('/a')
    await two.store.close()
    origin.status = 500
    assert.deepEqual([(await one.ask('/a')).status, filesIn(dir, '.segment')], [502, []])
  })

  it('deletes the version that was replaced, and all of a purged key', async (t) => {
    const { dir, origin } = await filled(t, FILM, {})
    const { ask, store } = await inFrontOf(t, origin, { dir })
    Object.assign(origin, { bytes: TEN, headers: { ...FRESH, etag: '"v2"' } })
    assertWhole(await ask('/a'), TEN)
    await store.close()
    assert.equal(filesIn(dir, '.segment').length, 1)
    await ask('/a')
    await store.purge('a')
    assert.deepEqual(filesIn(dir), [])
    origin.bytes = 'same tag..'
    assertWhole(await ask('/a'), 'same tag..')
  })

  it('keeps its size by evicting the least used, and only its own files', async (t) => {
    const strangers = { 'notes.txt': TEN, 'serve-content-cache-1/ab/notes.txt': TEN }
    const [dir, origin] = [tempDir(strangers), await changing(t, noise(100 * KiB), FRESH)]
    const { ask, store } = await inFrontOf(t, origin, { dir, dirSize: MiB })
    for (let key = 0; key < 20; key++) {
      for (const target of ['/hot', `/${key}`]) await ask(target)
      await store.close()
    }
    assert.equal(origin.requests.length, 21)
    const sizeOf = (file) => fs.statSync(file, { throwIfNoEntry: false })?.size ?? 0
    const used = filesIn(dir).reduce((total, file) => total + sizeOf(file), 0)
    assert.ok(used > MiB / 2 && used <= MiB, `${used} bytes`)
    origin.status = 500
    const statuses = await Promise.all(['/hot', '/19', '/0'].map(async (target) => (await ask(target)).status))
    assert.deepEqual([statuses, filesIn(dir, '.txt').length], [[200, 200, 502], 2])
  })

  it('refuses a folder that cannot be made', () => {
    const dir = path.join(tempDir({ file: '' }), 'file')
    assert.throws(() => cachedStore({ open() {} }, { dir }), /"dir" must be a folder that can be written to.*ENOTDIR/)
  })
})

it('fetches a range once although the type has to be sniffed from the first block', async (t) => {
  const headers = { ...FRESH, 'content-type': 'application/octet-stream' }
  const { origin, ask } = await gateway(t, (q, r) => answer(q, r, VIDEO, headers))
  assertSpans(await ask('/a', { range: `bytes=${4 * MiB}-${7 * MiB - 1}` }), VIDEO, [4 * MiB, 7 * MiB - 1])
  assert.deepEqual(
    origin.requests.map(({ headers }) => headers.range),
    [`bytes=${4 * MiB}-${7 * MiB - 1}`, 'bytes=0-65535'],
  )
})
