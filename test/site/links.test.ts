import assert from 'node:assert/strict'
import { createHmac } from 'node:crypto'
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
  const { text: page } = await ask(`${link}low/`, { accept: 'text/html' })
  assert.deepEqual(page.match(/href="[^"]*"/g), ['href="./../"', 'href="./0.ts"'])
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

/** A link as the releases signed it that went by the NFC form of its path. */
function earlierLink(path) {
  const expiry = (Date.now() + 60_000).toString(36)
  const signature = createHmac('sha256', SECRET).update(`${expiry} ${path.normalize()}`).digest('hex').slice(0, 32)
  return encodeURI(path.split('/').toSpliced(-1, 0, `_s.${expiry}.${signature}`).join('/'))
}

async function follow(ask, target) {
  const { headers, status, text } = await ask(target)
  if (headers.location) return follow(ask, new URL(headers.location, `http://here${target}`).pathname)
  return status === 200 ? text : status
}

it('a link reaches no other name that Unicode counts as the same', async (t) => {
  const [composed, decomposed, kelvin] = ['jos\u00e9', 'jose\u0301', '\u212a']
  const files = Object.fromEntries([composed, decomposed, 'K', kelvin].map((name) => [`${name}/a`, name]))
  const { ask } = await serve(t, { root: tempDir({ ...files, [`${decomposed}/b`]: 'b' }), linkSecret: SECRET })
  const swapped = (link, own, twin) => link.replace(`/${encodeURI(own)}/`, `/${encodeURI(twin)}/`)
  const sign = (path) => signLink(SECRET, path, HOUR)
  for (const [own, twin, signers] of [
    [composed, decomposed, [sign, earlierLink]],
    ['K', kelvin, [sign, earlierLink]],
    [decomposed, composed, [sign]],
    [kelvin, 'K', [sign]],
  ]) {
    for (const link of signers.flatMap((signer) => [`${signer(`/${own}/`)}a`, signer(`/${own}/a`)])) {
      assert.deepEqual([await follow(ask, link), await follow(ask, swapped(link, own, twin))], [own, 403], link)
    }
  }
  for (const link of [`${sign(`/${composed}/`)}b`, sign(`/${composed}/b`)]) assert.equal(await follow(ask, link), 404)
})

it('links of earlier releases keep working, in any Unicode form', async (t) => {
  const files = { 'a.txt': 'a', 'cafe\u0301/b': 'b', '\u2126/\u00e9e\u0301': 'c' }
  const { ask } = await serve(t, { root: tempDir(files), linkSecret: SECRET })
  for (const [key, text] of Object.entries({ ...files, 'caf\u00e9/b': 'b' })) {
    assert.equal(await follow(ask, earlierLink(`/${key}`)), text, key)
    assert.equal(
      await follow(ask, earlierLink(`/${key.replace(/[^/]*$/, '')}`) + encodeURI(key.split('/').at(-1))),
      text,
    )
  }
})

it('a redirect keeps the signature within the signed folder, and only there', async (t) => {
  const _redirects = '/docs/old /docs/v2/new\n/docs/top /docs\n/docs/out /other\n/docs/far https://example.org/docs/a'
  const root = tempDir({ 'docs/v2/new': 'new', 'docs/index.html': 'top', other: 'no', _redirects })
  const { ask } = await serve(t, { root, prefix: '/m', linkSecret: SECRET, siteFiles: true })
  const link = signLink(SECRET, '/m/docs/', HOUR)
  assert.deepEqual([await follow(ask, `${link}old`), await follow(ask, `${link}top`)], ['new', 'top'])
  assert.equal((await ask(`${link}out`)).headers.location, '/m/other')
  assert.equal((await ask(`${link}far`)).headers.location, 'https://example.org/docs/a')
})

it('no spelling of a signature is logged', async (t) => {
  const { ask, logs } = await serve(t, { root, linkSecret: SECRET })
  const link = signLink(SECRET, '/shows.txt', HOUR)
  const [signature] = /[\da-f]{32}/.exec(link)
  const escaped = `%${signature.charCodeAt(0).toString(16)}${signature.slice(1)}`
  for (const [from, to] of [
    ['_s', '%5Fs'],
    ['_s.', '_%73%2e'],
    ['_s', '%255Fs'],
    [signature, escaped],
  ]) {
    await ask(link.replace(from, to))
  }
  assert.ok(logs.length >= 4 && !JSON.stringify(logs).includes(signature.slice(1)))
})

it('a link has nothing at which a mail program would cut it', async (t) => {
  const name = "Ann's (final)*!."
  const { ask } = await serve(t, { root: tempDir({ [name]: 'a' }), prefix: '/(a)', linkSecret: SECRET })
  const link = signLink(SECRET, `/(a)/${name}`, HOUR)
  assert.doesNotMatch(link, /['()!*]|\.$/)
  assertWhole(await ask(link), 'a')
})
