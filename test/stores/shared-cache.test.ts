// The cache as RFC 9111 wants a shared one, and as an operator meets it: outages, purges and eviction.
import assert from 'node:assert/strict'
import { AsyncLocalStorage } from 'node:async_hooks'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { describe, it } from 'node:test'
import { setImmediate as nextTurn } from 'node:timers/promises'
import v8 from 'node:v8'
import vm from 'node:vm'
import serveContent, { bufferContent, cachedStore, httpStore, s3Store } from '../../src/index.ts'
import { CacheEngine } from '../../src/stores/cached/engine.ts'
import { Entry, MemoryCache } from '../../src/stores/cached/memory.ts'
import { cachedStoreWithEngine } from '../../src/stores/cached/store.ts'
import { KiB, MiB, noise, serve, start, TEN, tempDir } from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'
import { answer, s3Error, startOrigin } from '../support/origin.ts'
import { until } from '../support/processes.ts'

const FRESH = { 'cache-control': 'max-age=60', 'content-type': 'video/mp4' }
const isHit = ({ headers }) => headers['cache-status'].includes('; hit')

async function gateway(t, handler, { origin: originOptions, plugin, ...options } = {}) {
  const origin = await startOrigin(t, handler)
  const store = cachedStore(httpStore(origin.url, { retries: 0, ...originOptions }), options)
  return { origin, store, ...(await serve(t, { store, ...plugin })) }
}

function shiftClock(t, seconds) {
  const { now } = Date
  t.mock.method(Date, 'now', () => now() + seconds * 1000)
}

it('keeps the origins that share an engine apart, within one budget', async (t) => {
  const engine = new CacheEngine({ cacheSize: MiB, dir: tempDir() })
  const sites = []
  for (const seed of [1, 2]) {
    const bytes = noise(800 * KiB, seed)
    const origin = await startOrigin(t, (q, r) => answer(q, r, bytes, FRESH))
    const store = cachedStoreWithEngine(engine, httpStore(origin.url), {})
    sites.push({ bytes, store, ...(await serve(t, { store })) })
  }
  for (const { ask, bytes } of [...sites, ...sites]) assertWhole(await ask('/a'), bytes)
  assert.ok(engine.memory.bytes <= MiB)
  assert.equal(await sites[0].store.purge({ prefix: '' }), 1)
  assert.deepEqual([isHit(await sites[0].ask('/a')), isHit(await sites[1].ask('/a'))], [false, true])
})

describe("an origin's headers", () => {
  const guards = { vary: 'Origin', 'content-language': 'de', 'content-security-policy': "default-src 'none'" }
  const others = { 'x-a': '1', 'x-amz-meta-b': '2', 'set-cookie': 'c=3' }
  for (const [passHeaders, passed] of [
    [undefined, []],
    [['X-Amz-Meta-*'], ['x-amz-meta-b']],
    [['*'], ['x-a', 'x-amz-meta-b']],
  ]) {
    it(`go on from the cache too, with passHeaders ${passHeaders}`, async (t) => {
      const handler = (q, r) => answer(q, r, TEN, { ...FRESH, ...guards, ...others })
      const { ask, origin } = await gateway(t, handler, { origin: { passHeaders } })
      for (const { headers } of [await ask('/a'), await ask('/a')]) {
        for (const [name, value] of Object.entries(guards)) assert.equal(headers[name], value)
        assert.deepEqual(
          Object.keys(others).filter((name) => name in headers),
          passed,
        )
      }
      assert.equal(origin.requests.length, 1)
    })
  }

  it('keep Expires with the Date that it counts from', async (t) => {
    const [date, expires] = [0, 60_000].map((later) => new Date(Date.now() + later).toUTCString())
    const { ask } = await gateway(t, (q, r) => answer(q, r, TEN, { date, expires }))
    await ask('/a')
    const { headers } = await ask('/a')
    assert.deepEqual([headers.date, headers.expires, headers['cache-control']], [date, expires, undefined])
  })

  it('are updated by a 304', async (t) => {
    const { ask } = await gateway(t, (q, r, count) =>
      answer(q, r, TEN, count === 1 ? { 'content-language': 'de', vary: 'Origin' } : { 'content-language': 'fr' }),
    )
    await ask('/a')
    const { headers } = await ask('/a')
    assert.deepEqual([headers['content-language'], headers.vary], ['fr', 'Origin'])
  })
})

