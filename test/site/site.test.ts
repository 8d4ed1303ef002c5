import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { describe, it } from 'node:test'
import { brotliCompressSync, gzipSync } from 'node:zlib'
import Fastify from 'fastify'
import serveContent, {
  blobStore,
  bufferContent,
  cachedStore,
  directoryStore,
  httpStore,
  s3Store,
} from '../../src/index.ts'
import { PAGE, PNG, serve, start, tempDir } from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'

const SCRIPT = 'console.log(1)'
const FILES = {
  'index.html': 'home',
  'about.html': 'about',
  'docs/index.html': 'docs',
  'docs/start.htm': 'start',
  'evil.example/index.html': 'not another host',
  'private/key.txt': 'private',
  'app.js': SCRIPT,
  'app.js.br': brotliCompressSync(SCRIPT),
  'app.js.gz': gzipSync(SCRIPT),
  'app.js.zst': 'zstd bytes',
  'only.css.gz': gzipSync('a{}'),
  'avatar.png': PAGE,
  'avatar.png.gz': gzipSync(PAGE),
  '.env': 'hidden',
}
const root = tempDir(FILES)
const blobs = blobStore(tempDir())
for (const [key, bytes] of Object.entries(FILES)) await blobs.put(key, bytes)
const BROWSER = { accept: 'text/html,application/xhtml+xml,*/*;q=0.8' }

/** `expected` gives for each path the text of a 200, or another status. */
async function assertSite({ ask }, expected, headers) {
  const actual = {}
  for (const target of Object.keys(expected)) {
    const { status, text } = await ask(target, headers)
    actual[target] = status === 200 ? text : status
  }
  assert.deepEqual(actual, expected)
}

