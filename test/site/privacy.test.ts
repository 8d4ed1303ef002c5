import assert from 'node:assert/strict'
import { describe, it } from 'node:test'
import serveContent, { bufferContent } from '../../src/index.ts'
import fastifyStatic from '../../src/static/index.ts'
import { serve, start, tempDir } from '../support/app.ts'

const root = tempDir({ 'a.txt': 'a', '404.html': 'lost', 'sub/b.txt': 'b' })
const AUTHORIZED = { authorization: 'Bearer a' }
const storeOf = (fields) => ({ open: () => ({ ...bufferContent('a'), ...fields }) })

const withHook = (t, hook, headers, options, plugin = serveContent) =>
  start(t, (app) => app.addHook(hook, async (_, reply) => void reply.headers(headers)).register(plugin, options))

describe('an answer for one user', () => {
  const LIFETIMES = [
    [{ root, maxAge: '1m' }, 'private, max-age=60'],
    [{ root }, 'no-cache'],
    [{ store: storeOf({ cacheControl: 'public, max-age=5, s-maxage=9' }) }, 'private, max-age=5'],
    [{ store: storeOf({ origin: { headers: { expires: 'x', 'cdn-cache-control': 'max-age=9' } } }) }, 'private'],
    [{ root, cacheControl: 'public, max-age=1' }, 'public, max-age=1'],
    [{ root, headers: { '/**': { 'Cache-Control': 'public, max-age=2' } } }, 'public, max-age=2'],
    [{ root, maxAge: '1m', setHeaders: (reply) => reply.header('cache-control', 'public') }, 'public'],
  ]
  const assertLifetime = ({ headers }, expected) =>
    assert.deepEqual([headers['cache-control'], headers['cdn-cache-control']], [expected, undefined])

  it('is private where the request has credentials, unless the app has said otherwise', async (t) => {
    for (const [options, expected] of LIFETIMES) {
      assertLifetime(await (await serve(t, options)).ask('/a.txt', AUTHORIZED), expected)
    }
  })

  it('is private where a hook sets a cookie, however late', async (t) => {
    for (const hook of ['onRequest', 'onSend']) {
      for (const [options, expected] of LIFETIMES) {
        const { ask } = await withHook(t, hook, { 'set-cookie': 'id=1' }, options)
        for (const headers of [{}, { 'if-none-match': '*' }]) assertLifetime(await ask('/a.txt', headers), expected)
      }
      const { ask } = await withHook(t, hook, { 'set-cookie': 'id=1' }, { root, maxAge: '1m' }, fastifyStatic)
      assertLifetime(await ask('/a.txt'), 'private, max-age=60')
    }
  })
})

it("the plugin's cacheControl and download go on its files, and give no listing or error a lifetime", async (t) => {
  const headers = { '/**': { 'Cache-Control': 'public', 'Content-Disposition': 'inline' } }
  const options = { cacheControl: 'private, max-age=9', download: true, list: true, notFound: '404.html', query: true }
  const { ask } = await serve(t, { root, headers, ...options })
  const seen = async (path) => {
    const { headers } = await ask(path)
    return [headers['cache-control'], headers['content-disposition']]
  }
  assert.deepEqual(await seen('/a.txt'), ['private, max-age=9', 'attachment; filename=a.txt'])
  assert.deepEqual(await seen('/a.txt?filename=c.txt'), ['private, max-age=9', 'attachment; filename=c.txt'])
  for (const path of ['/sub/', '/absent']) assert.deepEqual(await seen(path), ['private, no-cache', undefined])
})

it("a hook's Content-Disposition and Expires outrank those of a rule", async (t) => {
  const own = { 'content-disposition': 'attachment', expires: 'Thu, 01 Jan 1970 00:00:00 GMT' }
  const headers = { '/**': { 'Content-Disposition': 'inline', Expires: 'Fri, 01 Jan 2100 00:00:00 GMT' } }
  const answer = await (await withHook(t, 'onRequest', own, { root, headers })).ask('/a.txt')
  assert.deepEqual({ ...answer.headers, ...own }, answer.headers)
})

it("the query cannot turn a rule's download into a page", async (t) => {
  const { ask } = await serve(t, { root, query: true, headers: { '/**': { 'Content-Disposition': 'attachment' } } })
  assert.match((await ask('/a.txt?filename=b.txt')).headers['content-disposition'], /^attachment; filename="?b/)
})
