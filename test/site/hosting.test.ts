import assert from 'node:assert/strict'
import fs from 'node:fs'
import { describe, it } from 'node:test'
import zlib from 'node:zlib'
import serveContent, { bufferContent, cachedStore, httpStore } from '../../src/index.ts'
import { zipStore } from '../../src/zip/index.ts'
import { KiB, noise, PNG, serve, settleFiles, spy, start, tempDir } from '../support/app.ts'
import { ask as askPort, assertSpans, assertWhole } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { startCommand } from '../support/processes.ts'
import { zip } from '../support/zip.ts'

const SCRIPT = Array.from({ length: 3000 }, (_, at) => `export const n${at} = ${at % 7}\n`).join('')
const PAGES = Object.fromEntries(
  ['index', 'about', 'shell', 'gone', '404', 'docs/index', 'private/a'].map((name) => [`${name}.html`, name]),
)
const site = (t, files, options) =>
  serve(t, {
    root: tempDir({ ...PAGES, ...files }),
    siteFiles: true,
    extensions: 'html',
    notFound: '404.html',
    ...options,
  })
const outcome = ({ status, headers, text }) => `${status} ${headers.location ?? text}`

async function assertOutcomes(ask, expected) {
  const seen = {}
  for (const path of Object.keys(expected)) seen[path] = outcome(await ask(path))
  assert.deepEqual(seen, expected)
}

