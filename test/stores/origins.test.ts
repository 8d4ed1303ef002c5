// Origins as people have them: distant, replicated, throttling, or loose with HTTP.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import { describe, it } from 'node:test'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { cachedStore, httpStore, s3Store } from '../../src/index.ts'
import { KiB, MiB, noise, send, serve, spy, TEN } from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'
import { answer, s3Error, startOrigin } from '../support/origin.ts'
import { until } from '../support/processes.ts'

const FILM = noise(32 * MiB)
const FRESH = { 'cache-control': 'max-age=60', 'content-type': 'video/mp4' }
const rangeOf = (...spans) => ({ range: `bytes=${spans.map((span) => span.join('-'))}` })

async function gateway(t, handler, options, wrap = (store) => store) {
  const origin = await startOrigin(t, handler)
  return { origin, ...(await serve(t, { store: wrap(httpStore(origin.url, options)) })) }
}

/**
 * For `answer`: pauses before each mebibyte, as a connection with a limit does.
 * One early pause is long, so that the origin is the slower side even on a busy machine.
 */
const slowly = (response) => async (body) => {
  for (let at = 0; at < body.length && !response.destroyed; at += MiB) {
    await sleep(at === 2 * MiB && body.length === FILM.length ? 800 : 25)
    await new Promise((resolve) => response.write(body.subarray(at, at + MiB), resolve))
  }
  response.end()
}

describe('a long read from a slow origin', () => {
  const slow = (headers) => (q, r) => answer(q, r, FILM, { ...FRESH, ...headers }, slowly(r))

  for (const [name, wrap] of Object.entries({ 'without a cache': undefined, 'with one': cachedStore })) {
    it(`takes parts of one version side by side, ${name}`, async (t) => {
      let most = 0
      const handler = (q, r) => {
        most = Math.max(most, origin.busy)
        slow()(q, r)
      }
      const { ask, origin } = await gateway(t, handler, { parallel: 3 }, wrap)
      assertWhole(await ask('/a'), FILM)
      // The origin may hear of a new part before it hears that an old one was closed.
      assert.ok(most > 1 && most <= 4, `${most} at once`)
      for (const { headers } of origin.requests.slice(1)) assert.equal(headers['if-match'], '"v1"')
    })
  }

  for (const [name, headers, options] of [
    ['a weak validator', { etag: 'W/"1"' }],
    ['parallel: 1', {}, { parallel: 1 }],
    ['no connection to spare', {}, { connections: 2 }],
  ]) {
    it(`stays on one connection with ${name}`, async (t) => {
      const { ask, origin } = await gateway(t, slow(headers), options)
      assertWhole(await ask('/a'), FILM)
      assert.equal(origin.requests.length, 1)
    })
  }

  it('goes back to one connection when the extra ones get 429', async (t) => {
    const { ask, origin } = await gateway(t, (q, r) => (origin.busy > 1 ? r.writeHead(429).end() : slow()(q, r)))
    assertWhole(await ask('/a'), FILM)
    const asked = origin.requests.length
    assertWhole(await ask('/b'), FILM)
    assert.ok(asked > 1)
    assert.equal(origin.requests.length, asked + 1)
  })

  it('never completes with a part of another version', async (t) => {
    const next = noise(FILM.length, 1)
    const { ask } = await gateway(t, (q, r, count) =>
      count === 1 ? slow()(q, r) : answer({ headers: { range: q.headers.range } }, r, next, { etag: '"v2"' }),
    )
    assertWhole(await ask('/a'), FILM)
  })

  it('ends all its parts when the client leaves', async (t) => {
    const { port, origin } = await gateway(t, slow())
    const [response] = await once(http.get({ host: '127.0.0.1', port, path: '/a' }), 'response')
    response.on('error', () => {}).resume()
    await until(() => origin.busy > 1)
    response.destroy()
    await until(() => origin.busy === 0)
    assert.ok(origin.requests.length < FILM.length / (4 * MiB))
  })
})

