import assert from 'node:assert/strict'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { cachedStore, httpStore } from '../../src/index.ts'
import { KiB, MiB, noise, serve, spy, TEN } from '../support/app.ts'
import { assertSpans, assertWhole, rawRequest } from '../support/client.ts'
import { answer, ignoring, startOrigin } from '../support/origin.ts'
import { until } from '../support/processes.ts'

const VIDEO = noise(8 * MiB)
const FRESH = { 'cache-control': 'max-age=60', 'content-type': 'video/mp4' }

/** `arrived` counts the requests that have reached the cache. */
async function gateway(t, handler, options) {
  const origin = await startOrigin(t, handler)
  const served = await serve(t, { store: cachedStore(httpStore(origin.url), options) })
  const arrived = () => served.logs.filter(({ msg }) => msg === 'incoming request').length
  return { origin, arrived, ...served }
}

function clock(t) {
  let now = Date.now()
  t.mock.method(Date, 'now', () => now)
  return (seconds) => {
    now += seconds * 1000
  }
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
  let release
  const { ask, origin, port, arrived } = await gateway(t, (q, r) => {
    release = () => answer(q, r, VIDEO, FRESH)
  })
  const leader = rawRequest(port, '/a')
  await until(() => release !== undefined)
  const stalled = rawRequest(port, '/a')
  const others = Array.from({ length: 8 }, () => ask('/a'))
  await until(() => arrived() === 10)
  leader.destroy()
  await sleep(30)
  release()
  for (const response of await Promise.all(others)) assertWhole(response, VIDEO)
  assert.equal(origin.requests.length, 1)
  stalled.destroy()
})

it('shares neither a private object nor, afterwards, a failure', async (t) => {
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