describe('_redirects', () => {
  it('redirects by the first match, with placeholders, splats and the query', async (t) => {
    const _redirects = `# a comment
      /was/ /about
      /posts/:year/:name\t/blog/:name?y=:year&from=old#top 302 # why
      /posts/* /blog/:splat 307
      /store id=:id /items/:id 303
      /out/* https://example.org/in/:splat 308
      /pre-* /ü/:splat
      /grüße /about
      /about /never
      /shell /about 302!
      /docs /docs/ 301!`
    await assertOutcomes((await site(t, { _redirects })).ask, {
      '/was': '301 /about',
      '/was/?a=1%202': '301 /about?a=1%202',
      '/posts/2020/a%20b%3F?from=new': '302 /blog/a%20b%3F?y=2020&from=new#top',
      '/posts/a/b/c/': '307 /blog/a/b/c/',
      '/posts': '307 /blog/',
      '/store?id=7&x': '303 /items/7?x',
      '/store': '404 404',
      '/out/a/b': '308 https://example.org/in/a/b',
      '/pre-x': '301 /%C3%BC/x',
      '/gr%C3%BC%C3%9Fe': '301 /about',
      '/about': '200 about',
      '/shell': '302 /about',
      '/docs': '301 /docs/',
      '/docs/': '200 docs/index',
    })
  })

  it('lets no client pick the host, and stays under the prefix', async (t) => {
    const { ask } = await site(t, { _redirects: '/go/* /:splat\n/to/:host https://:host/\n/at/* https://a.test:splat' })
    for (const path of [
      '/go//evil.test',
      '/go/%2Fevil.test',
      '/go/\\evil.test',
      '/go/%09/evil.test',
      '/go/%5C/evil.test',
    ]) {
      assert.equal(new URL((await ask(path)).headers.location, 'http://here').host, 'here', path)
    }
    await assertOutcomes(ask, { '/to/evil.test': '404 404', '/at/@evil.test': '404 404' })
    const mounted = await site(t, { _redirects: '/was /about' }, { prefix: '/:tenant/site' })
    assert.equal(outcome(await mounted.ask('/t/site/was')), '301 /t/site/about')
  })

  it('takes a bare star, and placeholders within a segment', async (t) => {
    const _redirects = `/@:user /people/:user
      /post-:id.html /posts/:id
      /:year-:month/all /archive/:year/:month
      /v:version /releases/:version
      /wiki/Special:Search /search
      * /shell 200`
    await assertOutcomes((await site(t, { _redirects })).ask, {
      '/@ann': '301 /people/ann',
      '/@': '200 shell',
      '/post-7.html': '301 /posts/7',
      '/2020-01-02/all': '301 /archive/2020/01-02',
      '/v2': '301 /releases/2',
      '/wiki/Special:Search': '301 /search',
      '/wiki/Specialty': '200 shell',
      '/about': '200 about',
    })
  })

  it('keeps a value under its target, and its delimiters as they came', async (t) => {
    const _redirects = '/gh/* https://code.test/org/:splat\n/item id=:id /items/:id/view\n/v1/* /docs/:splat 200'
    await assertOutcomes((await site(t, { _redirects })).ask, {
      '/gh/..%2F..%2Fother': '404 404',
      '/gh/a/%2e%2E/%2e%2e/b': '404 404',
      '/gh/..%5Cother': '404 404',
      '/gh/..;/other': '404 404',
      '/item?id=..': '404 404',
      '/v1/..%2Fabout': '404 404',
      '/gh/a..b/...': '301 https://code.test/org/a..b/...',
      '/gh/@a/%C3%A9%40b:c,d+e=f%2B': '301 https://code.test/org/@a/%C3%A9%40b:c,d+e=f%2B',
      '/item?id=a@b': '301 /items/a%40b/view',
    })
  })

  it('rewrites, and gives errors their pages, within allowedPath and dotfiles', async (t) => {
    const _redirects = `/app/* /shell 200
      /v1/* /:splat 200
      /manual /docs/ 200
      /env /.env 200
      /rules /_redirects 200
      /old/* /gone.html 410
      /banned /absent 451
      /docs/* /gone.html 404!`
    const allowedPath = (path) => !/^\/(private|app\/api)\//.test(path)
    const { ask } = await site(t, { _redirects, '.env': 'no' }, { allowedPath, maxAge: '1h' })
    await assertOutcomes(ask, {
      '/app/a%2Fb': '200 shell',
      '/app%2Fb': '404 404',
      '/app/api/x': '404 404',
      '/v1/about': '200 about',
      '/v1/docs%2Findex.html': '302 ./../v1/docs/index.html',
      '/v1/private/a': '404 404',
      '/v1/x/../about': '404 404',
      '/manual': '200 docs/index',
      '/env': '404 404',
      '/rules': '404 404',
      '/old/x': '410 gone',
      '/docs/': '404 gone',
    })
    assert.equal((await ask('/banned')).status, 451)
    assert.equal((await ask('/app/missing.js')).headers['cache-control'], 'no-cache')
  })

  it('skips what it cannot follow, with one warning that gives the line', async (t) => {
    const lines = [
      '/a',
      '/b https://x.test 200',
      '/c /d 302 Country=fr',
      '/e /f 418',
      'https://x.test/* /g',
      '/ok /about',
    ]
    const { ask, logs } = await site(t, { _redirects: lines.join('\n'), _headers: 'X: 1\n/*\n  ETag: 1' })
    for (const _ of [1, 2]) assert.equal(outcome(await ask('/ok')), '301 /about')
    const warned = logs.filter(({ level }) => level === 40).map(({ file, line }) => `${file} ${line}`)
    assert.deepEqual(warned.sort(), [
      '_headers 1',
      '_headers 3',
      ...[1, 2, 3, 4, 5].map((line) => `_redirects ${line}`),
    ])
  })

  it('refuses a path that is longer than any key, before it is matched', async (t) => {
    const { ask } = await site(t, { _redirects: '/* /shell 200' })
    assert.deepEqual(
      [(await ask(`/${'a'.repeat(4096)}`)).status, (await ask(`/${'a'.repeat(4097)}`)).status],
      [200, 414],
    )
  })

  it('follows the rules up to its limits', async (t) => {
    const many = Array.from({ length: 20_001 }, (_, at) => `/r${at} /about`).join('\n')
    const long = `/r0 /about\n#${'x'.repeat(4096 * KiB)}\n/r20000 /about`
    for (const _redirects of [many, long]) {
      const { ask, logs } = await site(t, { _redirects })
      await assertOutcomes(ask, { '/r0': '301 /about', '/r20000': '404 404' })
      assert.ok(logs.some(({ msg }) => msg.includes('skipped with all after it')))
    }
  })
})