describe('lifetimes', () => {
  for (const [status, headers, hit, cacheControl] of [
    [302, {}, false, 'no-cache'],
    [307, { 'cache-control': 'max-age=600' }, true, /^max-age=60$/],
    [302, { 'cache-control': 'private, max-age=600' }, false, /^private/],
    [301, {}, true, 'max-age=60'],
  ]) {
    it(`end with that of a ${status} with ${JSON.stringify(headers)}`, async (t) => {
      const { ask } = await gateway(t, (q, r) =>
        q.url === '/a' ? r.writeHead(status, { ...headers, location: '/b' }).end() : answer(q, r, TEN, FRESH),
      )
      await ask('/a')
      const response = await ask('/a')
      assert.equal(isHit(response), hit)
      assert.match(response.headers['cache-control'], new RegExp(cacheControl))
    })
  }

  it('are not lengthened by a clock that is set back', async (t) => {
    const { ask } = await gateway(t, (q, r) => answer(q, r, TEN, FRESH))
    await ask('/a')
    shiftClock(t, -3600)
    assert.equal(isHit(await ask('/a')), false)
  })

  it('hold for a small answer without a length', async (t) => {
    const { ask, origin } = await gateway(t, (_, r) => r.writeHead(200, FRESH).write(TEN, () => r.end()))
    assertWhole(await ask('/a'), TEN)
    assertSpans(await ask('/a', { range: 'bytes=2-3' }), TEN, [2, 3])
    assert.equal(origin.requests.length, 1)
  })
})

describe('what the cache holds for slow or absent clients', () => {
  const KEPT = { cacheControl: 'max-age=60' }
  const isStored = (content) => content.origin.cacheStatus.includes('stored')
  const openAll = (store, count) => Promise.all(Array.from({ length: count }, (_, at) => store.open(`${at}`)))

  it('passes on a stream whose origin falls silent, and loses none of it', async (t) => {
    const responses = []
    const origin = await startOrigin(
      t,
      (_, response) => responses.push(response.writeHead(200, FRESH)) && response.write('a'),
    )
    const store = cachedStore(httpStore(origin.url))
    t.after(() => store.close())
    const chunks = (await store.open('live')).stream(new AbortController())
    assert.equal(String((await chunks.next()).value), 'a')
    responses[0].write('b', () => responses[0].end('c'))
    let rest = ''
    for await (const chunk of chunks) rest += chunk
    assert.equal(rest, 'bc')
  })

  it('reads only so many objects whole at once, and serves the others without keeping them', async () => {
    const store = cachedStore({ open: () => ({ ...KEPT, size: MiB, read: () => nextTurn(Buffer.alloc(MiB)) }) })
    const contents = await openAll(store, 80)
    assert.equal(contents.filter(isStored).length, 64)
    assert.ok(isStored(await store.open('later')))
  })

  it('keeps no more objects whole while unread responses hold those that have left', async () => {
    const bytes = Buffer.alloc(MiB)
    const store = cachedStore({ open: () => ({ ...KEPT, size: MiB, read: () => bytes }) }, { cacheSize: 8 * MiB })
    const unread = []
    for (let key = 0; key < 40; key++) unread.push(await store.open(`${key}`))
    assert.ok(unread.filter(isStored).length <= 8)
    for (const content of unread) content.close()
    assert.ok(isStored(await store.open('later')))
  })

  it('runs only so many checks in the background', async (t) => {
    let [checks, isSilent] = [0, false]
    const stale = { cacheControl: 'max-age=0, stale-while-revalidate=600', size: 1, read: () => Buffer.from('a') }
    const store = cachedStore({ open: () => (isSilent ? new Promise(() => checks++) : stale) })
    t.after(() => store.close())
    await openAll(store, 200)
    isSilent = true
    await openAll(store, 200)
    assert.equal(checks, 128)
  })
})

