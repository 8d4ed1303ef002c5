import assert from 'node:assert/strict'
import { it } from 'node:test'
import Fastify from 'fastify'
import serveContent, { cachedStore, httpStore, signLink } from '../../src/index.ts'
import { serve, TEN, tempDir } from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'

const [SECRET, OLD] = ['s'.repeat(32), 'o'.repeat(32)]
const HOUR = { expiresIn: 3_600_000 }
const FILES = {
  'show/a b.txt': TEN,
  'show/low/0.ts': 'segment',
  'shows.txt': 'no',
  'index.html': 'no',
  'cafe\u0301/x': 'x',
}
const root = tempDir(FILES)

it('a link opens its file alone, privately, and until it expires', async (t) => {
  const { ask, logs } = await serve(t, {
    root,
    prefix: '/:tenant',
    linkSecret: [SECRET, OLD],
    maxAge: '1y',
    query: true,
  })
  const link = signLink(SECRET, '/t/show/a b.txt', { expiresIn: 60_500 })
  const answer = await ask(`${link}?download=true`, { range: 'bytes=1-2' })
  assertSpans(answer, TEN, [1, 2])
  assert.match(answer.headers['cache-control'], /^private, max-age=[1-6]?\d$/)
  assertWhole(await ask(signLink(OLD, '/t/show/a%20b.txt', HOUR)), TEN)
  for (const target of [
    '/t/show/a%20b.txt',
    link.replace('a%20b.txt', 'low/0.ts'),
    link.replace('a%20b.txt', ''),
    link.replace('/t/', '/other/'),
    link.replace('_s.', '_s.1'),
    signLink('x'.repeat(32), '/t/shows.txt', HOUR),
    signLink(SECRET, '/t/shows.txt', { expiresIn: 0 }),
  ]) {
    assert.equal((await ask(target)).status, 403, target)
  }
  assert.equal((await ask(signLink(SECRET, '/t/absent', HOUR))).status, 404)
  assert.doesNotMatch(JSON.stringify(logs), /[\da-f]{32}/)
})

it('a link to a folder covers all under it, and nothing else', async (t) => {
  const options = {
    root,
    linkSecret: SECRET,
    list: true,
    redirect: true,
    fallback: 'index.html',
    notFound: 'shows.txt',
  }
  const { ask } = await serve(t, options)
  const link = signLink(SECRET, '/show/', HOUR)
  assertWhole(await ask(`${link}low/0.ts`), 'segment')
  assert.deepEqual((await ask(link)).json.dirs, ['low'])
  assert.equal((await ask(`${link}low`)).headers.location, `${link}low/`)
  for (const name of ['../shows.txt', '%2e%2e/shows.txt', '..%2Fshows.txt', '..%5Cshows.txt', 'absent']) {
    const { status, text } = await ask(link + name, { accept: 'text/html' })
    assert.ok(status >= 400 && text !== 'no', name)
  }
  const composed = `${signLink(SECRET, '/café/', HOUR)}x`
  assertWhole(await ask(new URL((await ask(composed)).headers.location, `http://x${composed}`).pathname), 'x')
})

it('links share one entry of a cache, and pass on no lifetime to shared ones', async (t) => {
  const lifetimes = { 'cache-control': 'public, s-maxage=60', 'cdn-cache-control': 'max-age=60' }
  const origin = await startOrigin(t, objectsUnder('/', { a: TEN }, lifetimes))
  const { ask } = await serve(t, {
    store: cachedStore(httpStore(origin.url, { forwardQuery: true })),
    linkSecret: SECRET,
  })
  for (const expiresIn of [1e5, 2e5]) {
    const { headers } = await ask(signLink(SECRET, '/a', { expiresIn }))
    assert.deepEqual([headers['cache-control'], headers['cdn-cache-control']], ['private, no-cache', undefined])
  }
  assert.deepEqual(
    origin.requests.map(({ url }) => url),
    ['/a'],
  )
})

it('refuses a short secret, and a path that is none', async () => {
  await assert.rejects(
    Fastify().register(serveContent, { root, linkSecret: 'short' }).ready(),
    /at least 32 characters/,
  )
  assert.throws(() => signLink('short', '/a', HOUR), /at least 32 characters/)
  assert.throws(() => signLink(SECRET, '/a', {}), /"expiresIn"/)
  for (const path of ['a', '//host/a', '/a/../b']) assert.throws(() => signLink(SECRET, path, HOUR), /"path"/)
})