describe('site files', () => {
  it('give headers by path, under the option', async (t) => {
    const _headers = `/*\n\tX-All: 1\n\tX-All: 2\n  X-Mine: file\n/:page\n  X-Top: yes\n/*.js\n  Cache-Control: max-age=60\n  ! X-All\n/about\n  Cache-Control: max-age=5`
    const { ask } = await site(t, { _headers, 'a/b.js': '1' }, { headers: { '/**': { 'X-Mine': 'option' } } })
    const seen = async (path) => {
      const { headers } = await ask(path)
      return ['x-all', 'x-mine', 'x-top', 'cache-control'].map((name) => headers[name])
    }
    assert.deepEqual(await seen('/about'), ['1, 2', 'option', 'yes', 'max-age=5'])
    assert.deepEqual(await seen('/a/b.js'), [undefined, 'option', undefined, 'max-age=60'])
    assert.equal((await seen('/a/missing.js'))[3], 'no-cache')
  })

  it('fill placeholders into headers as text, and take the default Cache-Control back', async (t) => {
    const _headers = '/film/:title\n  X-Title: ":title"\n/docs/*\n  Link: </:splat>; rel=canonical\n  ! Cache-Control'
    const { ask } = await site(t, { _headers: `${_headers}\n/v:id\n  X-Id: urn:id :id` }, { maxAge: '1h' })
    assert.equal((await ask('/v2')).headers['x-id'], 'urn:id 2')
    for (const path of ['', 'a/b/'])
      assert.equal((await ask(`/docs/${path}`)).headers.link, `</${path}>; rel=canonical`)
    assert.equal((await ask('/film/a%22%0D%0A;%E6%97%A5')).headers['x-title'], '"a%22%0D%0A%3B%E6%97%A5"')
    const { headers } = await ask('/docs/index.html')
    assert.deepEqual([headers.link, headers['cache-control']], ['</index.html>; rel=canonical', undefined])
    assert.equal((await ask('/docs/', { authorization: 'Bearer a' })).headers['cache-control'], 'private')
    assert.equal((await ask('/docs/absent')).headers['cache-control'], 'no-cache')
  })

  it('make a miss use the nearest not-found page that the client may see', async (t) => {
    const files = { 'fr/404.html': 'perdu', 'fr/a/404.html': 'closed', _redirects: '/fr/a/404.html 403!' }
    await assertOutcomes((await site(t, files)).ask, {
      '/fr/a/b/c': '404 perdu',
      '/fr/': '404 perdu',
      '/de/a': '404 404',
    })
    await assertOutcomes((await site(t, files, { notFound: '/404.html' })).ask, { '/fr/x': '404 404' })
    await assertOutcomes((await site(t, files, { siteFiles: false })).ask, { '/fr/x': '404 404' })
  })

  it('are neither served, listed nor packed, and a change is seen at once in any encoding', async (t) => {
    settleFiles(t)
    const root = tempDir({ _redirects: '/b /a 404!', _headers: '', a: 'a', b: 'b' })
    const { ask } = await serve(t, { root, siteFiles: true, list: true, zipFolders: true })
    for (const path of ['/_redirects', '/_headers', '/%5Fheaders']) assert.equal((await ask(path)).status, 404)
    assert.deepEqual((await ask('/')).json.files, ['a'])
    const packed = await serve(t, { store: zipStore((await ask('/?download=zip')).body), list: true })
    assert.deepEqual((await packed.ask('/')).json.files, ['a'])
    const utf16 = (text) => Buffer.from(text, 'utf16le')
    for (const [at, save] of [
      String,
      (text) => `\ufeff${text}`,
      utf16,
      (text) => utf16(`\ufeff${text}`).swap16(),
    ].entries()) {
      fs.writeFileSync(`${root}/_redirects`, save(`/ü\t/${at}\r\n`))
      assert.equal(outcome(await ask('/%C3%BC')), `301 /${at}`)
    }
    fs.rmSync(`${root}/_redirects`)
    assert.equal((await ask('/%C3%BC')).status, 404)
  })

  it('stand while the origin is down', async (t) => {
    let isDown = false
    const objects = objectsUnder('/', { a: 'a', _headers: '/*\n X-Rule: 1' }, { 'cache-control': 'max-age=60' })
    const origin = await startOrigin(t, (request, response) =>
      isDown ? response.writeHead(500).end() : objects(request, response),
    )
    const { ask } = await serve(t, { store: cachedStore(httpStore(origin.url, { retries: 0 })), siteFiles: true })
    await ask('/a')
    isDown = true
    const { text, headers } = await ask('/a')
    assert.deepEqual([text, headers['x-rule']], ['a', '1'])
  })
})