for (const [name, source] of Object.entries({
  'a folder': { root },
  'a blob store': { store: blobs, dotfiles: 'ignore' },
})) {
  describe(`a site in ${name}`, () => {
    const site = (t, options, appOptions) => serve(t, { ...source, ...options }, appOptions)

    it('serves indexes and extensions in their order', async (t) => {
      await assertSite(await site(t), { '/': 'home', '/docs/': 'docs', '/about': 404, '/private/': 404, '/.env': 404 })
      await assertSite(await site(t, { index: false }), { '/': 404, '/docs/': 404 })
      await assertSite(await site(t, { index: ['start.htm', 'index.html'] }), { '/': 'home', '/docs/': 'start' })
      await assertSite(await site(t, { extensions: ['htm', '.html'] }), {
        '/about': 'about',
        '/docs/start': 'start',
        '/about/': 404,
      })
    })

    it('redirects to the slash, with the query and never to another host', async (t) => {
      for (const routerOptions of [{}, { ignoreTrailingSlash: true, ignoreDuplicateSlashes: true }]) {
        const mounted = await site(t, { redirect: true, prefix: 'site' }, { routerOptions })
        for (const [from, to] of [
          ['/site', '/site/'],
          ['/site/docs?a=%2F&b', '/site/docs/?a=%2F&b'],
        ]) {
          const { status, headers } = await mounted.ask(from)
          assert.deepEqual([status, headers.location], [301, to])
        }
        await assertSite(mounted, { '/site/': 'home', '/site/docs/': 'docs', '/site/absent': 404, '/sitedocs': 404 })
        const { ask } = await site(t, { redirect: true }, { routerOptions })
        for (const target of ['//evil.example', '/\\evil.example', 'http://other.example/evil.example']) {
          assert.equal((await ask(target)).headers.location ?? '/evil.example/', '/evil.example/')
        }
      }
    })

    it('asks allowedPath about the request and about what it resolves to', async (t) => {
      const allowedPath = (pathName, _root, { headers }) =>
        headers.admin === '1' || !/^\/(private\/|about\.html)/.test(pathName)
      for (const check of [allowedPath, async (...args) => allowedPath(...args)]) {
        const guarded = await site(t, { allowedPath: check, extensions: 'html', list: true })
        await assertSite(guarded, {
          '/': 'home',
          '/private/key.txt': 404,
          '/%70rivate/key.txt': 404,
          '/private/': 404,
          '/about': 404,
        })
        await assertSite(guarded, { '/private/key.txt': 'private', '/about': 'about' }, { admin: '1' })
      }
    })

    it('gives the fallback to navigations only, and never with a lifetime', async (t) => {
      const app = await site(t, { fallback: 'index.html', maxAge: '1y' })
      await assertSite(
        app,
        { '/users/7': 'home', '/users/j.doe': 'home', '/app.js': SCRIPT, '/gone.js': 404, '/.env': 404 },
        BROWSER,
      )
      await assertSite(app, { '/users/7': 404 }, { accept: '*/*' })
      await assertSite(app, { '/users/7': 404 }, { ...BROWSER, 'sec-fetch-dest': 'empty' })
      await assertSite(app, { '/source/gone.js': 'home' }, { ...BROWSER, 'sec-fetch-dest': 'document' })
      const { headers } = await app.ask('/users/7', BROWSER)
      assert.deepEqual([headers['cache-control'], headers.vary], ['no-cache', 'Accept, Sec-Fetch-Dest'])
    })

    it('gives the fallback through a service worker and at the bare prefix, and revalidates it at its own URL', async (t) => {
      const app = await site(t, { fallback: '/index.html', maxAge: '1y', prefix: '/app' })
      await assertSite(app, { '/app': 'home', '/app?a': 'home', '/apple': 404 }, BROWSER)
      const { text, headers } = await app.ask('/app/deep', { 'sec-fetch-dest': 'empty', 'sec-fetch-mode': 'navigate' })
      assert.deepEqual([text, headers.vary], ['home', 'Accept, Sec-Fetch-Dest, Sec-Fetch-Mode'])
      for (const own of ['/app/', '/app/index.html'])
        assert.equal((await app.ask(own)).headers['cache-control'], 'no-cache')
      assert.match((await app.ask('/app/docs/')).headers['cache-control'], /max-age/)
    })

    it('answers every miss with the notFound page, whole and without a lifetime', async (t) => {
      const headers = { '/**': { 'Cache-Control': 'max-age=9', 'X-All': '1' }, '/*.js': { 'Content-Type': 'a/b' } }
      const { ask } = await site(t, { notFound: '/about.html', headers, query: true })
      for (const target of ['/gone.js?download=true', '/.env', '/private/', '/docs%2Fgone']) {
        const { status, text, type, headers } = await ask(target, { range: 'bytes=0-1', 'if-none-match': '*' })
        assert.deepEqual(
          [
            status,
            text,
            type,
            headers['cache-control'],
            headers['x-all'],
            headers.etag,
            headers['content-disposition'],
          ],
          [404, 'about', 'text/html', 'no-cache', '1', undefined, undefined],
        )
      }
      assert.equal((await (await site(t, { notFound: 'gone.html' })).ask('/a')).json.statusCode, 404)
    })

    it('sets headers by glob, later ones winning, and those of the content on no error', async (t) => {
      const { ask } = await site(t, {
        maxAge: '1h',
        extensions: 'html',
        preCompressed: true,
        headers: [
          {
            '/**': { 'X-Rule': 'all', Vary: 'Origin' },
            '/**/*.{js,br}': { 'x-rule': 'script', 'Cache-Control': 'max-age=5' },
          },
          {
            '/**/*.br': { 'Content-Encoding': 'br', 'Content-Type': 'text/x-packed' },
            '/about.html': { 'X-Rule': 'page' },
          },
          { '/private/*': { 'Content-Type': 'application/octet-stream', 'Content-Disposition': 'attachment' } },
        ],
      })
      const seen = async (target, request) => {
        const { headers } = await ask(target, request)
        return [headers['x-rule'], headers['cache-control'], headers.vary]
      }
      const vary = 'Origin, Accept-Encoding'
      assert.deepEqual(await seen('/'), ['all', 'public, max-age=3600', vary])
      assert.deepEqual(await seen('/about'), ['page', 'public, max-age=3600', vary])
      assert.deepEqual(await seen('/app.js', { 'if-none-match': '*' }), ['script', 'max-age=5', vary])
      assert.deepEqual(await seen('/app.js', { range: 'bytes=99-' }), ['script', undefined, vary])
      assert.deepEqual(await seen('/a/gone.js'), ['script', undefined, vary])
      const [packed, saved] = [await ask('/app.js.br', { 'accept-encoding': 'br' }), await ask('/private/key.txt')]
      assert.deepEqual([packed.type, packed.headers['content-encoding']], ['text/x-packed', 'br'])
      assertWhole(await ask('/app.js.br', { 'accept-encoding': 'identity' }), SCRIPT)
      assert.deepEqual([saved.type, saved.headers['content-disposition']], ['application/octet-stream', 'attachment'])
    })

    it('can redirect relatively, and gives a listed folder its slash', async (t) => {
      const { ask } = await site(t, { redirect: true, relativeRedirect: true, prefix: '/a', list: true })
      const locations = []
      for (const target of ['/a', '/a/docs?q=/', '/a/private']) locations.push((await ask(target)).headers.location)
      assert.deepEqual(locations, ['./a/', './docs/?q=/', './private/'])
      const bare = await site(t, { relativeRedirect: true, prefix: '/a' })
      assert.equal((await bare.ask('/a')).headers.location, './a/')
    })

    it('serves nothing under a prefix whose parameter is a dot segment', async (t) => {
      await assertSite(await site(t, { prefix: '/v/:version' }), {
        '/v/1.2/app.js': SCRIPT,
        ...Object.fromEntries(['..', '.', '%2e%2E', '..%2Fx', 'x%5C..'].map((dots) => [`/v/${dots}/app.js`, 404])),
      })
    })

    it('merges a Vary from setHeaders', async (t) => {
      const { ask } = await site(t, { preCompressed: true, setHeaders: (reply) => reply.header('vary', 'Origin') })
      assert.equal((await ask('/app.js')).headers.vary, 'Origin, Accept-Encoding')
    })

    it('chooses a precompressed copy by q-value', async (t) => {
      const { ask } = await site(t, { preCompressed: true })
      const tags = new Set()
      for (const [accepted, coding, suffix = ''] of [
        ['gzip, zstd, br', 'br', '.br'],
        ['br;q=0.5, GZIP;q=0.9', 'gzip', '.gz'],
        ['*, br;q=0', 'zstd', '.zst'],
        ['gzip;q=0.5, identity', undefined],
        ['deflate', undefined],
        ['', undefined],
      ]) {
        const request = { 'accept-encoding': accepted }
        const whole = await ask('/app.js', request)
        const part = await ask('/app.js', { ...request, range: 'bytes=1-2', 'if-range': whole.headers.etag })
        const unchanged = await ask('/app.js', { ...request, 'if-none-match': whole.headers.etag })
        assertWhole(whole, FILES[`app.js${suffix}`])
        assertSpans(part, FILES[`app.js${suffix}`], [1, 2])
        assert.deepEqual(
          [whole.type, whole.headers['content-encoding'], unchanged.status],
          ['text/javascript', coding, 304],
        )
        for (const { headers } of [whole, part, unchanged]) assert.equal(headers.vary, 'Accept-Encoding')
        tags.add(whole.headers.etag)
      }
      assert.equal(tags.size, 4)
    })

    it("gives a precompressed copy the original's type and sandbox, or without one that of the name", async (t) => {
      const { ask } = await site(t, { preCompressed: true })
      const { type, headers } = await ask('/avatar.png', { 'accept-encoding': 'gzip' })
      assert.deepEqual(
        [type, headers['content-encoding'], headers['content-security-policy']],
        ['text/html', 'gzip', 'sandbox'],
      )
      assert.equal((await ask('/only.css', { 'accept-encoding': 'gzip' })).type, 'text/css')
    })

    it('lets the query change the disposition and nothing else, and only where that is on', async (t) => {
      const { ask } = await site(t, { query: true })
      for (const [query, disposition] of Object.entries({
        'download=true': 'attachment; filename=app.js',
        'filename=x.html': 'inline; filename=x.html',
        'download=false': undefined,
        'filename=a&filename=b%0Ac&download=1': 'attachment; filename=b_c',
      })) {
        const { type, headers } = await ask(`/app.js?${query}`)
        assert.deepEqual([type, headers['content-disposition']], ['text/javascript', disposition])
      }
      assert.equal((await (await site(t)).ask('/app.js?download=true')).headers['content-disposition'], undefined)
    })

    it('lists a folder without an index, less what is hidden or not allowed', async (t) => {
      const allowedPath = (pathName) => !/\.(js|gz|br|zst|png)$|private/.test(pathName)
      await assertSite(await site(t, { list: true }), {
        '/': 'home',
        '/private/': '{"dirs":[],"files":["key.txt"]}',
        '/absent/': 404,
      })
      const { ask } = await site(t, { list: true, index: false, allowedPath })
      assert.deepEqual((await ask('/')).json, { dirs: ['docs', 'evil.example'], files: ['about.html', 'index.html'] })
      const { type, headers } = await ask('/', BROWSER)
      assert.deepEqual([type, headers.vary], ['text/html', 'Accept'])
    })
  })
}