it('makes a private answer for each request, and side by side once it knows', async (t) => {
  const user = new AsyncLocalStorage()
  let arrived = 0
  let opened = 0
  let together = 1
  async function open() {
    const name = user.getStore()
    opened++
    await until(() => arrived === names.length && opened >= together)
    return bufferContent(Buffer.from(name), { cacheControl: 'private', etag: `"${name}"` })
  }
  const { ask } = await start(t, (app) => {
    app.addHook('onRequest', (request, _, done) => {
      arrived++
      user.run(request.headers['x-user'], done)
    })
    app.register(serveContent, { store: cachedStore({ open }) })
  })
  const names = ['ann', 'bo', 'cy']
  const askAll = () => Promise.all(names.map(async (name) => (await ask('/a', { 'x-user': name })).text))
  assert.deepEqual(await askAll(), names)
  arrived = 0
  opened = 0
  together = names.length
  assert.deepEqual(await askAll(), names)
})

describe('outages', () => {
  for (const [status, code, isOutage] of [
    [403, 'InvalidAccessKeyId', true],
    [400, 'ExpiredToken', true],
    [403, 'RequestTimeTooSkewed', true],
    [403, 'AccessDenied', false],
    [400, 'KMS.DisabledException', false],
  ]) {
    it(`${isOutage ? 'include' : 'do not include'} ${code}`, async (t) => {
      const origin = await startOrigin(t, (q, r, count) => (count === 1 ? answer(q, r, TEN) : s3Error(r, status, code)))
      const bucket = s3Store({ bucket: 'b', endpoint: origin.url, retries: 0 })
      const { ask } = await serve(t, { store: cachedStore(bucket, { staleIfError: 60_000 }) })
      await ask('/a')
      for (const response of [await ask('/a'), await ask('/a')]) {
        assert.equal(response.status, isOutage ? 200 : 502)
        assert.match(response.headers['cache-status'], isOutage ? /stale-if-error/ : /fwd=/)
      }
    })
  }

  it('of one key leave the others fresh', async (t) => {
    const handler = (q, r, count) =>
      q.url === '/bad' ? r.writeHead(500).end() : answer(q, r, `v${count}`, { etag: `"${count}"` })
    const { ask } = await gateway(t, handler, { staleIfError: 60_000 })
    await ask('/good')
    assert.match((await ask('/bad')).headers['cache-status'], /fwd-status=500/)
    assert.equal((await ask('/good')).text, 'v3')
  })

  it('spare a request whose alternatives cannot be looked for', async (t) => {
    let isDown = false
    const handler = (q, r) =>
      isDown || q.url !== '/a.html' ? r.writeHead(isDown ? 500 : 404).end() : answer(q, r, TEN)
    const plugin = { preCompressed: true, extensions: ['html'] }
    const { ask } = await gateway(t, handler, { staleIfError: 60_000, plugin })
    assertWhole(await ask('/a', { 'accept-encoding': 'br' }), TEN)
    isDown = true
    assertWhole(await ask('/a', { 'accept-encoding': 'br' }), TEN)
    assert.equal((await ask('/unknown')).status, 502)
  })
})

