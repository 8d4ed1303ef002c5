import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { describe, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { MiB, noise, PAGE, TEN, tempDir } from '../support/app.ts'
import { ask, assertSpans, assertWhole, rawRequest } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { jsonLines, PROJECT, runCommand, startCommand, until } from '../support/processes.ts'

const LARGE = noise(32 * MiB)
const root = tempDir({
  'index.html': PAGE,
  'ten.txt': TEN,
  'ten.txt.gz': gzipSync(TEN),
  'sub/a.txt': 'a',
  large: LARGE,
})

async function stalledDownload(port) {
  const socket = rawRequest(port, '/large')
  await once(socket, 'readable')
  return socket
}

describe('starting', () => {
  it('prints its help and version', async () => {
    assert.match((await runCommand(['--help'])).stdout, /^Usage:/)
    assert.equal(
      (await runCommand(['--version'])).stdout.trim(),
      JSON.parse(fs.readFileSync(`${PROJECT}/package.json`)).version,
    )
  })

  it('listens on 127.0.0.1, serves only reads, and writes nothing more', async (t) => {
    const server = await startCommand(t, [root])
    assertSpans(await ask(server.port, '/ten.txt', { range: 'bytes=1-2' }), TEN, [1, 2])
    assert.equal(
      (await ask(server.port, '/ten.txt?download=true')).headers['content-disposition'],
      'attachment; filename=ten.txt',
    )
    const put = await ask(server.port, '/ten.txt', { 'content-type': 'text/plain' }, 'PUT')
    assert.deepEqual([put.status, put.headers.allow, (await ask(server.port, '/sub/')).status], [405, 'GET, HEAD', 404])
    const spans = Array.from({ length: 1024 }, (_, index) => [20_000_000 + index * 9, 20_000_001 + index * 9])
    assertSpans(
      await ask(server.port, '/large', { range: `bytes=${spans.map((span) => span.join('-'))}` }),
      LARGE,
      ...spans,
    )
    assert.deepEqual([server.stdout, server.stderr], [`Listening on ${server.url} and serving ${root}\n`, ''])
  })

  it('takes HOST and PORT from the environment, unless flags say otherwise', async (t) => {
    assert.match((await startCommand(t, [root], { env: { HOST: '127.0.0.2' } })).stdout, /127\.0\.0\.2:/)
    const flagged = await startCommand(t, [root, '--host', '127.0.0.1', '--port', '0'], {
      env: { HOST: 'wrong', PORT: 'wrong' },
    })
    assertWhole(await ask(flagged.port, '/ten.txt'), TEN)
  })

  it('says in one line what is wrong', async (t) => {
    const taken = `${(await startOrigin(t, () => {})).port}`
    for (const [args, message] of [
      [[], /name a folder/],
      [[path.join(root, 'absent')], /there is no folder .*absent/],
      [[os.devNull], /is not a folder/],
      [[root, path.join(root, 'absent')], /there is no folder .*absent/],
      [[root, '--nope'], /Unknown option '--nope'/],
      [[root, '--port', '70000'], /--port must be/],
      [[root, '--max-age', 'long'], /--max-age must be/],
      [[root, '--cache-size', 'lots'], /--cache-size must be/],
      [[root, '--sandbox', 'on'], /sniffed, always, never/],
      [[root, '--header', '/[a X: 1'], /bad glob "\/\[a"/],
      [[root, '--header', 'X'], /--header must be/],
      [[root, '--plugin', path.join(root, 'absent.js')], /cannot use the plugin .*absent/],
      [['ftp://127.0.0.1/'], /not ftp:/],
      [['s3://'], /"bucket"/],
      [[root, '--port', taken], /already in use/],
      [[root, '--port', taken, '--workers', '2'], /already in use/],
      [[root, '--port', '0', '--metrics-port', taken], /already in use/],
    ]) {
      const { code, stderr } = await runCommand(args)
      assert.notEqual(code, 0)
      assert.match(stderr, /^serve-content: .*\n$/)
      assert.match(stderr, message)
    }
  })
})

it('turns on what its flags say', async (t) => {
  const { port } = await startCommand(t, [
    root,
    '--cors',
    '--list',
    '--precompressed',
    '--spa',
    '--max-age',
    '90',
    '--sandbox',
    'always',
  ])
  const { headers } = await ask(port, '/ten.txt', { 'accept-encoding': 'gzip', origin: 'https://a.example' })
  assert.deepEqual(
    [headers['content-encoding'], headers['cache-control'], headers['access-control-allow-origin']],
    ['gzip', 'public, max-age=90', '*'],
  )
  assert.match(headers['access-control-expose-headers'], /Accept-Ranges.*Content-Range.*ETag.*Last-Modified/)
  const asking = {
    origin: 'https://a.example',
    'access-control-request-method': 'GET',
    'access-control-request-headers': 'range,if-range',
  }
  assert.equal(
    (await ask(port, '/ten.txt', asking, 'OPTIONS')).headers['access-control-allow-headers'],
    'range,if-range',
  )
  assert.deepEqual([(await ask(port, '/sub')).status, (await ask(port, '/sub/')).json.files], [301, ['a.txt']])
  const page = await ask(port, '/users/7', { accept: 'text/html' })
  assert.deepEqual([page.text, page.headers['content-security-policy']], [PAGE, 'sandbox'])
})

it('hosts a site from variables alone, over which a flag wins', async (t) => {
  const site = tempDir({
    'about.html': 'about',
    '404.html': 'lost',
    'a.glsl': 'x',
    'docs/index.html': '',
    'plugin.cjs': `module.exports = (app, _, done) => {
      app.post('/echo', async ({ body }) => body)
      app.addHook('onRequest', async ({ url }, reply) => (url.includes('staff') ? reply.code(401).send() : undefined))
      done()
    }`,
  })
  fs.symlinkSync(path.join(root, 'ten.txt'), path.join(site, 'out'))
  const settings = {
    SOURCE: site,
    PORT: 'tcp://10.0.0.1:80',
    PREFIX: '/overruled',
    CLEAN_URLS: 'True',
    FOLLOW_LINKS: '1',
    LIST: 'off',
    NOT_FOUND: '404.html',
    TYPE: 'nfo=text/plain, glsl=text/x-glsl',
    HEADER: 'X-A: 1, 2\n/*.html X-A: page: yes',
    PLUGIN: path.join(site, 'plugin.cjs'),
  }
  const env = Object.fromEntries(Object.entries(settings).map(([name, value]) => [`SERVE_CONTENT_${name}`, value]))
  const { port, url } = await startCommand(t, ['--prefix', '/site'], { env })
  const [about, shader, lost] = [
    await ask(port, '/site/about'),
    await ask(port, '/site/a.glsl'),
    await ask(port, '/site/'),
  ]
  assert.deepEqual(
    [about.text, about.headers['x-a'], shader.type, shader.headers['x-a']],
    ['about', 'page: yes', 'text/x-glsl', '1, 2'],
  )
  assert.deepEqual([lost.status, lost.text, (await ask(port, '/site/staff')).status], [404, 'lost', 401])
  assertWhole(await ask(port, '/site/out'), TEN)
  assert.equal((await ask(port, '/site/docs?a')).headers.location, './docs/?a')
  assert.equal(await (await fetch(`${url}/echo`, { method: 'POST', body: 'hi' })).text(), 'hi')

  for (const [target, status] of [
    ['/%3Cscript%3E', 404],
    ['/site/%zz<script>', 400],
  ]) {
    const page = await ask(port, target, { accept: 'text/html,*/*;q=0.8' })
    assert.deepEqual([page.status, page.type, page.headers.vary], [status, 'text/html', 'Accept'])
    assert.ok(page.text.includes('&lt;script&gt;') && !page.text.includes('<script'))
    assert.equal((await ask(port, target)).json.statusCode, status)
  }
  assert.match(
    (await runCommand([root], { env: { SERVE_CONTENT_LIST: 'maybe' } })).stderr,
    /SERVE_CONTENT_LIST must be/,
  )
})

it('caches a remote source unless told not to, and logs why an origin failed', async (t) => {
  for (const [flags, requests] of [
    [[], 1],
    [['--cache-size', '0'], 2],
  ]) {
    const origin = await startOrigin(t, (q, r) =>
      q.url === '/base/a' ? answer(q, r, TEN, { 'cache-control': 'max-age=60' }) : r.writeHead(500).end(),
    )
    const server = await startCommand(t, [`${origin.url}/base`, ...flags])
    for (const _ of [1, 2]) assertWhole(await ask(server.port, '/a'), TEN)
    assert.equal(origin.requests.length, requests)
    assert.equal((await ask(server.port, '/b')).status, 502)
    await until(() => /base\/b answered 500/.test(server.stderr))
  }
})

it('logs each request as JSON, cut ones too, and at debug level why it chose a type', async (t) => {
  const server = await startCommand(t, [root, '--log', '--log-level', 'debug'])
  await ask(server.port, '/ten.txt?q="\\', { range: 'bytes=0-1' })
  const stalled = await stalledDownload(server.port)
  stalled.destroy()
  await until(() => jsonLines(server.stdout).length === 2)
  const [whole, cut] = jsonLines(server.stdout)
  assert.deepEqual(
    [whole.method, whole.url, whole.range, whole.status, whole.complete],
    ['GET', '/ten.txt?q="\\', 'bytes=0-1', 206, true],
  )
  assert.deepEqual([cut.status, cut.complete, cut.bytes < LARGE.length], [200, false, true])
  assert.equal(jsonLines(server.stderr).find(({ step }) => step).step, 'named')
})

it('warns once of each flag and variable that cannot apply', async (t) => {
  const flags = ['--cache-dir', 'x', '--follow-links', '--workers', '2']
  const server = await startCommand(t, [tempDir(), ...flags], { env: { SERVE_CONTENT_ORIGIN_RETRIES: '1' } })
  await until(() => jsonLines(server.stderr).length >= 2)
  assert.deepEqual(
    jsonLines(server.stderr).map(({ msg }) => msg),
    ['SERVE_CONTENT_ORIGIN_RETRIES has no effect on a folder', '--cache-dir has no effect on a folder'],
  )
})
