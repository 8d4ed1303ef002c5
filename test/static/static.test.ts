import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { describe, it } from 'node:test'
import { pathToFileURL } from 'node:url'
import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib'
import original from '@fastify/static'
import Fastify from 'fastify'
import serveContent from '../../src/index.ts'
import fastifyStatic from '../../src/static/index.ts'
import { linuxOnly, MiB, noise, openFilesUnder, PAGE, PNG, settleFiles, start, TEN, tempDir } from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'

const root = tempDir({
  'index.html': '<p>home',
  'ten.txt': TEN,
  'ten.txt.br': brotliCompressSync(TEN),
  'ten.txt.gz': gzipSync(TEN),
  'lone.css.deflate': deflateSync('p {}'),
  'about.html': '<p>about',
  'a b#?%.txt': 'odd',
  'me@home.txt': 'at',
  'docs/index.html': '<p>docs',
  'docs/start.htm': '<p>start',
  'bare/one.txt': 'one',
  'bare/.hidden': 'hidden',
  'bare/deep/two.txt': 'two',
  '.env': noise(64),
  '.well-known/security.txt': 'contact',
})
const other = tempDir({ 'ten.txt': 'other', 'only.txt': 'only', 'bare/index.html': '<p>bare' })
// @fastify/static rounds a date to the millisecond, which now and then carries it into the next second.
for (const folder of [root, other]) {
  for (const name of fs.readdirSync(folder, { recursive: true })) fs.utimesSync(path.join(folder, name), 1.7e9, 1.7e9)
}
fs.symlinkSync(other, path.join(root, 'linked'))

const PATHS =
  `/ /ten.txt /lone.css /about /about.html /docs /docs/ /docs?a=1 /bare /bare/ /bare/index /none /none/ /ten.txt/
  /only.txt /linked/only.txt /.env /.well-known/security.txt /a%20b%23%3F%25.txt /me@home.txt /me%40home.txt
  /docs%2Findex.html /docs/../ten.txt /%2e%2e/ten.txt /./ten.txt //ten.txt /docs%5Cindex.html /ten.txt%00`.split(/\s+/)

const HEADERS = ['accept-ranges', 'cache-control', 'content-disposition', 'content-encoding', 'content-range']
HEADERS.push('last-modified', 'location', 'vary', 'x-seen')

function summary({ status, type, headers, body }) {
  const kept = Object.fromEntries(HEADERS.map((name) => [name, headers[name]]))
  if (status >= 400) return { status, range: headers['content-range'], seen: headers['x-seen'] }
  // A listing is content too here, and so has ranges and a Cache-Control.
  if (type === 'application/json' || body.includes('<li>')) return { status, type, body: body.toString() }
  return { status, type, ...kept, tagged: 'etag' in headers, body: body.toString('latin1') }
}

/** Builds one app around each plugin, and expects the same answers from both. */
async function compare(t, build, requests) {
  const apps = await Promise.all(
    [fastifyStatic, original].map((plugin) => start(t, (app) => build(app, plugin), { logger: false })),
  )
  for (const request of requests) {
    const [ours, theirs] = await Promise.all(apps.map(({ ask }) => ask(...[request].flat())))
    assert.deepEqual({ request, ...summary(ours) }, { request, ...summary(theirs) })
  }
}

const withOptions = (options) => (app, plugin) => app.register(plugin, { root, ...options })
const render = (dirs, files) =>
  [...dirs, ...files]
    .map((e) => `<li>${e.href} ${e.stats.size} ${JSON.stringify({ ...e.extendedInfo, fileCount: 0 })}`)
    .join()