describe('listings', () => {
  it('keep names as text, and link to each of them', async (t) => {
    const names = ['<img src=x onerror=1>', '"q\'&amp;', 'javascript:alert(1)', 'a#b?c%20']
    const folder = tempDir(Object.fromEntries(names.map((name) => [`<b>/${name}`, name])))
    const { ask } = await serve(t, { root: folder, list: true, prefix: '/files/' })
    for (const page of ['/files/%3Cb%3E/', '/files/%3Cb%3E']) {
      const { text } = await ask(page, BROWSER)
      assert.doesNotMatch(text, /<img|<b>|href="javascript/)
      const targets = [...text.matchAll(/href="([^"]*)"/g)].map(
        ([, href]) => new URL(href.replaceAll('&#39;', "'"), `http://host${page}`).pathname,
      )
      assert.equal(targets.shift(), '/files/')
      assert.deepEqual(await Promise.all(targets.map(async (target) => (await ask(target)).text)), names.toSorted())
    }
  })

  it('are paged, across several roots', async (t) => {
    const names = Array.from({ length: 3300 }, (_, index) => `${index}&`)
    const roots = [names.slice(0, 2500), names.slice(2400)].map((some) =>
      tempDir(Object.fromEntries(some.map((name) => [name, '']))),
    )
    const { ask } = await serve(t, { root: roots, list: true })
    const pages = []
    for (let next = ''; next !== undefined; next = pages.at(-1).next) pages.push((await ask(`/${next}`)).json)
    assert.deepEqual(
      pages.map(({ files }) => files.length),
      [1000, 1000, 1000, 300],
    )
    assert.deepEqual(
      pages.flatMap(({ files }) => files),
      names.toSorted(),
    )
    let count = 0
    for await (const _ of await directoryStore(roots[0]).browse('')) count++
    assert.equal(count, 2500)
  })
})

