import assert from 'node:assert/strict'
import { describe, it } from 'node:test'
import { MiB, noise, PNG, serve, TEN } from './app.ts'
import { assertSpans, assertWhole } from './client.ts'

const LARGE = Buffer.concat([PNG, noise(2 * MiB)])
const ODD_KEYS = ['a b', 'a+b', '100%', 'a%20b', 'q?x=1', 'h#1', 's;t', "i'(*)!", 'a&b=c', '~$@,:', '文字/😀', 'é']

export const OBJECTS = {
  'ten.txt': TEN,
  empty: '',
  large: LARGE,
  'sub/deep/style.css': 'a{}',
  'sub/z.txt': 'z',
  ...Object.fromEntries(ODD_KEYS.map((key) => [`odd/${key}`, `is ${key}`])),
}

const context = { signal: new AbortController().signal }

async function read(content, offset, length) {
  const bytes = await content.read(offset, length, context)
  if (bytes instanceof Uint8Array) return Buffer.from(bytes)
  return Buffer.concat(await gather(bytes))
}

export async function gather(iterable) {
  const items = []
  for await (const item of iterable) items.push(item)
  return items
}

/** What every store must do. `create(t)` gives a store that holds OBJECTS. */
export function storeContract(name, create, { browses = true } = {}) {
  describe(`${name} keeps the store contract`, () => {
    it('gives undefined for a missing key and for a folder', async (t) => {
      const store = await create(t)
      t.after(() => store.close())
      for (const key of ['absent', 'sub', 'sub/', '', '../ten.txt', 'ten.txt/x', 'x'.repeat(5000)]) {
        assert.equal(await store.open(key), undefined, key)
      }
    })

    it('reads any span, in any order and at the same time', async (t) => {
      const store = await create(t)
      t.after(() => store.close())
      const content = await store.open('large')
      assert.equal(content.size, LARGE.length)
      const spans = [
        [MiB, 300_000],
        [0, 1],
        [LARGE.length - 1, 1],
        [65_535, 2],
        [0, LARGE.length],
        [4000, 200],
      ]
      const check = async ([offset, length]) => {
        assert.ok((await read(content, offset, length)).equals(LARGE.subarray(offset, offset + length)))
      }
      for (const span of spans) await check(span)
      await Promise.all(spans.map(check))
      await content.close()
    })

    it('serves wholes, ranges, parts and empty content, with one type for all', async (t) => {
      const { ask } = await serve(t, { store: await create(t) })
      const far = await ask('/large', { range: 'bytes=2000000-2000099' })
      assertSpans(far, LARGE, [2_000_000, 2_000_099])
      assertSpans(await ask('/large', { range: 'bytes=-7' }), LARGE, [LARGE.length - 7, LARGE.length - 1])
      assertSpans(await ask('/large', { range: 'bytes=1500000-1600000,3-9' }), LARGE, [1_500_000, 1_600_000], [3, 9])
      assertWhole(await ask('/large'), LARGE)
      assertWhole(await ask('/empty', { range: 'bytes=0-9' }), '')
      assert.equal((await ask('/ten.txt', { range: 'bytes=10-' })).headers['content-range'], 'bytes */10')
      const head = await ask('/large', {}, 'HEAD')
      assert.deepEqual(
        [far.type, head.type, head.headers['content-length']],
        ['image/png', 'image/png', `${LARGE.length}`],
      )
      assert.equal((await ask('/sub/deep/style.css')).type, 'text/css')
    })

    it('has a strong tag on which two instances agree', async (t) => {
      const [one, two] = [await serve(t, { store: await create(t) }), await serve(t, { store: await create(t) })]
      const { etag } = (await one.ask('/ten.txt')).headers
      assert.match(etag, /^"/)
      assert.equal((await two.ask('/ten.txt', { 'if-none-match': etag })).status, 304)
      assertSpans(await two.ask('/ten.txt', { range: 'bytes=4-', 'if-range': etag }), TEN, [4, 9])
    })

    it('serves keys with any characters', async (t) => {
      const { ask } = await serve(t, { store: await create(t) })
      for (const key of ODD_KEYS)
        assertWhole(await ask(`/odd/${key.split('/').map(encodeURIComponent).join('/')}`), `is ${key}`)
    })

    it('behaves the same behind a wrapper', async (t) => {
      const inner = await create(t)
      const wrapper = {
        open: (key, context) => inner.open(key.replace(/^v2\//, ''), context),
        browse: browses ? (folder, context) => inner.browse(folder.replace(/^v2\//, ''), context) : undefined,
      }
      const options = { index: 'z.txt', list: browses }
      const [bare, wrapped] = [
        await serve(t, { ...options, store: inner }),
        await serve(t, { ...options, store: wrapper }),
      ]
      const seen = ({ status, body, headers: { date, age, location, 'cache-status': cache, ...headers } }) => ({
        status,
        headers: status === 404 ? {} : headers,
        body: status === 404 ? '' : body,
      })
      const keys = ['ten.txt', 'sub', 'sub/', 'sub/deep', 'sub/deep/', 'sub/z.txt', 'sub%2Fz.txt', 'sub%2Fdeep%2F']
      for (const key of [...keys, '.env', '../ten.txt', 'sub/../ten.txt', 'absent']) {
        for (const request of [{}, { range: 'bytes=0-0' }, { 'if-none-match': '*' }]) {
          assert.deepEqual(
            seen(await wrapped.ask(`/v2/${key}`, request)),
            seen(await bare.ask(`/${key}`, request)),
            key,
          )
        }
      }
    })

    it('lets a wrapper restate the origin of its content, in the new fields or the deprecated ones', async (t) => {
      const inner = await create(t)
      t.after(() => inner.close())
      const headersWith = async (...changes) => {
        const wrap = (content, change) => content && { ...content, ...change(content) }
        const open = async (key, context) => changes.reduce(wrap, await inner.open(key, context))
        const { ask } = await serve(t, { store: { open }, metadata: () => ({ type: 'text/html' }) })
        const { headers, text } = await ask('/ten.txt')
        assert.equal(text, TEN)
        return [headers['content-security-policy'], headers['content-disposition']?.split(';')[0]]
      }
      const restated = (fields) => (content) => ({ origin: { ...content.origin, ...fields } })
      const guarded = restated({ untrusted: true, disposition: 'attachment' })
      assert.deepEqual(await headersWith(guarded), ['sandbox', 'attachment'])
      assert.deepEqual(await headersWith(restated({ untrusted: false })), [undefined, undefined])
      assert.deepEqual(await headersWith(() => ({ untrusted: true })), ['sandbox', undefined])
      const trusted = restated({ untrusted: false })
      assert.deepEqual(await headersWith(trusted, () => ({ untrusted: true })), ['sandbox', undefined])
    })

    if (!browses) return
    it('lists a folder in order, from any name on', async (t) => {
      const store = await create(t)
      t.after(() => store.close())
      const names = async (folder, after) =>
        (await gather(await store.browse(folder, { after }))).map((entry) => entry.name)
      assert.deepEqual(await names(''), ['empty', 'large', 'odd/', 'sub/', 'ten.txt'])
      assert.deepEqual(await names('', 'odd/'), ['sub/', 'ten.txt'])
      assert.deepEqual(await names('odd/'), ODD_KEYS.map((key) => key.replace(/\/.*/, '/')).sort())
      assert.equal((await gather(await store.browse('sub/')))[1].size, 1)
      assert.equal(await store.browse('absent/'), undefined)
    })
  })
}
