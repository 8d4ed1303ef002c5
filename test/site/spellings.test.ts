import assert from 'node:assert/strict'
import { it } from 'node:test'
import fc from 'fast-check'
import serveContent, { blobStore, cachedStore, directoryStore, httpStore, s3Store } from '../../src/index.ts'
import { serve, start, tempDir } from '../support/app.ts'
import { assertWhole } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'

const FILES = {
  'index.html': 'home',
  'open/a b.txt': 'open',
  'open/@a': 'at',
  'private/s.txt': 'secret',
  'private/index.html': 'secret',
  'deep/private/s.txt': 'secret',
  '@staff/s.txt': 'secret',
}
const root = tempDir(FILES)

/** Reads `a//b` as `a/b`, as nginx does. */
async function mergingOrigin(t) {
  const handler = objectsUnder('/b/', FILES)
  const { url } = await startOrigin(t, (q, r) => handler({ url: q.url.replace(/\/+/g, '/'), headers: q.headers }, r))
  return url
}

const STORES = {
  'a folder': () => directoryStore(root),
  'an origin': async (t) => httpStore(`${await mergingOrigin(t)}/b`),
  'a cached origin': async (t) => cachedStore(httpStore(`${await mergingOrigin(t)}/b`), { ttl: 60_000 }),
  'a bucket': async (t) => s3Store({ bucket: 'b', endpoint: await mergingOrigin(t), credentials: false }),
  async 'a blob store'() {
    const store = blobStore(tempDir())
    for (const [key, text] of Object.entries(FILES)) await store.put(key, text)
    return store
  },
}

/** Follows redirects, none of which may leave the host. */
async function follow(ask, target, left = 4) {
  const response = await ask(target)
  if (!response.headers.location) return response
  const { host, pathname, search } = new URL(response.headers.location, `http://host${target}`)
  assert.ok(host === 'host' && left > 0, `${target} leads to ${response.headers.location}`)
  return follow(ask, pathname + search, left - 1)
}

for (const [name, create] of Object.entries(STORES)) {
  it(`no spelling of a key in ${name} gets round the app's own route`, async (t) => {
    for (const tidyPaths of [false, true]) {
      const { ask } = await start(t, async (app) => {
        for (const folder of ['private', 'deep/private', '@staff'])
          app.get(`/m/${folder}/*`, (_, reply) => reply.code(401).send())
        await app.register(serveContent, { store: await create(t), prefix: '/m', tidyPaths })
      })
      const guarded = `private%2Fs.txt private%2fs.txt private%2F deep%2Fprivate/s.txt deep//private/s.txt
        deep/./private/s.txt /private/s.txt %2Fprivate/s.txt %40staff/s.txt %70rivate%2Fs.txt open%2F..%2Fprivate/s.txt
        private%2Fs.txt#/private/s.txt`
      for (const spelling of guarded.split(/\s+/)) {
        assert.match(`${(await follow(ask, `/m/${spelling}`)).status}`, /^40[14]$/, spelling)
      }
      assertWhole(await ask('/m/open/%40a'), 'at')
      const { status, text } = await follow(ask, '/m/open%2Fa%20b.txt?q')
      assert.equal(status === 200 ? text : status, name === 'a folder' && !tidyPaths ? 404 : 'open')
    }
  })
}

it('tidyPaths redirects what would be a 404, with its query', async (t) => {
  const { ask } = await serve(t, { root, tidyPaths: true })
  for (const [from, to] of Object.entries({
    '/./index.html?a=//': '/index.html?a=//',
    '//open///a%20b.txt': '/open/a%20b.txt',
    '/open%2F%2E%2Fx': '/open/x',
    '/open/.': '/open/',
    '/open/../index.html': undefined,
    '/open/absent': undefined,
  })) {
    assert.equal((await ask(from)).headers.location, to, from)
  }
})

it('no redirect leaves the host or goes in circles', async (t) => {
  const pieces = fc.constantFrom('/', '/', '%2F', '.', '..', '%2e', '\\', '%5C', 'evil.example', 'open', '@a', ':')
  for (const routerOptions of [{}, { ignoreDuplicateSlashes: true, ignoreTrailingSlash: true }]) {
    const store = await STORES['a blob store']()
    const { ask } = await serve(t, { store, tidyPaths: true, list: true }, { routerOptions })
    const property = fc.asyncProperty(fc.array(pieces, { maxLength: 6 }), async (some) => {
      assert.ok((await follow(ask, `/${some.join('')}`)).status < 500)
    })
    await fc.assert(property, { seed: 1, numRuns: 150 })
  }
})

it('%2F in a parameter of the prefix, or in a route of a single-page app, is no key', async (t) => {
  const { ask } = await serve(t, { root, prefix: '/p/:name', fallback: 'index.html', tidyPaths: true })
  assertWhole(await ask('/p/@scope%2Fname/open/a%20b.txt'), 'open')
  assertWhole(await ask('/p/x/repo/a%2Fb', { accept: 'text/html' }), 'home')
  assert.equal((await ask('/p/a%2Fb/open%2Fx')).headers.location, '/p/a%2Fb/open/x')
})