it('serves from the first of several roots that has the file, and names that root to allowedPath', async (t) => {
  const theme = tempDir({ 'about.html': 'themed', 'index.html': 'not allowed' })
  const allowedPath = (pathName, from) => from !== theme || pathName !== '/index.html'
  await assertSite(await serve(t, { root: [theme, root], allowedPath }), {
    '/about.html': 'themed',
    '/': 'home',
    '/docs': 'docs',
  })
})

it('lets setHeaders have the last word, on 304 too, but not on the sandbox', async (t) => {
  const calls = []
  const setHeaders = (reply, file, { size, mtime }) => {
    calls.push([file, size, mtime instanceof Date])
    reply.header('cache-control', 'max-age=7').header('content-security-policy', "img-src 'self'")
  }
  const { ask } = await serve(t, { root, setHeaders })
  const { headers } = await ask('/avatar.png')
  assert.deepEqual(
    [headers['cache-control'], headers['content-security-policy']],
    ['max-age=7', "img-src 'self', sandbox"],
  )
  assert.equal((await ask('/avatar.png', { 'if-none-match': headers.etag })).headers['cache-control'], 'max-age=7')
  assert.deepEqual(calls[0], [path.join(root, 'avatar.png'), PAGE.length, true])
})

it("takes the metadata hook's word, and does not let maxAge overrule a stored Cache-Control", async (t) => {
  const store = { open: (key) => bufferContent(PNG, { cacheControl: key === 'own' ? 'private' : undefined }) }
  const { ask } = await serve(t, {
    store,
    maxAge: 60_000,
    metadata: async (key, { query }) => ({ etag: key + query.v }),
  })
  const [own, other] = [await ask('/own?v=1'), await ask('/other?v=1')]
  assert.deepEqual(
    [own.headers.etag, own.headers['cache-control'], other.headers['cache-control']],
    ['"own1"', 'private', 'public, max-age=60'],
  )
})