describe('parts of one response that lie far apart', () => {
  const FAR = Array.from({ length: 24 }, (_, index) => ((index * 7) % 24) + 1).map((at) => [at * MiB, at * MiB + 99])

  for (const [name, wrap] of Object.entries({ 'without a cache': undefined, 'with one': cachedStore })) {
    for (const [options, atOnce] of [
      [{ parallel: 12 }, 12],
      [{ connections: 2 }, 1],
    ]) {
      it(`are fetched ${atOnce} at once under ${JSON.stringify(options)}, ${name}`, async (t) => {
        const { mock } = t.mock.method(process, 'emitWarning')
        let [waiting, most] = [0, 0]
        const handler = async (q, r, count) => {
          most = Math.max(most, ++waiting)
          if (count > 1) await until(() => most >= atOnce)
          // The origin is slow, so that a request beyond the limit would overlap with the others.
          await sleep(1)
          waiting--
          answer(q, r, FILM, FRESH)
        }
        const { ask, origin } = await gateway(t, handler, options, wrap)
        assertSpans(await ask('/a', rangeOf(...FAR)), FILM, ...FAR)
        assert.deepEqual([most, origin.requests.length, mock.callCount()], [atOnce, 1 + FAR.length, 0])
      })
    }

    it(`are fetched in turn from an origin that refuses a second request, ${name}`, async (t) => {
      let [isBusy, refused] = [false, 0]
      const handler = async (q, r, count) => {
        if (isBusy) return r.writeHead(503).end(String(refused++))
        isBusy = true
        if (count === 2) await until(() => refused > 0)
        isBusy = false
        answer(q, r, FILM, FRESH)
      }
      const { ask } = await gateway(t, handler, { retries: 0, parallel: 2 }, wrap)
      assertSpans(await ask('/a', rangeOf(...FAR)), FILM, ...FAR)
      assert.ok(refused > 0)
    })

    it(`are all of one version, ${name}`, async (t) => {
      const next = noise(FILM.length, 1)
      const handler = (q, r, count) =>
        count < 12 ? answer(q, r, FILM, FRESH) : answer(q, r, next, { ...FRESH, etag: '"v2"' })
      const { ask } = await gateway(t, handler, {}, wrap)
      assertSpans(await ask('/a', rangeOf(...FAR)), next, ...FAR)
    })
  }

  for (const [parallel, atOnce] of [
    [undefined, 1],
    [() => 0, 1],
    [() => 3, 3],
  ]) {
    it(`are read ${atOnce} at once from a source whose parallel is ${parallel}`, async (t) => {
      let [busy, most] = [0, 0]
      const read = async (offset, length) => {
        most = Math.max(most, ++busy)
        await nextTurn()
        busy--
        return FILM.subarray(offset, offset + length)
      }
      const { ask } = await send(t, { size: FILM.length, type: 'video/mp4', read: Object.assign(read, { parallel }) })
      assertSpans(await ask('/', rangeOf(...FAR)), FILM, ...FAR)
      assert.equal(most, atOnce)
    })
  }
})

describe('short reads', () => {
  const quick = (q, r) => answer(q, r, FILM, FRESH)

  it('in turn are read ahead', async (t) => {
    const { ask, origin } = await gateway(t, quick, {}, cachedStore)
    for (let at = 0; at < 16 * MiB; at += 256 * KiB) {
      assertSpans(await ask('/a', rangeOf([at, at + 256 * KiB - 1])), FILM, [at, at + 256 * KiB - 1])
    }
    assert.ok(origin.requests.length <= 12, `${origin.requests.length} requests`)
  })

  it('leave gaps that one request then fills', async (t) => {
    const { ask, origin } = await gateway(t, quick, {}, cachedStore)
    for (let index = 31; index >= 0; index--) await ask('/a', rangeOf([index * 128 * KiB, index * 128 * KiB + 9]))
    origin.requests.length = 0
    assertSpans(await ask('/a', rangeOf([0, 4 * MiB - 1])), FILM, [0, 4 * MiB - 1])
    assert.equal(origin.requests.length, 1)
  })

  for (const [order, step] of Object.entries({ ascending: 1, descending: 99, scattered: 37 })) {
    it(`share a read of any source where they are ${order} parts of one response`, async (t) => {
      const spans = Array.from({ length: 100 }, (_, index) => Array(2).fill(((index * step) % 100) * 10_000))
      const source = spy(FILM, { type: 'video/mp4' })
      const { ask } = await send(t, source)
      assertSpans(await ask('/', rangeOf(...spans, [2e7, 2e7 + 9])), FILM, ...spans, [2e7, 2e7 + 9])
      assert.deepEqual(source.reads, [
        [0, 990_001],
        [2e7, 10],
      ])
    })
  }
})