describe('compress', () => {
  const [br, gzip] = [{ 'accept-encoding': 'gzip, br' }, { 'accept-encoding': 'gzip, br;q=0.5' }]

  it('sends br or gzip under its own tag, and ranges of the plain bytes', async (t) => {
    const root = tempDir({ 'a.js': SCRIPT, 'photo.js': Buffer.concat([PNG, noise(9000)]), 'tiny.js': '1' })
    const { ask } = await serve(t, { root, compress: true })
    const [plain, first, second] = [await ask('/a.js'), await ask('/a.js', br), await ask('/a.js', gzip)]
    assert.deepEqual(
      [plain.text, `${zlib.brotliDecompressSync(first.body)}`, `${zlib.gunzipSync(second.body)}`],
      Array(3).fill(SCRIPT),
    )
    assert.equal(new Set([plain, first, second].map(({ headers }) => headers.etag)).size, 3)
    const unchanged = await ask('/a.js', { ...br, 'if-none-match': first.headers.etag })
    for (const { headers } of [plain, first, unchanged]) assert.equal(headers.vary, 'Accept-Encoding')
    assert.deepEqual([unchanged.status, first.type], [304, 'text/javascript'])
    assert.equal((await ask('/a.js', br, 'HEAD')).headers['content-length'], `${first.body.length}`)
    assertSpans(await ask('/a.js', { ...br, range: 'bytes=5-9' }), SCRIPT, [5, 9])
    assertWhole(await ask('/a.js', { ...br, range: 'bytes=5-', 'if-range': first.headers.etag }), SCRIPT)
    for (const path of ['/photo.js', '/tiny.js'])
      assert.equal((await ask(path, br)).headers['content-encoding'], undefined)
    fs.writeFileSync(`${root}/a.js`, SCRIPT.toUpperCase())
    assert.equal(`${zlib.gunzipSync((await ask('/a.js', gzip)).body)}`, SCRIPT.toUpperCase())
  })

  it('reads and compresses a version once, and private content for each request', async (t) => {
    const fields = { type: 'text/plain', etag: '1' }
    const contents = { shared: spy(SCRIPT, fields), private: spy(SCRIPT, { ...fields, cacheControl: 'private' }) }
    const { ask } = await serve(t, { store: { open: (key) => contents[key] }, compress: true })
    for (const key of ['shared', 'private']) await Promise.all([1, 2, 3, 4].map(() => ask(`/${key}`, br)))
    assert.deepEqual([contents.shared.reads.length, contents.private.reads.length], [1, 4])
  })

  it('gives way to no-transform and to a copy, and works for sendContent', async (t) => {
    const copy = zlib.gzipSync(SCRIPT, { level: 1 })
    const root = tempDir({ 'a.js': SCRIPT, 'a.js.gz': copy, 'b.js': SCRIPT })
    const { ask } = await start(t, async (app) => {
      await app.register(serveContent, { compress: true })
      await app.register(serveContent, {
        root,
        preCompressed: true,
        headers: { '/b.js': { 'Cache-Control': 'no-transform' } },
      })
      app.get('/own', (_, reply) => reply.sendContent(bufferContent(SCRIPT)))
    })
    assertWhole(await ask('/a.js', br), copy)
    assertWhole(await ask('/b.js', br), SCRIPT)
    assert.equal((await ask('/own', br)).headers['content-encoding'], 'br')
  })
})

it('a lone copy is decoded for a client that does not take it', async (t) => {
  const root = tempDir({ 'a.js.gz': zlib.gzipSync(SCRIPT), 'b.js.br': zlib.brotliCompressSync(SCRIPT) })
  const { ask } = await serve(t, { root, preCompressed: true })
  for (const [path, headers] of [
    ['/a.js'],
    ['/a.js', { 'accept-encoding': 'br' }],
    ['/b.js', { 'accept-encoding': 'gzip' }],
  ]) {
    const answer = await ask(path, headers)
    assertWhole(answer, SCRIPT)
    assert.equal(answer.type, 'text/javascript')
  }
})

it('--site serves a folder, a ZIP and an origin alike', async (t) => {
  const files = { ...PAGES, 'a.js': SCRIPT, _redirects: '/was /about', _headers: '/*\n X-Rule: 1' }
  const origin = await startOrigin(t, objectsUnder('/', files))
  for (const source of [tempDir(files), `${tempDir({ 'a.zip': zip(files) })}/a.zip`, origin.url]) {
    const { port } = await startCommand(t, [source, '--site'])
    const ask = (...request) => askPort(port, ...request)
    await assertOutcomes(ask, {
      '/was': '301 /about',
      '/about/?a': '301 ../about?a',
      '/about': '200 about',
      '/_headers': '404 404',
    })
    const { headers } = await ask('/a.js', { 'accept-encoding': 'br' })
    assert.deepEqual([headers['content-encoding'], headers['x-rule']], ['br', '1'])
  }
})

it('the command takes --fallback, --index and --dotfiles', async (t) => {
  const root = tempDir({ 'a/b.htm': 'b', '.zarray': '{}', 'shell.html': 'shell' })
  const { port } = await startCommand(t, [root, '--fallback', 'shell.html', '--index', 'b.htm', '--dotfiles', 'allow'])
  const ask = (path) => askPort(port, path, { accept: 'text/html' })
  await assertOutcomes(ask, { '/a/': '200 b', '/.zarray': '200 {}', '/u/7': '200 shell' })
})