it('keeps a multipart body readable where setHeaders sets a type', async (t) => {
  const { ask } = await serve(t, { root, setHeaders: (reply) => reply.type('text/x-own') })
  assert.equal((await ask('/app.js')).type, 'text/x-own')
  assertSpans(await ask('/app.js', { range: 'bytes=0-1,5-6' }), SCRIPT, [0, 1], [5, 6])
})

it('leaves the bare prefix of a single-page app to a route of the app, even a later one', async (t) => {
  const site = await start(t, async (app) => {
    await app.register(serveContent, { root, prefix: '/own', fallback: 'index.html' })
    await app.register((inner) => inner.register(serveContent, { root, fallback: 'index.html' }), { prefix: '/inner' })
    app.get('/own', async () => 'own')
  })
  await assertSite(site, { '/own': 'own', '/inner': 'home', '/inner/deep': 'home' }, BROWSER)
})

it('sends a URL in NFC to the name in NFD, where every guard sees it', async (t) => {
  const [open, secret] = ['été/café.txt', 'privé.txt'].map((name) => name.normalize('NFD'))
  const { ask } = await start(t, async (app) => {
    app.get(`/files/${secret}`, (_, reply) => reply.code(401).send())
    await app.register(serveContent, { root: tempDir({ [open]: 'open', [secret]: 'secret' }), prefix: '/files' })
  })
  async function follow(name) {
    const from = `http://host/files/${encodeURI(name.normalize('NFC'))}?q`
    const { pathname, search } = new URL((await ask(from.slice('http://host'.length))).headers.location, from)
    assert.equal(search, '?q')
    return ask(pathname)
  }
  assertWhole(await follow(open), 'open')
  assert.deepEqual([(await follow(secret)).status, (await ask('/files/%C3%A9')).status], [401, 404])
})

it('says at debug level why a key is not found', async (t) => {
  const folder = tempDir({ '.env': '', refused: '' })
  fs.symlinkSync(path.join(root, 'app.js'), path.join(folder, 'out'))
  const { ask, logs } = await serve(t, { root: folder, allowedPath: (pathName) => pathName !== '/refused' })
  const reasons = {
    '/.env': /hidden/,
    '/out': /link out of the root/,
    '/refused': /allowedPath/,
    '//a': /leading slash/,
  }
  for (const [target, reason] of Object.entries(reasons)) {
    logs.length = 0
    await ask(target)
    assert.match(logs.find(({ msg, level }) => msg === 'key not found' && level === 20).reason, reason)
  }
  assertWhole(await (await serve(t, { root: folder, allowOutsideLinks: true })).ask('/out'), SCRIPT)
})

