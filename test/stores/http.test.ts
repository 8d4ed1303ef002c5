import assert from 'node:assert/strict'
import diagnostics from 'node:diagnostics_channel'
import { once } from 'node:events'
import { describe, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { Agent } from 'undici'
import { cachedStore, httpStore } from '../../src/index.ts'
import { KiB, MiB, noise, PNG, send, serve, TEN } from '../support/app.ts'
import { assertSpans, assertWhole, rawRequest } from '../support/client.ts'
import { answer, cutting, ignoring, startOrigin } from '../support/origin.ts'
import { freePort, until } from '../support/processes.ts'
import { gather } from '../support/store-contract.ts'
import { zip } from '../support/zip.ts'

const FILE = Buffer.concat([PNG, noise(2 * MiB)])
const OTHER = Buffer.concat([PNG, noise(2 * MiB, 1)])
const TYPED = { 'content-type': 'video/x-stored' }
const FAR = { range: 'bytes=2000000-2000099' }
const dated = (day) => ({ etag: undefined, 'last-modified': new Date(2025, 0, day).toUTCString() })
const causes = (logs) => logs.map(({ err }) => err?.message ?? '').join('\n')

// A cache must be invisible in all of this.
for (const [name, wrap] of Object.entries({ httpStore: (store) => store, 'cachedStore(httpStore)': cachedStore })) {
  async function gateway(t, handler, options) {
    const origin = await startOrigin(t, handler)
    return { origin, ...(await serve(t, { store: wrap(httpStore(`${origin.url}/base`, options)) })) }
  }

  describe(name, () => {
    it('passes on what describes the object, and nothing else in either direction', async (t) => {
      const carried = {
        'content-type': 'text/csv; charset=latin1',
        etag: '"abc"',
        'last-modified': dated(1)['last-modified'],
      }
      const extra = {
        'cache-control': 'max-age=9',
        'content-disposition': "attachment; size=3; filename*=UTF-8''%C3%A9.csv",
        'set-cookie': 'a=1',
        'x-amz-request-id': '1',
      }
      const { ask, origin } = await gateway(t, (q, r) => answer(q, r, TEN, { ...carried, ...extra }), {
        headers: { 'X-Key': 'k' },
      })
      const { headers } = await ask('/a?b=c', { cookie: 'c=1', authorization: 'Basic x', 'x-other': '1' })
      for (const [field, value] of Object.entries(carried)) assert.equal(headers[field], value)
      assert.equal(headers['cache-control'], 'private, max-age=9')
      assert.equal(headers['content-disposition'], `attachment; filename=e.csv; filename*=UTF-8''%C3%A9.csv`)
      assert.deepEqual([headers['set-cookie'], headers['x-amz-request-id']], [undefined, undefined])
      const [{ url, headers: sent }] = origin.requests
      assert.deepEqual(
        [url, Object.keys(sent).sort()],
        ['/base/a', ['accept-encoding', 'connection', 'host', 'range', 'user-agent', 'x-key']],
      )
    })

    it('needs one ranged GET for a plain GET, a HEAD, or a range of a typed object', async (t) => {
      const { ask, origin } = await gateway(t, (q, r) => answer(q, r, FILE, q.url.endsWith('typed') ? TYPED : {}))
      assertWhole(await ask('/plain'), FILE)
      assert.equal((await ask('/head', {}, 'HEAD')).type, 'image/png')
      assertSpans(await ask('/typed', FAR), FILE, [2e6, 2e6 + 99])
      assertSpans(await ask('/typed', { range: 'bytes=-5' }), FILE, [FILE.length - 5, FILE.length - 1])
      assertSpans(await ask('/typed', { range: 'bytes=70000-900000' }), FILE, [70_000, 900_000])
      assert.deepEqual(
        origin.requests.map(({ method, headers }) => `${method} ${'range' in headers}`),
        Array(5).fill('GET true'),
      )
      assert.ok(origin.connections < 5)
    })

    const QUIRKS = {
      'ignores Range': (q, r) => answer(ignoring(q, 'range'), r, FILE),
      'ignores Range and has no validator': (q, r) => answer(ignoring(q, 'range'), r, FILE, { etag: undefined }),
      'has no validator': (q, r) => answer(q, r, FILE, { etag: undefined }),
      'has a weak tag': (q, r) => answer(q, r, FILE, { etag: 'W/"1"' }),
      'has a weak tag and an old date': (q, r) => answer(q, r, FILE, { ...dated(1), etag: 'W/"1"' }),
      'has a tag without quotes': (q, r) => answer(q, r, FILE, { etag: 'abc' }),
      'has only a date': (q, r) => answer(q, r, FILE, dated(1)),
      'sends at most 300 kB': ({ headers }, r) => {
        const first = Number(/\d+/.exec(headers.range)?.[0] ?? 0)
        answer({ headers: { range: `bytes=${first}-${first + 299_999}` } }, r, FILE)
      },
      'always sends the same range': (q, r) =>
        answer({ headers: { range: q.headers.range && 'bytes=0-999' } }, r, FILE),
      'closes each connection': (q, r) => answer(q, r, FILE, { connection: 'close' }),
    }
    for (const [quirk, handler] of Object.entries(QUIRKS)) {
      it(`gets the right bytes from an origin that ${quirk}`, async (t) => {
        const { ask, origin } = await gateway(t, handler)
        const far = await ask('/a', FAR)
        assertSpans(far, FILE, [2e6, 2e6 + 99])
        assert.equal(far.type, 'image/png')
        assertSpans(
          await ask('/a', { range: 'bytes=0-9,5000-5009,1000000-1000009' }),
          FILE,
          [0, 9],
          [5000, 5009],
          [1e6, 1e6 + 9],
        )
        const backwards = await ask('/a', { range: 'bytes=1000000-1000009,5000-5009' })
        if (/no validator|weak tag$/.test(quirk)) assertWhole(backwards, FILE)
        else assertSpans(backwards, FILE, [1e6, 1e6 + 9], [5000, 5009])
        assertWhole(await ask('/a'), FILE)
        await until(() => origin.busy === 0)
      })
    }

    it('streams from an origin that states no length or no total', async (t) => {
      const { ask } = await gateway(t, (q, r) => {
        if (q.url.endsWith('total') && q.headers.range)
          return r.writeHead(206, { 'content-range': 'bytes 0-0/*' }).end('x')
        r.write(FILE, () => r.end())
      })
      for (const key of ['/length', '/total']) {
        const response = await ask(key, FAR)
        assertWhole(response, FILE)
        assert.deepEqual([response.type, response.headers['accept-ranges']], ['image/png', 'none'])
      }
    })

    it('seeks to the end of a ZIP to tell its kind, and remembers it', async (t) => {
      const docx = zip({ big: noise(MiB), 'word/document.xml': '', '[Content_Types].xml': '' })
      const { ask, origin } = await gateway(t, (q, r) => answer(q, r, docx), { connections: 1 })
      const response = await ask('/a')
      assertWhole(response, docx)
      origin.requests.length = 0
      assert.match((await ask('/a', {}, 'HEAD')).type, /wordprocessingml/)
      assert.deepEqual([response.type.endsWith('.document'), origin.requests.length], [true, 1])
    })

    it('describes encoded bytes truly, and decodes them for a client that does not ask for them', async (t) => {
      const gzipped = gzipSync(FILE)
      const { ask } = await gateway(t, (q, r) => answer(q, r, gzipped, { 'content-encoding': 'aws-chunked,gzip' }))
      const encoded = await ask('/a.css', { 'accept-encoding': 'gzip' })
      assertWhole(encoded, gzipped)
      assert.deepEqual([encoded.type, encoded.headers['content-encoding']], ['text/css', 'gzip'])
      const decoded = await ask('/a.css', FAR)
      assertWhole(decoded, FILE)
      assert.deepEqual([decoded.headers['content-encoding'], decoded.headers.vary], [undefined, 'Accept-Encoding'])
    })

    for (const [validator, before, after] of [
      ['a strong tag', { etag: '"1"' }, { etag: '"2"' }],
      ['a weak tag with an old date', { ...dated(1), etag: 'W/"1"' }, { ...dated(1), etag: 'W/"2"' }],
      ['a date', dated(1), dated(2)],
    ]) {
      it(`resumes a cut transfer by ${validator}`, async (t) => {
        const { ask, origin } = await gateway(t, (q, r, count) =>
          answer(q, r, FILE, before, count < 3 ? cutting(r) : undefined),
        )
        assertWhole(await ask('/a'), FILE)
        assert.equal(origin.requests.length, 3)
      })

      it(`never mixes in a new version that ${validator} reveals, even where the origin ignores conditions`, async (t) => {
        const { ask } = await gateway(t, (q, r, count) =>
          count === 1
            ? answer(q, r, FILE, before, cutting(r))
            : answer(ignoring(q, 'if-match', 'if-unmodified-since'), r, OTHER, after),
        )
        const { complete, body } = await ask('/a')
        assert.ok(!complete && body.equals(FILE.subarray(0, body.length)))
        assertWhole(await ask('/a'), OTHER)
      })
    }

    it('does not resume without a strong validator', async (t) => {
      const now = new Date().toUTCString()
      for (const headers of [
        { etag: undefined },
        { etag: 'W/"1"' },
        { etag: 'W/"1"', 'last-modified': 'Sat, 26 Oct 1985 08:15:00 GMT' },
        { etag: undefined, date: now, 'last-modified': now },
      ]) {
        const { ask, origin } = await gateway(t, (q, r) => answer(q, r, FILE, headers, cutting(r)))
        assert.deepEqual([(await ask('/a')).complete, origin.requests.length], [false, 1])
      }
    })

    it('resumes as often as that brings bytes', async (t) => {
      const { ask, origin } = await gateway(t, (q, r, count) =>
        answer(q, r, FILE, {}, count < 12 ? cutting(r) : undefined),
      )
      assertWhole(await ask('/a'), FILE)
      assert.equal(origin.requests.length, 12)
    })

    it('starts again where the object changes before the first byte is out', async (t) => {
      const { ask } = await gateway(t, (q, r, count) =>
        count === 1 ? answer(q, r, FILE) : answer(q, r, OTHER, { etag: '"v2"' }),
      )
      assertSpans(await ask('/a', FAR), OTHER, [2e6, 2e6 + 99])
    })

    const FAILURES = [
      ['404', (_, r) => r.writeHead(404).end('secret'), 404],
      ['403', (_, r) => r.writeHead(403).end('<Code>AccessDenied</Code> secret'), 502, /403 AccessDenied/],
      ['500', (_, r) => r.writeHead(500, { 'cache-control': 'max-age=999' }).end('secret'), 502, /answered 500/],
      ['204', (_, r) => r.writeHead(204).end(), 502, /answered 204/],
      ['an unasked 304', (_, r) => r.writeHead(304).end(), 502, /answered 304/],
      ['a 206 without its range', (_, r) => r.writeHead(206).end('secret'), 502, /Content-Range undefined/],
      [
        'a range of another length',
        (_, r) => r.writeHead(206, { 'content-range': 'bytes 0-3/4', 'content-length': 6 }).end('secret'),
        502,
        /Content-Length 6/,
      ],
      [
        'more than its range',
        (_, r) => r.writeHead(206, { 'content-range': 'bytes 0-3/4' }).end('secret'),
        502,
        /sent more/,
      ],
      ['something that is not HTTP', (q) => q.socket.end('secret\r\n\r\n'), 502, /HTTP/],
      ['a redirect loop', (_, r) => r.writeHead(302, { location: '/loop?secret' }).end(), 502, /more than 5 times/],
      ['nothing', () => {}, 504, /no answer for 300 ms/],
      [
        'headers and then nothing',
        (_, r) => r.writeHead(200, { 'content-length': 9 }).flushHeaders(),
        504,
        /sent nothing for 200 ms/,
      ],
    ]
    for (const [answered, handler, status, logged] of FAILURES) {
      it(`gives ${status} where the origin answers ${answered}, and tells only the log why`, async (t) => {
        const timeouts =
          status === 504 ? { firstByteTimeout: logged.source.includes('300') ? 300 : 9000, idleTimeout: 200 } : {}
        const { ask, logs, origin } = await gateway(t, handler, timeouts)
        const response = await ask('/a')
        assert.equal(response.status, status)
        assert.doesNotMatch(response.text + JSON.stringify(response.headers), /secret|127\.0|base|max-age/)
        if (logged) assert.match(causes(logs), logged)
        await until(() => origin.busy === 0)
      })
    }

    it('passes on Retry-After with a 503', async (t) => {
      const { status, headers } = await (
        await gateway(t, (_, r) => r.writeHead(429, { 'retry-after': '7' }).end())
      ).ask('/a')
      assert.deepEqual([status, headers['retry-after']], [503, '7'])
    })

    it('can take a 403 for a missing key, but not one for a wrong signature', async (t) => {
      const { ask } = await gateway(t, (q, r) => r.writeHead(403).end(`<Code>${q.url.slice(6)}</Code>`), {
        forbiddenAsMissing: true,
      })
      assert.deepEqual([(await ask('/AccessDenied')).status, (await ask('/SignatureDoesNotMatch')).status], [404, 502])
    })

    it('follows redirects to other origins only where they are listed, and without credentials', async (t) => {
      const other = await startOrigin(t, (q, r) => answer(q, r, TEN))
      const redirect = (q, r) =>
        r.writeHead(307, { location: q.url === '/moved' ? `${other.url}/x?sig=1` : '../moved' }).end()
      const headers = { authorization: 'Bearer ours' }
      assert.equal((await (await gateway(t, redirect, { headers })).ask('/a')).status, 502)
      assert.equal(other.requests.length, 0)
      const { ask, origin } = await gateway(t, redirect, { headers, redirectOrigins: [other.url] })
      assertWhole(await ask('/a'), TEN)
      const seen = [...origin.requests, ...other.requests].map(({ url, headers }) => [url, headers.authorization])
      assert.deepEqual(seen, [
        ['/base/a', 'Bearer ours'],
        ['/moved', 'Bearer ours'],
        ['/x?sig=1', undefined],
      ])
    })

    it("takes the origin's redirect to a slash for a folder, and never passes on its listing", async (t) => {
      const { ask } = await gateway(t, (q, r) => {
        if (/(docs|bare)$/.test(q.url)) return r.writeHead(301, { location: `${q.url}/` }).end()
        return q.url === '/base/bare/index.html' ? r.writeHead(404).end() : answer(q, r, q.url)
      })
      const { status, headers } = await ask('/docs?a')
      assert.deepEqual([status, headers.location, (await ask('/bare')).status], [301, '/docs/?a', 404])
    })

    it('finds a precompressed copy on one connection', async (t) => {
      const origin = await startOrigin(t, (q, r) => answer(q, r, q.url.endsWith('.gz') ? OTHER : FILE))
      const { ask } = await serve(t, { store: wrap(httpStore(origin.url, { connections: 1 })), preCompressed: true })
      assertWhole(await ask('/a', { 'accept-encoding': 'gzip' }), OTHER)
    })

    it('keeps every key under the base path', async (t) => {
      const { ask, origin } = await gateway(t, (_, r) => r.writeHead(404).end())
      for (const target of [
        '/../x',
        '/a/%2e%2e/%2E./x',
        '/..%2Fx',
        '/..%5Cx',
        '/..;/x',
        '/./x',
        '//x',
        '/x%00',
        '/',
        '/a%3Fb%23c',
        '/%252e%252e/x',
      ])
        await ask(target)
      assert.deepEqual(
        origin.requests.map(({ url }) => url),
        ['/base/index.html', '/base/a%3Fb%23c', '/base/%252e%252e/x'],
      )
    })

    it('frees the connection on every exit, and holds the origin back for a slow client', async (t) => {
      let sent = 0
      const endless = (q, r) => {
        if (q.url.endsWith('silent')) return
        r.writeHead(200, { ...TYPED, etag: '"1"', 'content-length': 1024 * MiB })
        const pour = () => {
          do sent += FILE.length
          while (r.write(FILE))
        }
        r.on('drain', pour)
        pour()
      }
      const { ask, origin, port } = await gateway(t, endless, { connections: 1 })
      for (const [status, ...request] of [
        [200, {}, 'HEAD'],
        [304, { 'if-none-match': '"1"' }],
        [412, { 'if-match': '"2"' }],
        [416, { range: 'bytes=9999999999-' }],
      ]) {
        assert.equal((await ask('/a', ...request)).status, status)
        await until(() => origin.busy === 0)
      }
      sent = 0
      for (const key of ['/silent', '/a']) {
        const socket = rawRequest(port, key)
        // The client reads nothing for as long as the origin advances. No event says that it has stopped for good.
        await until(async () => origin.busy === 1 && sent === (await sleep(100).then(() => sent)))
        socket.destroy()
        await until(() => origin.busy === 0)
      }
      assert.ok(sent < 64 * MiB, `${sent} bytes were read ahead`)
    })

    it('does not count a slow client as an idle origin', async (t) => {
      const large = noise(24 * MiB)
      const { port } = await gateway(t, (q, r) => answer(q, r, large, { ...TYPED, connection: 'close' }), {
        idleTimeout: 400,
      })
      const socket = rawRequest(port, '/a')
      // The client stalls for longer than the idleTimeout, which the store measures in real time.
      await sleep(900)
      let received = 0
      for await (const chunk of socket) {
        received += chunk.length
        if (received > large.length) break
      }
      assert.ok(received > large.length)
    })
  })
}

it('serves a range through sendContent, where the store gets no hint', async (t) => {
  const origin = await startOrigin(t, (q, r) => answer(q, r, FILE))
  const store = httpStore(origin.url)
  t.after(() => store.close())
  assertSpans(await (await send(t, () => store.open('a'))).ask('/', FAR), FILE, [2e6, 2e6 + 99])
})

it("sends the base URL's query and user, and keeps both out of the log", async (t) => {
  const origin = await startOrigin(t, (_, r, count) => r.writeHead(count === 1 ? 302 : 500, { location: 'c' }).end())
  const { ask, logs } = await serve(t, { store: httpStore(`http://me:p%40ss@127.0.0.1:${origin.port}/b/?token=t0ken`) })
  await ask('/a')
  assert.deepEqual(
    [origin.requests[0].url, origin.requests[0].headers.authorization],
    ['/b/a?token=t0ken', `Basic ${btoa('me:p@ss')}`],
  )
  assert.equal(origin.requests[1].url, '/b/c?token=t0ken')
  assert.doesNotMatch(JSON.stringify(logs), /t0ken|p%40ss|p@ss/)
})

it('gives 502 where nothing listens', async (t) => {
  const { ask, logs } = await serve(t, { store: httpStore(`http://127.0.0.1:${await freePort()}`) })
  assert.equal((await ask('/a')).status, 502)
  assert.match(causes(logs), /ECONNREFUSED/)
})

it("uses the user's dispatcher, and leaves it open", async (t) => {
  const origin = await startOrigin(t, (q, r) => answer(q, r, noise(KiB)))
  const dispatcher = new Agent()
  t.after(() => dispatcher.destroy())
  const connected = once(dispatcher, 'connect')
  const { ask, app } = await serve(t, { store: httpStore(origin.url, { dispatcher }) })
  assertWhole(await ask('/a'), noise(KiB))
  await Promise.all([connected, app.close()])
  assert.equal(dispatcher.destroyed, false)
})

const READING = { signal: new AbortController().signal }

async function storeAt(t, handler, options) {
  const origin = await startOrigin(t, handler)
  const store = httpStore(origin.url, options)
  t.after(() => store.close())
  return { origin, store }
}

describe('retries', { concurrency: true }, () => {
  const failing = (status, headers) => (_, r) => r.writeHead(status, headers).end()

  for (const status of [429, 500, 502, 503, 504]) {
    it(`gets over a ${status}`, async (t) => {
      const { store } = await storeAt(t, (q, r, count) => (count === 1 ? failing(status)(q, r) : answer(q, r, TEN)))
      assert.equal((await store.open('a')).size, 10)
    })
  }

  for (const [title, status, headers, options, requests] of [
    ['twice by default', 500, {}, {}, 3],
    ['not where they are turned off', 500, {}, { retries: 0 }, 1],
    ['not a refusal', 403, {}, {}, 1],
    ['not where Retry-After asks for long', 503, { 'retry-after': '7' }, {}, 1],
    ['not past the first-byte timeout', 503, { 'retry-after': '2' }, { retries: 9, firstByteTimeout: 2000 }, 1],
  ]) {
    it(`are made ${title}`, async (t) => {
      const { store, origin } = await storeAt(t, failing(status, headers), options)
      await assert.rejects(store.open('a'), { originStatus: status })
      assert.equal(origin.requests.length, requests)
    })
  }

  it('get over dropped connections, and over a 500 on a resume', async (t) => {
    const steps = [
      (q) => q.socket.destroy(),
      (q) => q.socket.destroy(),
      (q, r) => answer(q, r, FILE, {}, cutting(r)),
      failing(500),
    ]
    const { store } = await storeAt(t, (q, r) => (steps.shift() ?? answer)(q, r, FILE))
    const content = await store.open('a')
    assert.ok(Buffer.concat(await gather(content.read(0, FILE.length, READING))).equals(FILE))
  })

  it('end where five resumes in a row bring nothing', async (t) => {
    const { store, origin } = await storeAt(t, (q, r) => answer(q, r, FILE, {}, () => r.write('', () => r.destroy())))
    await assert.rejects(gather((await store.open('a')).read(0, FILE.length, READING)), { statusCode: 502 })
    assert.equal(origin.requests.length, 6)
  })

  it('end when the store is closed', async (t) => {
    const { store, origin } = await storeAt(t, failing(503, { 'retry-after': '1' }))
    const refused = assert.rejects(store.open('a'), { statusCode: 502 })
    await until(() => origin.requests.length === 1 && origin.busy === 0)
    await store.close()
    await refused
    assert.equal(origin.requests.length, 1)
  })
})

describe('a stalled reader', { concurrency: true }, () => {
  /** Takes the only connection and stalls, has another object fetched, and then reads on. */
  async function stall(t, headers) {
    const handler = (q, r) => answer(q, r, q.url === '/small' ? TEN : FILE, headers)
    const { store } = await storeAt(t, handler, { connections: 1, firstByteTimeout: 3000 })
    const chunks = (await store.open('large')).read(0, FILE.length, READING)
    const taken = [(await chunks.next()).value, (await chunks.next()).value, (await chunks.next()).value]
    assert.equal((await store.open('small')).size, 10)
    return Buffer.concat([...taken, ...(await gather(chunks))])
  }

  it('gives its connection up, and resumes', async (t) => assert.ok((await stall(t, {})).equals(FILE)))

  it('is cut if it cannot resume', (t) =>
    assert.rejects(stall(t, { etag: undefined }), ({ cause }) => /had stalled/.test(cause.cause.message)))

  it('that cannot resume keeps a connection which nobody wants', async (t) => {
    const { store } = await storeAt(t, (q, r) => answer(q, r, FILE, { etag: undefined }), { firstByteTimeout: 2000 })
    const content = await store.open('a')
    // The reader stalls for long enough that the store would take its connection, if another request wanted it.
    await sleep(1300)
    assert.ok(Buffer.concat(await gather(content.read(0, FILE.length, READING))).equals(FILE))
  })
})

it('counts an old Date and the first of several Ages', async (t) => {
  const ago = (seconds) => new Date(Date.now() - seconds * 1000).toUTCString()
  let headers
  const origin = await startOrigin(t, (q, r) => answer(q, r, TEN, headers))
  const { ask } = await serve(t, { store: httpStore(origin.url) })
  for (const [sent, age] of [
    [{ age: ['300', '100'] }, 300],
    [{ age: '300, 100' }, 300],
    [{ age: '9'.repeat(30) }, 2 ** 31],
    [{ date: ago(500), age: '100' }, 500],
    [{ date: ago(500), age: '900' }, 900],
    [{ date: ago(500), age: '-1' }, 500],
    [{ date: ago(-500) }, undefined],
  ]) {
    headers = sent
    const stated = (await ask('/a')).headers.age
    assert.ok(
      age ? stated >= age - 5 && stated < age + 20 : stated === undefined,
      `${stated} for ${JSON.stringify(sent)}`,
    )
  }
})

it("takes a 304's Content-Type and Content-Disposition, and keeps what it leaves out", async (t) => {
  const answers = [
    { 'content-type': 'text/plain', 'content-disposition': 'inline; filename=a.txt' },
    { 'content-type': 'text/csv', 'content-disposition': 'attachment; filename=b.csv' },
    {},
  ]
  const origin = await startOrigin(t, (q, r, count) => answer(q, r, TEN, answers[count - 1]))
  const { ask } = await serve(t, { store: cachedStore(httpStore(origin.url)) })
  await ask('/a')
  for (const { type, headers } of [await ask('/a'), await ask('/a')]) {
    assert.equal(type, 'text/csv')
    assert.match(headers['content-disposition'], /^attachment; filename="?b.csv/)
  }
  assert.equal(origin.requests[2].headers['if-none-match'], '"v1"')
})

it('does not revalidate by a date of the same second', async (t) => {
  const now = new Date().toUTCString()
  const headers = { etag: undefined, date: now, 'last-modified': now }
  const origin = await startOrigin(t, (q, r, count) => answer(q, r, `v${count}`, headers))
  const store = httpStore(origin.url)
  t.after(() => store.close())
  const second = await store.open('a', { cached: await store.open('a') })
  assert.equal(`${await second.read(0, 2, READING)}`, 'v2')
  assert.equal(origin.requests[1].headers['if-modified-since'], undefined)
})

it('has an id that tells apart whatever may select other objects, and holds no secret', () => {
  const idOf = (url, headers) => httpStore(url, { headers }).id
  const ids = [
    ...['http://a.test/x', 'https://a.test/x', 'http://a.test/y'].map((url) => idOf(url)),
    ...['http://a.test/x?secret', 'http://me:secret@a.test/x'].map((url) => idOf(url)),
    idOf('http://a.test/x', { 'x-key': 'secret' }),
  ]
  assert.equal(new Set(ids).size, ids.length)
  assert.doesNotMatch(ids.join(), /secret|bWU6/)
  assert.equal(idOf('http://a.test/x/', { b: '2', A: '1' }), idOf('http://a.test/x', { a: '1', b: '2' }))
})

it('publishes each request once, and whether the origin failed it', async (t) => {
  const published = []
  const note = ({ status, bytes, failed, ms }) => published.push([status, bytes, failed, ms >= 0])
  diagnostics.subscribe('fastify-serve-content:origin', note)
  t.after(() => diagnostics.unsubscribe('fastify-serve-content:origin', note))
  const steps = [
    (q) => q.socket.destroy(),
    (_, r) => r.writeHead(500).end(),
    (q, r) => answer(q, r, TEN, {}, cutting(r)),
    (q, r) => answer(q, r, TEN),
    (q, r) => answer(q, r, FILE, {}, () => r.flushHeaders()),
  ]
  const { store } = await storeAt(t, (q, r) => steps.shift()(q, r))
  await (await store.open('a')).read(0, 10, READING)
  ;(await store.open('unread')).close()
  assert.deepEqual(published, [
    [0, 0, true, true],
    [500, 0, true, true],
    [206, 5, true, true],
    [206, 5, false, true],
    [206, 0, false, true],
  ])
})

it('gives up an open as soon as nobody wants it', async (t) => {
  let waiting = 0
  const origin = await startOrigin(t, (_, response) => {
    waiting++
    response.on('close', () => waiting--)
  })
  const store = httpStore(origin.url, { firstByteTimeout: 60_000 })
  const { port } = await serve(t, { store })
  const socket = rawRequest(port, '/silent')
  await until(() => waiting === 1)
  socket.destroy()
  await until(() => waiting === 0)

  const reason = new Error('too late')
  await assert.rejects(store.open('silent', { signal: AbortSignal.abort(reason) }), reason)
})
