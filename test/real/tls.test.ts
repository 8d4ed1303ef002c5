// TLS, HTTP/2 and reloads, which take real time.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http2 from 'node:http2'
import https from 'node:https'
import net from 'node:net'
import { describe, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import tls from 'node:tls'
import { MiB, noise, TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { isListening, jsonLines, run, runCommand, startCommand, until } from '../support/processes.ts'
import { certify, certifyForDays } from '../support/tls.ts'
import { ffmpeg, make } from './producers.ts'

const LARGE = noise(32 * MiB)
const root = tempDir({ 'ten.txt': TEN, large: LARGE })
const TLS = certify(tempDir())
const ANY = { host: '127.0.0.1', rejectUnauthorized: false }

function connect(t, port, options = {}) {
  const session = http2.connect(`https://127.0.0.1:${port}`, { ...ANY, ...options }).on('error', () => {})
  t.after(() => session.destroy())
  return session
}

/** Each gives a body of which nothing has been read. */
const PROTOCOLS = {
  'HTTP/1.1': async (_, port, path) => (await once(https.get({ ...ANY, port, path, agent: false }), 'response'))[0],
  async 'HTTP/2'(t, port, path) {
    const stream = connect(t, port).request({ ':path': path })
    await once(stream, 'response')
    return stream
  },
}

async function lengthOf(body) {
  let length = 0
  body
    .on('error', () => {})
    .on('data', (chunk) => {
      length += chunk.length
    })
  if (!body.destroyed) await new Promise((resolve) => body.on('close', resolve))
  return length
}

for (const [protocol, get] of Object.entries(PROTOCOLS)) {
  describe(`${protocol} over TLS`, () => {
    it('finishes a download after SIGTERM, and logs it', async (t) => {
      const server = await startCommand(t, [root, ...TLS, '--log', '--grace', '1h'])
      await lengthOf(await get(t, server.port, '/ten.txt'))
      const download = await get(t, server.port, '/large')
      server.child.kill('SIGTERM')
      await until(async () => !(await isListening(server.port)))
      // The client stays stalled for a while after the shutdown has begun.
      await sleep(300)
      assert.equal(await lengthOf(download), LARGE.length)
      assert.deepEqual(await server.exit, [0, null])
      const { bytes, complete, status, ttfbMs } = jsonLines(server.stdout)[1]
      assert.deepEqual([bytes >= LARGE.length, complete, status, ttfbMs > 0], [true, true, 200, true])
    })

    it('cuts one after the grace period', async (t) => {
      const server = await startCommand(t, [root, ...TLS, '--grace', '100ms'])
      const download = (await get(t, server.port, '/large')).on('error', () => {})
      server.child.kill('SIGTERM')
      assert.deepEqual(await server.exit, [0, null])
      assert.ok((await lengthOf(download)) < LARGE.length)
    })

    it('drops a client that stalls, and not one that waits for a slow origin', async (t) => {
      // The origin takes longer to answer than the idle timeout.
      const origin = await startOrigin(t, (q, r) => sleep(900).then(() => answer(q, r, LARGE)))
      const server = await startCommand(t, [origin.url, ...TLS, '--log', '--idle-timeout', '300ms'])
      const download = (await get(t, server.port, '/large')).on('error', () => {})
      const { status, complete, bytes, cache } = await until(() => jsonLines(server.stdout)[0])
      assert.deepEqual([status, complete, bytes > 0, typeof cache], [200, false, true, 'string'])
      assert.ok((await lengthOf(download)) < LARGE.length)
    })
  })
}

it('drops a client that sends no handshake, or no request', async (t) => {
  const { port } = await startCommand(t, [root, ...TLS, '--request-timeout', '300ms'])
  const sockets = [
    net.connect(port, ANY.host),
    ...['h2', 'http/1.1'].map((name) => tls.connect({ ...ANY, port, ALPNProtocols: [name] })),
  ]
  for (const socket of sockets) socket.on('error', () => {}).resume()
  await until(() => sockets.every(({ destroyed }) => destroyed))
})

it('answers on one HTTP/2 connection after hundreds of cancelled ranges', async (t) => {
  const session = connect(t, (await startCommand(t, [root, ...TLS])).port)
  for (let seek = 0; seek < 600; seek++) {
    const stream = session.request({ ':path': '/large', range: `bytes=${seek * 1000}-` })
    await once(stream, 'readable')
    stream.close(http2.constants.NGHTTP2_CANCEL)
    stream.destroy()
  }
  assert.equal(await lengthOf(session.request({ ':path': '/ten.txt' })), 10)
})

it('resets an unread stream beside busy ones, and keeps one that is read slowly', async (t) => {
  // The plugin's route sends one buffer, which the client needs several timeouts to read.
  const plugin = tempDir({
    'p.mjs': "export default async (app) => app.get('/one', async () => Buffer.alloc(2 ** 21))",
  })
  const server = await startCommand(t, [root, ...TLS, '--log', '--idle-timeout', '1s', '--plugin', `${plugin}/p.mjs`])
  const session = connect(t, server.port)
  session.request({ ':path': '/large' }).on('error', () => {})
  let length = 0
  for await (const chunk of session.request({ ':path': '/one' })) {
    length += chunk.length
    // The client is slow, and reads 500 bytes in a millisecond.
    await sleep(chunk.length / 500)
  }
  assert.equal(length, 2 * MiB)
  await until(() => jsonLines(server.stdout).length === 2)
  const lines = jsonLines(server.stdout).map(({ url, complete }) => `${url} ${complete}`)
  assert.deepEqual(lines, ['/large false', '/one true'])
})

it('logs and counts every request that is reset with NO_ERROR as its answer ends', async (t) => {
  const server = await startCommand(t, [root, ...TLS, '--log', '--metrics-port', '0'])
  // Without a window, the last write of every answer is still pending at the reset.
  const session = connect(t, server.port, { settings: { initialWindowSize: 0 } })
  await once(session, 'localSettings')
  for (const path of ['/ten.txt', '/absent', '/large']) {
    const stream = session.request({ ':path': path })
    await once(stream, 'response')
    stream.destroy()
  }
  await until(() => jsonLines(server.stdout).length === 3)
  const { text } = await ask(Number(/(\d+)\/metrics/.exec(server.stdout)[1]), '/metrics')
  assert.match(text, /^serve_content_incomplete_responses_total 3$/m)
})

it('takes 60 KB of headers over TLS, and refuses 70 KB', async (t) => {
  const { port } = await startCommand(t, [root, ...TLS])
  const headersOf = (count) =>
    Object.fromEntries(Array.from({ length: count }, (_, at) => [`x-${at}`, 'a'.repeat(10_000)]))
  const overHttp1 = async (count) => {
    const request = https.get({ ...ANY, port, path: '/ten.txt', headers: headersOf(count), agent: false })
    return (
      await once(
        request.on('error', () => {}),
        'response',
      )
    )[0].resume().statusCode
  }
  assert.deepEqual([await overHttp1(6), await overHttp1(7)], [200, 431])

  const session = connect(t, port, { maxSendHeaderBlockLength: MiB })
  const overHttp2 = (count) =>
    once(session.request({ ':path': '/ten.txt', ...headersOf(count) }).resume(), 'response').then(
      ([headers]) => headers[':status'],
      () => 'reset',
    )
  // The first request leaves before the client has seen the server's settings.
  assert.deepEqual(
    [await overHttp2(7), await overHttp2(6), await overHttp2(7), await overHttp2(0)],
    [431, 200, 'reset', 200],
  )
})

it('serves curl, nghttp and h2load over HTTP/2, and logs their requests as complete', async (t) => {
  const server = await startCommand(t, [root, ...TLS, '--log'])
  const base = `https://127.0.0.1:${server.port}`
  const bytesOf = async (...line) =>
    (await run(line[0], line.slice(1), { encoding: 'buffer', maxBuffer: 64 * MiB })).stdout
  assert.ok(LARGE.equals(await bytesOf('curl', '-sk', '--http2', `${base}/large`)))
  assert.ok(LARGE.equals(await bytesOf('nghttp', '-w', '14', `${base}/large`)))
  assert.match(String(await bytesOf('curl', '-skI', '--http2', `${base}/large`)), /^HTTP\/2 200/)
  assert.match(String(await bytesOf('h2load', '-n', '500', '-c', '2', '-m', '50', `${base}/ten.txt`)), /500 succeeded/)
  await until(() => jsonLines(server.stdout).length === 503)
  assert.deepEqual(
    jsonLines(server.stdout).filter(({ complete }) => !complete),
    [],
  )
})

it('--check finds a key that does not fit its certificate', async () => {
  const { code, stderr } = await runCommand([root, '--check', ...TLS.slice(0, 2), ...certify(tempDir()).slice(2)])
  assert.deepEqual([code, /does not fit the certificate/.test(stderr)], [2, true])
})

for (const [days, message] of [
  [[-9, -1], /the certificate .* expired on/],
  [[1, 90], /the certificate .* is not valid before/],
]) {
  it(`a certificate for the days ${days} fails --check and a reload, and is an error in the log of a start`, async (t) => {
    const dir = tempDir()
    const reload = async (server, outcome) => {
      server.child.kill('SIGHUP')
      return until(() => jsonLines(server.stderr).find(({ msg }) => msg.startsWith(outcome)))
    }
    const running = await startCommand(t, [root, ...certify(dir, 'valid')])
    const flags = certifyForDays(dir, 'invalid', ...days)
    assert.match((await reload(running, 'the old settings stay')).msg, message)
    const { socket } = await PROTOCOLS['HTTP/1.1'](t, running.port, '/large')
    assert.equal(socket.on('error', () => {}).getPeerCertificate().subject.CN, 'valid')
    socket.destroy()

    const { code, stderr } = await runCommand([root, '--check', ...flags])
    assert.deepEqual([code, message.test(stderr)], [1, true])

    const started = await startCommand(t, [root, ...flags])
    assert.match((await until(() => jsonLines(started.stderr)[0])).msg, message)
    await reload(started, 'reloaded')
  })
}

it('--check warns of a certificate that lacks a host or expires soon', async () => {
  const dir = tempDir({
    'a.yaml': `sites:\n  - { source: ., hosts: [a.b.test, '*.b.test', 127.0.0.1, b.test, '*.c.test'] }`,
  })
  const check = (lastDay) =>
    runCommand(['--check', '--config', `${dir}/a.yaml`, ...certifyForDays(dir, '*.b.test', -1, lastDay)])
  const [soon, late] = [await check(13), await check(15)]
  assert.deepEqual(late.stderr.match(/(?<=name the host ).*/g), ['b.test', '*.c.test'])
  assert.deepEqual([soon.code, /expires soon/.test(soon.stderr), /expires soon/.test(late.stderr)], [0, true, false])
})

for (const workers of ['1', '2']) {
  it(`${workers} worker(s) take a new certificate and source without failing a request or cutting a download`, async (t) => {
    const origin = await startOrigin(t, (q, r) =>
      answer(q, r, q.url.endsWith('large') ? LARGE : q.url, { 'cache-control': 'max-age=600' }),
    )
    const dir = tempDir()
    const configure = (base) =>
      fs.writeFileSync(`${dir}/gateway.yaml`, `cache-dir: cache\nsource: ${origin.url}/${base}/`)
    configure('old')
    const server = await startCommand(t, [
      '--config',
      `${dir}/gateway.yaml`,
      '--workers',
      workers,
      ...certify(dir, 'first'),
    ])
    const downloads = await Promise.all(Object.values(PROTOCOLS).map((get) => get(t, server.port, '/large')))
    const seen = async () => {
      const response = await PROTOCOLS['HTTP/1.1'](t, server.port, '/a')
      return `${response.socket.getPeerCertificate().subject.CN} ${await response.toArray()}`
    }
    const reload = async (base, count) => {
      configure(base)
      server.child.kill('SIGHUP')
      await until(async () => {
        assert.match(await seen(), /^(first|second) \/(old|new)\/a$/)
        return jsonLines(server.stderr).filter(({ msg }) => msg === 'reloaded').length === count
      })
      assert.deepEqual([await seen(), await seen()], Array(2).fill(`second /${base}/a`))
    }
    await seen()
    certify(dir, 'second')
    await reload('new', 1)
    // The clients stay stalled for a while after the reload.
    await sleep(1000)
    for (const download of downloads) assert.equal(await lengthOf(download), LARGE.length)
    const before = origin.requests.length
    await reload('old', 2)
    assert.equal(origin.requests.length, before, 'the cache on disk is warm')
  })
}

it('says 503 for the drain delay while it goes on serving', async (t) => {
  const server = await startCommand(t, [root, '--metrics-port', '0', '--drain-delay', '1h'])
  server.child.kill('SIGTERM')
  await until(async () => (await ask(Number(/(\d+)\/metrics/.exec(server.stdout)[1]), '/healthz')).status === 503)
  assertWhole(await ask(server.port, '/ten.txt'), TEN)
})

it('ffmpeg plays an HLS stream from one signed link', async (t) => {
  const media = tempDir({ 'show/low/keep': '' })
  await ffmpeg(
    media,
    ...'-f lavfi -i testsrc=duration=6:size=64x64:rate=5 -g 5 -hls_time 1 -hls_list_size 0 show/index.m3u8'.split(' '),
  )
  const secret = ['--link-secret', 's'.repeat(32)]
  const { url } = await startCommand(t, [media, ...secret])
  const link = (await runCommand(['sign', `${url}/show/`, '--expires', '1m', ...secret])).stdout.trim()
  const frames = await make(media, 'ffmpeg', '-v', 'error', '-i', `${link}index.m3u8`, '-f', 'framecrc', '-')
  assert.equal(frames.match(/^0,/gm).length, 30)
})