for (const onDisk of [false, true]) {
  const where = () => (onDisk ? { dir: tempDir() } : {})
  describe(`a cache ${onDisk ? 'on disk' : 'in memory'}`, () => {
    it('purges by prefix and by list, and counts what went', async (t) => {
      const { ask, store } = await gateway(t, (q, r) => answer(q, r, TEN, FRESH), where())
      const keys = ['a/1', 'a/2', 'a/b/3', 'ab', 'c', 'd']
      for (const key of keys) await ask(`/${key}`)
      assert.equal(await store.purge({ prefix: 'a/' }), 3)
      assert.equal(await store.purge(['c', 'absent']), 1)
      const kept = []
      for (const key of keys) if (isHit(await ask(`/${key}`))) kept.push(key)
      assert.deepEqual(kept, ['ab', 'd'])
    })

    it('lets a cached download outlive a purge', async (t) => {
      const film = noise(24 * MiB)
      const handler = (q, r, count) => (count === 1 ? answer(q, r, film, FRESH) : r.writeHead(404).end())
      const options = { ...where(), cacheSize: (onDisk ? 1 : 64) * MiB, origin: { parallel: 1 } }
      const { ask, store, port } = await gateway(t, handler, options)
      await ask('/a')
      if (onDisk) await until(() => store.usage().disk >= film.length)
      const [response] = await once(http.get({ host: '127.0.0.1', port, path: '/a' }), 'response')
      t.after(() => response.destroy())
      assert.equal(await store.purge('a'), 1)
      assert.ok(Buffer.concat(await response.toArray()).equals(film))
      assert.equal((await ask('/a')).status, 404)
    })
  })
}

it('passes by a disk that hangs, and uses it again afterwards', async (t) => {
  const film = noise(2 * MiB)
  const options = { dir: tempDir(), cacheSize: 256 * KiB, inlineReads: false }
  const { ask, store, origin } = await gateway(t, (q, r) => answer(q, r, film, FRESH), options)
  await ask('/a')
  await until(() => store.usage().disk >= film.length)
  const hanging = t.mock.method(fs, 'read', () => {})
  assertWhole(await ask('/a'), film)
  assert.ok(origin.requests.length > 1)
  hanging.mock.restore()
  for (const call of hanging.mock.calls) fs.read(...call.arguments)
  await until(async () => isHit(await ask('/a')))
})

describe('a full memory', () => {
  const [small, large] = [noise(64 * KiB), noise(16 * MiB)]
  const handler = (q, r) => answer(q, r, q.url.startsWith('/large') ? large : small, FRESH)
  const hot = Array.from({ length: 40 }, (_, index) => `/${index}`)

  it('keeps what is in demand while a large download passes', async (t) => {
    const { ask, store } = await gateway(t, handler, { cacheSize: 4 * MiB })
    for (const path of [...hot, ...hot]) await ask(path)
    assertWhole(await ask('/large'), large)
    for (const path of hot) assert.ok(isHit(await ask(path)), path)
    assert.ok(store.usage().memory <= 4 * MiB)
  })

  it('takes in what comes into demand later', async (t) => {
    const { ask } = await gateway(t, handler, { cacheSize: 4 * MiB })
    for (let index = 0; index < 200; index++) await ask(`/earlier-${index >> 1}`)
    for (const path of [...hot, ...hot, ...hot]) await ask(path)
    for (const path of hot) assert.ok(isHit(await ask(path)), path)
  })
})

describe('what leaves the memory can be collected', () => {
  v8.setFlagsFromString('--expose-gc')
  const collectGarbage = vm.runInNewContext('gc')
  const BLOCK = 64 * KiB

  // How 1,000 blocks come in, given the function that makes an entry.
  for (const [title, entryFor] of Object.entries({
    'one long download': (add, index, last) => [last ?? add('film', 1000 * BLOCK), index],
    'versions that replace each other': (add) => [add('page', BLOCK), 0],
    'many objects': (add, index) => [add(`${index}`, BLOCK), 0],
  })) {
    it(title, async () => {
      const [memory, table, blocks] = [new MemoryCache(32 * BLOCK), new Map(), []]
      const add = (id, size) => {
        memory.add(new Entry(table, id, { size }, {}))
        return table.get(id)
      }
      for (let count = 0, entry, index; count < 1000; count++) {
        ;[entry, index] = entryFor(add, count, entry)
        const bytes = Buffer.alloc(BLOCK)
        blocks.push(new WeakRef(bytes))
        memory.addBlock(entry, index, bytes)
      }
      await nextTurn()
      collectGarbage()
      const alive = blocks.filter((block) => block.deref()).length
      assert.ok(alive > 0 && alive * BLOCK <= memory.size, `${alive} blocks are alive`)
    })
  }
})