describe('answers as @fastify/static does', () => {
  for (const [name, options] of Object.entries({
    'by default': {},
    'with redirects, extensions and a lifetime': {
      redirect: true,
      extensions: ['css', 'html'],
      maxAge: '2h',
      immutable: true,
    },
    'from several roots': { root: [pathToFileURL(root), other], dotfiles: 'deny', index: ['start.htm', 'index.html'] },
    'with a route for each file': { wildcard: false, redirect: true, prefix: '/p', globIgnore: ['**/about.*'] },
    'with a listing': { index: false, list: { format: 'html', render, names: ['index'], extendedFolderInfo: true } },
    'without an index': { index: false, dotfiles: 'allow', allowedPath: (name) => name !== '/about.html' },
  })) {
    const paths = PATHS.map((url) => (options.prefix ?? '') + url)
    it(name, (t) => compare(t, withOptions(options), paths))
  }

  it('under any prefix', (t) =>
    compare(
      t,
      (app, plugin) => {
        app.register(plugin, { root, prefix: '/v/:version', decorateReply: false })
        app.register(plugin, { root, prefix: '/bare', prefixAvoidTrailingSlash: true, decorateReply: false })
        app.register(async (child) => child.register(plugin, { root, prefix: '/in', redirect: true }), {
          prefix: '/out',
        })
      },
      ['/v/1/ten.txt', '/v/../ten.txt', '/bare', '/bare/ten.txt', '/out/in?a', '/out/in/', '/out/in/docs'],
    ))

  it('with lists as JSON', (t) =>
    compare(t, withOptions({ index: false, list: { format: 'json', render } }), [
      '/bare/',
      '/bare',
      '/bare/?format=html',
    ]))

  it('with compressed copies', (t) => {
    const setHeaders = (reply, file, stat) =>
      reply.header('x-seen', `${file} ${stat.isFile()}`).header('vary', 'origin')
    const codings = ['gzip, deflate, br', 'gzip', '*', 'deflate', 'br;q=0.1, gzip', 'identity']
    const requests = codings.flatMap((coding) =>
      ['/ten.txt', '/lone.css'].map((url) => [url, { 'accept-encoding': coding }]),
    )
    return compare(t, withOptions({ preCompressed: true, setHeaders }), requests)
  })

  const future = new Date(Date.now() + 60_000).toUTCString()
  const conditions = [{ range: 'bytes=2-3' }, { range: 'bytes=20-' }, { 'if-match': '"no"' }]
  it('to ranges and conditions, through the error handler', (t) =>
    compare(
      t,
      (app, plugin) => {
        app.register(plugin, { root })
        app.setErrorHandler((error, _, reply) => reply.header('x-seen', error.message).send(error))
      },
      conditions.map((headers) => ['/ten.txt', headers]),
    ))

  it('with everything turned off', (t) => {
    const off = { acceptRanges: false, cacheControl: false, contentType: false, etag: false, lastModified: false }
    const requests = [...conditions, { 'if-modified-since': future }].map((headers) => ['/ten.txt', headers])
    return compare(t, withOptions(off), [...requests, ['/ten.txt', {}, 'HEAD']])
  })

  it('from sendFile and download', (t) => {
    const calls = [
      (reply) => reply.sendFile('ten.txt'),
      (reply) => reply.sendFile('/docs/'),
      (reply) => reply.sendFile('ten.txt', other),
      (reply) => reply.sendFile('ten.txt', path.relative('.', other), { maxAge: 5000 }),
      (reply) => reply.sendFile('about', { extensions: ['html'], etag: false }),
      (reply) => reply.sendFile('.env', { dotfiles: 'allow', contentType: false }),
      (reply) => reply.sendFile('../ten.txt', path.join(root, 'docs')),
      (reply) => reply.sendFile('ten.txt', path.join(root, 'none')),
      (reply) =>
        reply.sendFile('ten.txt', { onFile: () => Promise.reject({ __proto__: Error.prototype, statusCode: 402 }) }),
      (reply) => reply.type('text/css').header('cache-control', 'private').sendFile('ten.txt'),
      (reply) =>
        reply
          .type('text/css')
          .header('cache-control', 'private')
          .sendFile('ten.txt', { contentType: false, cacheControl: false }),
      (reply) => reply.download('bare/one.txt'),
      (reply) => reply.download('only.txt', 'saved as.txt', { root: other }),
      (reply) => reply.download('none.txt'),
    ]
    const build = (app, plugin) => {
      app.register(plugin, { root, serve: false, maxAge: '1d' })
      app.get('/:at', (request, reply) => calls[request.params.at](reply))
    }
    return compare(
      t,
      build,
      [...calls.keys()].map((at) => `/${at}`),
    )
  })

  it('without a root', (t) =>
    compare(
      t,
      (app, plugin) =>
        app.register(plugin, { serve: false }).get('/', ({ query }, reply) => reply.sendFile(query.file)),
      ['ten.txt', `${root}/ten.txt`, `${root}/.env`, `${root}/docs/../ten.txt`].map((file) => `/?file=${file}`),
    ))

  it('to an onSend hook, which gets a stream with a path', (t) =>
    compare(
      t,
      (app, plugin) =>
        app.register(plugin, { root }).addHook('onSend', async (_, reply, payload) => {
          reply.header('x-seen', `${payload.path} ${typeof payload.pipe}`)
        }),
      ['/', '/ten.txt'],
    ))

  it('to bad options', async () => {
    const lists = [{ format: 'xml' }, { format: 'html' }, { names: 'a' }, { jsonFormat: 'all' }]
    for (const options of [
      ...[undefined, 1, [], [1], 'relative', [root, root], path.join(root, 'ten.txt')].map((root) => ({ root })),
      ...lists.map((list) => ({ root, list })),
      { root: [root], list: true },
      { root, setHeaders: 1 },
      { root, wildcard: '*' },
    ]) {
      const failure = (plugin) =>
        Fastify()
          .register(plugin, { ...options })
          .ready()
          .then(assert.fail, String)
      assert.equal(await failure(fastifyStatic), await failure(original))
    }
    assert.deepEqual(Object.keys(fastifyStatic.errors), Object.keys(original.errors))
  })
})