it('serves what rewriteUrl makes of a URL', async (t) => {
  const rewriteUrl = ({ url }) => (url === '/manual/' ? '/docs' : '/about.html')
  await assertSite(await serve(t, { root, redirect: true }, { rewriteUrl }), {
    '/': 'about',
    '/a%2Fb/': 'about',
    '/manual/': 'docs',
  })
})

it('applies constraints and logLevel to its routes', async (t) => {
  const site = await serve(t, { root, constraints: { host: 'a.example' }, logLevel: 'silent' })
  site.logs.length = 0
  await assertSite(site, { '/': 'home' }, { host: 'a.example' })
  assert.deepEqual(site.logs, [])
  await assertSite(site, { '/': 404 }, { host: 'b.example' })
})

it('closes a store once, however often it is registered', async (t) => {
  const store = { open() {}, close: t.mock.fn() }
  const { app } = await start(t, (app) =>
    app.register(serveContent, { store }).register(serveContent, { store, prefix: '/b' }),
  )
  await app.close()
  assert.equal(store.close.mock.callCount(), 1)
})

it('logs a store that fails to close, and closes the others', async (t) => {
  const [broken, sound] = [() => assert.fail('stuck'), t.mock.fn()].map((close) => ({ open() {}, close }))
  const { app, logs } = await start(t, (app) =>
    app.register(serveContent, { store: sound }).register(serveContent, { store: broken, prefix: '/b' }),
  )
  await app.close()
  assert.deepEqual([logs.at(-1).err.message, sound.close.mock.callCount()], ['stuck', 1])
})

describe('a bad option', () => {
  const store = { open() {} }
  for (const [name, options] of [
    ['root', { root: path.join(root, 'absent') }],
    ['root', { root: path.join(root, 'app.js') }],
    ['root', { root: [] }],
    ['root', { root, store }],
    ['store', { store: {} }],
    ['list', { store, list: true }],
    ['fallback', { fallback: 'index.html' }],
    ['allowOutsideLinks', { store, allowOutsideLinks: true }],
    ['a/\\*', { root, headers: { 'a/*': {} } }],
    ['/{a', { root, headers: { '/{a': {} } }],
    ['X Y', { root, headers: { '/**': { 'X Y': '1' } } }],
    ['X', { root, headers: { '/**': { X: 'a\nb' } } }],
    ['Content-Length', { root, headers: { '/**': { 'Content-Length': '1' } } }],
    ...Object.entries({
      prefix: 7,
      metadata: {},
      types: { a: 'b' },
      sandbox: true,
      index: 1,
      extensions: [1],
      dotfiles: 'hide',
      maxAge: -1,
      list: {},
      wildcard: false,
    }).map(([option, value]) => [option, { root, [option]: value }]),
  ]) {
    it(`"${name}" is named at registration`, async () => {
      await assert.rejects(Fastify().register(serveContent, options).ready(), {
        code: 'FST_CONTENT_INVALID_OPTION',
        message: new RegExp(`"${name}"`),
      })
    })
  }

  it('is named by each store', () => {
    assert.throws(() => directoryStore(root, { cacheSize: '1MB' }), /"cacheSize"/)
    assert.throws(() => httpStore('ftp://host'), /"baseUrl"/)
    assert.throws(() => httpStore('http://host', { headers: { a: 'b\n' } }), /"headers"/)
    assert.throws(() => s3Store({}), /"bucket"/)
    assert.throws(() => s3Store({ bucket: 'b', prefix: '../other' }), /"prefix"/)
    assert.throws(() => cachedStore(store, { size: 1 }), /"size" is unknown; the options are cacheSize/)
  })
})

it('lists in `listFormat` for a client that names neither HTML nor JSON', async (t) => {
  const { ask } = await serve(t, { root: tempDir({ a: 'x' }), list: true, listFormat: 'html' })
  assert.equal((await ask('/', { accept: '*/*' })).type, 'text/html')
  assert.equal((await ask('/', { accept: 'application/json' })).type, 'application/json')
})
