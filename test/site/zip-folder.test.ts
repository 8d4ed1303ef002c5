import assert from 'node:assert/strict'
import fs from 'node:fs'
import { describe, it } from 'node:test'
import fc from 'fast-check'
import { bufferContent, streamContent } from '../../src/index.ts'
import { distinctNames, isPlainName } from '../../src/zip/names.ts'
import { linuxOnly, serve, TEN, tempDir } from '../support/app.ts'
import { mockBucket } from '../support/bucket.ts'
import { unpack } from '../support/zip.ts'

const ZIP = '/?download=zip'

async function textsIn({ body }) {
  return Object.fromEntries(Object.entries(await unpack(body)).map(([name, bytes]) => [name, `${bytes}`]))
}

/** A store that, like a bucket, has any keys at all, and lists them with their sizes and tags. */
function bucketOf(files) {
  return {
    open: (key) => (files[key] === undefined ? undefined : bufferContent(files[key], { etag: '1' })),
    async *browse(folder) {
      const keys = Object.keys(files).filter((key) => key.startsWith(folder))
      for (const name of new Set(keys.map((key) => key.slice(folder.length).replace(/\/.*/s, '/')).sort()))
        yield { name, size: files[folder + name]?.length ?? 0, etag: '1' }
    },
  }
}

describe("the names in a folder's ZIP", () => {
  it('are changed where they are unsafe, and leave the others alone', linuxOnly, async (t) => {
    const files = {
      'Q: a.txt': '1',
      'Q_ a.txt': '2',
      'A:B t/x': '3',
      'A:B t/y': '4',
      'a_b t/x': '5',
      '..\\up': '6',
      'd/C:x': '7',
    }
    const { ask } = await serve(t, { root: tempDir(files), zipFolders: true, dotfiles: 'allow' })
    assert.deepEqual(await textsIn(await ask(ZIP)), {
      'Q_ a (2).txt': '1',
      'Q_ a.txt': '2',
      'A_B t (2)/x': '3',
      'A_B t (2)/y': '4',
      'a_b t/x': '5',
      '.._up': '6',
      'd/C:x': '7',
    })
  })

  it('make room for keys that no file system has, but not for those that cannot be opened', async (t) => {
    const store = bucketOf({ a: '1', 'a/b': '2', 'a//b': '3', [`${'é'.repeat(200)}.txt`]: '4', 'a/..': undefined })
    const { ask } = await serve(t, { store, zipFolders: true, dotfiles: 'allow' })
    const expected = { 'a (2)': '1', 'a/b': '2', 'a/_/b': '3', [`${'é'.repeat(125)}.txt`]: '4' }
    assert.deepEqual(await textsIn(await ask(ZIP)), expected)
  })

  it('can always be unpacked side by side', () => {
    const pieces = fc.constantFrom('a', 'A', '/', '/', '.', '\\', ':', '_', ' (2)', '\0', '\ud800', 'é'.repeat(130))
    const property = fc.property(fc.array(fc.string({ unit: pieces, maxLength: 5 }), { size: 'medium' }), (given) => {
      const names = distinctNames(given)
      assert.equal(new Set(names).size, given.length)
      for (const [at, name] of names.entries()) {
        assert.ok(isPlainName(name), name)
        assert.equal(name.endsWith('/'), given[at].endsWith('/'))
        assert.ok(!names.some((other) => other.startsWith(`${name}/`)), `${name} is also a folder`)
      }
      assert.deepEqual(distinctNames(names), names)
    })
    fc.assert(property, { seed: 1, numRuns: 300 })
  })
})

describe("a folder's ZIP", () => {
  it('packs a stream by its listed size, and fails if nothing gives its size', async (t) => {
    const storeOf = (size) => ({
      open: () =>
        streamContent(async function* () {
          yield TEN
        }),
      async *browse() {
        yield { name: 'live.txt', size }
      },
    })
    const [sized, unsized] = await Promise.all(
      [10, undefined].map((size) => serve(t, { store: storeOf(size), zipFolders: true })),
    )
    assert.deepEqual(await textsIn(await sized.ask(ZIP)), { 'live.txt': TEN })
    const { status, json } = await unsized.ask(ZIP)
    assert.equal(status, 500)
    assert.match(json.message, /no size for "live.txt"/)
  })

  it('keeps the CRCs of two stores apart', async (t) => {
    const stores = { ann: bucketOf({ bill: 'ann' }), bob: bucketOf({ bill: 'bob' }) }
    const { ask } = await serve(t, { store: ({ headers }) => stores[headers.user], zipFolders: true })
    await ask(ZIP, { user: 'ann' })
    const pieces = [
      await ask(ZIP, { user: 'bob', range: 'bytes=0-44' }),
      await ask(ZIP, { user: 'bob', range: 'bytes=45-' }),
    ]
    assert.deepEqual(await textsIn({ body: Buffer.concat(pieces.map(({ body }) => body)) }), { bill: 'bob' })
  })
})

it("a bucket's ZIP has the keys that have an empty segment", async (t) => {
  const { ask } = await serve(t, { store: await mockBucket(t, { 'a//b': 'one', 'a/c': 'two' }), zipFolders: true })
  assert.equal((await ask('/a//b')).text, 'one')
  assert.deepEqual(
    Object.values(await unpack((await ask('/?download=zip')).body))
      .map(String)
      .sort(),
    ['one', 'two'],
  )
})

it('folders that all link to each other are not walked in every order', linuxOnly, async (t) => {
  const names = Array.from({ length: 9 }, (_, index) => `d${index}`)
  const root = tempDir(Object.fromEntries(names.map((name) => [`${name}/file`, name])))
  for (const from of names) for (const to of names) if (from !== to) fs.symlinkSync(`../${to}`, `${root}/${from}/${to}`)
  const { ask } = await serve(t, { root, zipFolders: true })
  const files = Object.values(await unpack((await ask('/d0/?download=zip')).body)).map(String)
  assert.deepEqual([[...new Set(files)].sort(), files.length], [names, 1 + 8 + 8 * 7])
})