describe('the static entry', () => {
  const serve = (t, options) => start(t, (app) => app.register(fastifyStatic, options))

  it('types by the bytes, sandboxes, tags strongly and serves several ranges', async (t) => {
    const large = noise(MiB)
    const { ask } = await serve(t, { root: tempDir({ 'photo.jpg': PNG, page: PAGE, large }) })
    assert.equal((await ask('/photo.jpg')).type, 'image/png')
    assert.equal((await ask('/page')).headers['content-security-policy'], 'sandbox')
    const whole = await ask('/large')
    assertWhole(whole, large)
    const { etag } = whole.headers
    assertSpans(await ask('/large', { range: 'bytes=0-1,9000-9001', 'if-range': etag }), large, [0, 1], [9000, 9001])
    assert.equal((await ask('/large', { 'if-none-match': etag })).status, 304)
  })

  it('warns of a missing root, and serves it once it is there', async (t) => {
    const late = path.join(tempDir(), 'late')
    const { ask, logs } = await serve(t, { root: late })
    assert.equal(logs[0].msg, `"root" path "${late}" must exist`)
    assert.equal((await ask('/ten.txt')).status, 404)
    fs.cpSync(other, late, { recursive: true })
    assertWhole(await ask('/ten.txt'), 'other')
  })

  it('gives routes to names that the router would misread, and survives a loop of links', async (t) => {
    const odd = tempDir({ 'a:b.txt': 'colon', 'a*b.txt': 'star', 'in/file.txt': TEN })
    fs.symlinkSync(odd, path.join(odd, 'in/loop'))
    const { ask } = await start(t, (app) =>
      app.register(fastifyStatic, { root: odd, wildcard: false }).get('/*', async () => 'page'),
    )
    const texts = await Promise.all(['/a:b.txt', '/axe', '/in/file.txt'].map(async (url) => (await ask(url)).text))
    assert.deepEqual(texts, ['colon', 'page', TEN])
  })

  it("counts a folder's own files apart from those below it", async (t) => {
    const renderJson = ([{ extendedInfo }]) => [extendedInfo.fileCount, extendedInfo.totalFileCount]
    const { ask } = await serve(t, { root, index: false, list: { extendedFolderInfo: true, renderJson } })
    assert.deepEqual((await ask('/')).json, [2, 3])
  })

  it('waits for an async allowedPath', async (t) => {
    const { ask } = await serve(t, { root, allowedPath: async (name) => name !== '/docs/index.html' })
    assert.deepEqual([(await ask('/docs')).status, (await ask('/')).status], [404, 200])
  })

  it('answers once from a hook, a not-found handler or a handler that forgets to return', async (t) => {
    const { ask } = await start(t, (app) => {
      app.register(fastifyStatic, { root })
      app.setNotFoundHandler((_, reply) => reply.code(404).sendFile('about.html'))
      app.get('/hook', { onRequest: async (_, reply) => void reply.sendFile('ten.txt') }, async () => 'secret')
      app.get('/twice', async (_, reply) => void reply.sendFile('ten.txt').sendFile('about.html'))
    })
    for (const url of ['/hook', '/twice']) assertWhole(await ask(url), TEN)
    const { status, text } = await ask('/none', { range: 'bytes=0-1' })
    assert.deepEqual([status, text], [404, '<p>about'])
  })

  it('keeps few files open for many per-call roots, and none after closing', linuxOnly, async (t) => {
    const users = tempDir(Object.fromEntries(Array.from({ length: 150 }, (_, user) => [`${user}/file`, TEN])))
    settleFiles(t)
    const app = Fastify().register(fastifyStatic, { serve: false })
    app.get('/:user', ({ params }, reply) => reply.sendFile('file', path.join(users, params.user)))
    // A 304 reads nothing, so the file is kept open and not in memory.
    for (let user = 0; user < 150; user++) await app.inject({ url: `/${user}`, headers: { 'if-none-match': '*' } })
    const open = openFilesUnder(users).length
    assert.ok(open > 0 && open < 140, `${open} files are open`)
    await app.close()
    assert.deepEqual(openFilesUnder(users), [])
  })

  it('shares an app with the main entry, and stands in for @fastify/static as a dependency', async (t) => {
    const { app, ask } = await start(t, (app) =>
      app.register(fastifyStatic, { root }).register(serveContent, { root: other, prefix: '/main' }),
    )
    assert.deepEqual([(await ask('/ten.txt')).text, (await ask('/main/ten.txt')).text], [TEN, 'other'])
    assert.ok(app.hasPlugin('@fastify/static'))
  })
})