describe('an origin', () => {
  it('may have replicas with their own tags', async (t) => {
    const { ask } = await gateway(t, (q, r, count) => answer(q, r, FILM, { ...FRESH, etag: `"${count % 2}"` }))
    const spans = [
      [0, 9],
      [1e7, 1e7 + 9],
      [2e7, 2e7 + 9],
    ]
    assertSpans(await ask('/a', rangeOf(...spans)), FILM, ...spans)
  })

  it('may be loose with its headers', async (t) => {
    const location = Buffer.from('/é').toString('latin1')
    const { ask } = await gateway(t, (q, r) =>
      q.url === '/%C3%A9'
        ? answer(q, r, TEN, { etag: 'w/"1"  ', 'content-encoding': 'UTF-8' })
        : r.writeHead(302, { location }).end(),
    )
    const response = await ask('/a')
    assertWhole(response, TEN)
    assert.deepEqual([response.headers.etag, response.headers['content-encoding']], ['W/"1"', undefined])
  })

  it('gets no more than `connections`, even if it closes each', async (t) => {
    let most = 0
    async function handler(q, r) {
      most = Math.max(most, origin.busy)
      // The origin is slow, so that a second connection would overlap with this one.
      await sleep(10)
      answer(q, r, TEN, { connection: 'close' })
    }
    const { ask, origin } = await gateway(t, handler, { connections: 1 })
    async function client() {
      for (const path of ['/a', '/b', '/c']) assertWhole(await ask(path), TEN)
    }
    await Promise.all([client(), client(), client(), client()])
    assert.equal(most, 1)
  })

  it('that resets a body without a length cuts the response', async (t) => {
    let socket
    const { port } = await gateway(t, (q) => {
      socket = q.socket
      socket.write(Buffer.concat([Buffer.from('HTTP/1.1 200 OK\r\nConnection: close\r\n\r\n'), noise(100 * KiB)]))
    })
    const [response] = await once(http.get({ host: '127.0.0.1', port, path: '/a' }), 'response')
    t.after(() => response.destroy())
    socket.resetAndDestroy()
    await assert.rejects(response.toArray(), /aborted/)
  })

  it('gets the query with forwardQuery, under which the cache then keeps the answer', async (t) => {
    const { ask, origin } = await gateway(t, (q, r) => answer(q, r, q.url, FRESH), { forwardQuery: true }, cachedStore)
    for (const path of ['/a?v=1', '/a?v=2', '/a', '/a?v=1']) assert.equal((await ask(path)).text, path)
    assert.equal(origin.requests.length, 3)
  })

  it('is asked for its own folder pages with folderPages', async (t) => {
    const { ask } = await gateway(t, (q, r) => answer(q, r, q.url), { folderPages: true }, cachedStore)
    for (const path of ['/', '/docs/']) assert.equal((await ask(path)).text, path)
  })

  it('is sent no hop-by-hop header of the user', () => {
    assert.throws(() => httpStore('http://127.0.0.1', { headers: { Connection: 'close' } }), /hop-by-hop/)
  })
})

describe('a bucket', () => {
  for (const [status, code, expected] of [
    [400, 'RequestTimeout', 200],
    [400, 'KMS.ThrottlingException', 200],
    [400, 'KeyTooLongError', 404],
    [400, 'InvalidArgument', 502],
  ]) {
    it(`that first answers ${code} gives a ${expected}`, async (t) => {
      const origin = await startOrigin(t, (q, r, count) => (count === 1 ? s3Error(r, status, code) : answer(q, r, TEN)))
      const { ask } = await serve(t, { store: s3Store({ bucket: 'b', endpoint: origin.url }) })
      assert.equal((await ask('/a')).status, expected)
    })
  }

  it('fails a listing that is truncated without a token', async (t) => {
    const page = '<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>'
    const origin = await startOrigin(t, (_, r) => r.end(page))
    const { ask } = await serve(t, { store: s3Store({ bucket: 'b', endpoint: origin.url }), index: false, list: true })
    assert.equal((await ask('/')).status, 502)
  })

  it('is refused by name if it is a directory bucket', () => {
    assert.throws(() => s3Store({ bucket: 'b--use1-az4--x-s3' }), /directory bucket/)
  })
})
