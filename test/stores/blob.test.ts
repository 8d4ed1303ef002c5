import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { PassThrough, Readable } from 'node:stream'
import { describe, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { blobStore } from '../../src/index.ts'
import { MiB, noise, PAGE, PNG, serve, settleFiles, TEN, tempDir } from '../support/app.ts'
import { assertWhole } from '../support/client.ts'
import { COMMAND, launch, PROJECT, run, until } from '../support/processes.ts'
import { gather } from '../support/store-contract.ts'

const WRITER = path.join(PROJECT, 'test/support/blob-writer.mjs')
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')
const filesIn = (dir, pattern) =>
  fs
    .readdirSync(dir, { recursive: true })
    .filter((name) => pattern.test(name))
    .map((name) => path.join(dir, name))
const keysOf = async (store, prefix) => (await gather(store.list(prefix))).map(({ key }) => key)
const write = (...args) => run(process.execPath, ['--max-opt=1', WRITER, ...args])

async function pairOf(store, key) {
  const content = await store.open(key)
  if (!content) return undefined
  const bytes = await content.read(0, content.size, { signal: new AbortController().signal })
  await content.close()
  return [`${bytes}`, content.type]
}

describe('storing', () => {
  it('takes bytes, text and streams, and keeps equal content once', async () => {
    const dir = path.join(tempDir(), 'new/store')
    const store = blobStore(dir)
    for (const [key, body] of Object.entries({
      a: TEN,
      b: new TextEncoder().encode(TEN),
      c: Readable.from(['01234', Buffer.from('56789')]),
      d: new Blob([TEN]).stream(),
    })) {
      assert.deepEqual(await store.put(key, body), {
        key,
        sha256: sha256(TEN),
        size: 10,
        type: 'text/plain; charset=utf-8',
      })
    }
    assert.equal(filesIn(dir, /\.data$/).length, 1)
  })

  it('takes any Unicode as a key, and never as a path', async (t) => {
    const top = tempDir()
    const store = blobStore(path.join(top, 'store'))
    const keys = [
      '../../out',
      '/abs',
      'a',
      'A',
      'a/',
      'a/b',
      'a//b',
      '.env',
      'CON',
      'nul\0',
      '\u00e9',
      'e\u0301',
      '😀'.repeat(256),
      '\uff5e',
    ]
    for (const key of keys) await store.put(key, `is ${key}`)
    const { ask } = await serve(t, { store })
    for (const key of keys) {
      const target = `/${encodeURIComponent(key)}`
      const { location = target } = (await ask(target)).headers
      assertWhole(await ask(new URL(location, `http://host${target}`).pathname), `is ${key}`)
    }
    assert.deepEqual(
      await keysOf(store),
      keys.toSorted((a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b))),
    )
    assert.deepEqual(await keysOf(store, 'a/'), ['a/', 'a/b', 'a//b'].sort())
    assert.deepEqual(fs.readdirSync(top), ['store'])
  })

  it('refuses what it could not give back, and keeps nothing of it', async () => {
    const dir = tempDir()
    const store = blobStore(dir)
    for (const [key, body, metadata, message] of [
      ['', TEN, {}, /non-empty/],
      ['é'.repeat(513), TEN, {}, /1024 bytes/],
      ['\ud800', TEN, {}, /well-formed/],
      [`sha256/${sha256(TEN)}`, TEN, {}, /reserved/],
      ['a', { some: 'object' }, {}, /must be bytes/],
      ['a', TEN, { sha256: sha256('other') }, /not the one given/],
      ['a', TEN, { cacheControl: 'a\nb' }, /"cacheControl"/],
    ]) {
      await assert.rejects(store.put(key, body, metadata), message)
    }
    assert.deepEqual(filesIn(dir, /data$|^keys.*json$/), [])
  })

  it('lets go of a stream that it refuses', async () => {
    const stream = fs.createReadStream(path.join(tempDir(), 'absent'))
    await assert.rejects(blobStore(tempDir()).put('', stream), /non-empty/)
    assert.ok(stream.destroyed)
  })

  for (const inlineWrites of [false, true]) {
    it(`syncs the data, the record and their folders before it resolves${inlineWrites ? ', also inline' : ''}`, async (t) => {
      const dir = tempDir()
      const store = blobStore(dir, { inlineWrites })
      const handle = await fs.promises.open(dir)
      const prototype = Object.getPrototypeOf(handle)
      await handle.close()
      const [{ sync }, { fsync }] = [prototype, fs]
      const synced = new Set()
      t.mock.method(prototype, 'sync', function () {
        synced.add(fs.fstatSync(this.fd).ino)
        return sync.call(this)
      })
      t.mock.method(fs, 'fsync', (fd, done) => fsync(fd, done) ?? synced.add(fs.fstatSync(fd).ino))
      await store.put('a', TEN)
      const unsynced = [dir, ...filesIn(dir, /^(keys|blobs)(?!.*refs\/)/)].filter(
        (file) => !synced.has(fs.statSync(file).ino),
      )
      assert.deepEqual(unsynced, [])
    })
  }
})

describe('serving', () => {
  it('serves a key revalidated and a hash immutable, for as long as some key has the bytes', async (t) => {
    settleFiles(t)
    const dir = tempDir()
    const { ask } = await serve(t, { store: blobStore(dir) })
    const store = blobStore(dir)
    const address = `/sha256/${sha256(PNG)}`
    for (const key of ['a', 'b']) await store.put(key, PNG)
    for (const [target, cacheControl] of [
      ['/a', 'no-cache'],
      [address, 'public, max-age=31536000, immutable'],
    ]) {
      const response = await ask(target)
      assertWhole(response, PNG)
      const { etag, 'repr-digest': digest, 'cache-control': caching } = response.headers
      assert.deepEqual([response.type, etag, caching], ['image/png', `"${sha256(PNG)}"`, cacheControl])
      assert.equal(digest, `sha-256=:${createHash('sha256').update(PNG).digest('base64')}:`)
    }
    assert.deepEqual([await store.delete('a'), await store.delete('a')], [true, false])
    assert.deepEqual([(await ask('/a')).status, (await ask(address)).status], [404, 200])
    await store.put('b', TEN)
    assert.deepEqual([(await ask('/b')).text, (await ask(address)).status], [TEN, 404])
  })

  it('keeps a page sandboxed unless its type was given or its key declared it', async (t) => {
    const store = blobStore(tempDir())
    await store.put('avatar.png', PAGE, { type: 'application/octet-stream' })
    await store.put('page.html', `${PAGE} `)
    await store.put('given', `${PAGE}  `, { type: 'text/html' })
    const { ask } = await serve(t, { store })
    const policies = []
    for (const key of ['avatar.png', 'page.html', `sha256/${sha256(`${PAGE} `)}`, 'given']) {
      const { type, headers } = await ask(`/${key}`)
      policies.push(`${type} ${headers['content-security-policy']}`)
    }
    assert.deepEqual(
      policies,
      ['sandbox', undefined, 'sandbox', undefined].map((policy) => `text/html ${policy}`),
    )
  })

  it('keeps private content private under its hash', async () => {
    const store = blobStore(tempDir())
    await store.put('a', TEN, { cacheControl: 'private' })
    const content = await store.open(`sha256/${sha256(TEN)}`)
    await content.close()
    assert.equal(content.cacheControl, 'private')
  })

  it('sniffs nothing, even where the recorded type is application/octet-stream', async (t) => {
    settleFiles(t)
    const store = blobStore(tempDir())
    await store.put('a', noise(MiB))
    const { ask } = await serve(t, { store })
    const { mock } = t.mock.method(fs, 'read')
    assert.equal((await ask('/a', {}, 'HEAD')).type, 'application/octet-stream')
    assert.equal(mock.callCount(), 1, 'only the record is read')
  })
})

describe('the format', () => {
  it('version 1 opens whole, and takes new content', async (t) => {
    const dir = tempDir()
    fs.cpSync(path.join(PROJECT, 'test/fixtures/store-v1'), dir, { recursive: true })
    const store = blobStore(dir, { create: false })
    const page = '<!doctype html><title>saved</title>'
    assert.deepEqual(await store.gc(), { blobs: 0, temporaryFiles: 0, bytes: 0 })
    assert.deepEqual(await store.verify(), { keys: 3, damage: [] })
    const { ask } = await serve(t, { store, query: true })
    const { text, headers } = await ask(`/${encodeURI('Grüße/文')}?download=true`)
    assert.deepEqual(
      [text, ...['content-type', 'cache-control', 'last-modified', 'content-disposition'].map((name) => headers[name])],
      [
        'hello',
        'text/x-greeting; charset=us-ascii',
        'max-age=60',
        'Sun, 20 Dec 2026 00:00:00 GMT',
        'attachment; filename=hello.txt',
      ],
    )
    for (const key of ['saved.php', 'site/index.html', `sha256/${sha256(page)}`]) {
      const response = await ask(`/${key}`)
      assertWhole(response, page)
      assert.equal(response.headers['content-security-policy'], key.endsWith('.html') ? undefined : 'sandbox')
    }
    await store.put('copy', page)
    assert.equal(filesIn(dir, /\.data$/).length, 2)
  })

  it('is refused where it is unknown, as is a folder that holds something else', () => {
    const future = tempDir({ 'serve-content-store.json': '{"format":"fastify-serve-content blob store","version":2}' })
    assert.throws(() => blobStore(future), /format version 2, and this release knows only version 1/)
    const photos = tempDir({ 'a.jpg': '' })
    assert.throws(() => blobStore(photos), /not a blob store, and not empty/)
    assert.deepEqual(fs.readdirSync(photos), ['a.jpg'])
  })

  it('is verified without deleting anything, and mended by storing the bytes again', async (t) => {
    const dir = tempDir()
    const store = blobStore(dir)
    for (const key of ['flipped', 'cut', 'missing', 'unreadable', 'sound']) await store.put(key, key)
    const blobOf = (key) => filesIn(dir, new RegExp(`${sha256(key)}/.*data$`))[0]
    fs.writeFileSync(blobOf('flipped'), 'flopped')
    fs.truncateSync(blobOf('cut'), 1)
    fs.rmSync(blobOf('missing'))
    fs.writeFileSync(filesIn(dir, new RegExp(`${sha256('unreadable')}.json`))[0], '{')
    const before = filesIn(dir, /./)
    assert.deepEqual((await store.verify()).damage.map(({ key }) => key).sort(), [
      'cut',
      'flipped',
      'missing',
      undefined,
    ])
    await store.gc()
    assert.deepEqual(filesIn(dir, /./), before)
    assert.equal((await (await serve(t, { store })).ask('/cut')).json.code, 'FST_CONTENT_STORE_DAMAGED')
    for (const key of ['flipped', 'cut', 'missing', 'unreadable']) await store.put(key, key)
    assert.deepEqual(await store.verify(), { keys: 5, damage: [] })
  })
})

describe('nothing is lost', () => {
  const [OLD, NEW] = [
    ['old', 'text/old'],
    ['new', 'text/new'],
  ]

  async function storeWithOld() {
    const dir = tempDir()
    const store = blobStore(dir)
    await store.put('key', 'old', { type: 'text/old' })
    return { dir, store }
  }

  async function assertTidy({ dir, store }) {
    await store.gc()
    const hashes = new Set((await gather(store.list())).map((entry) => entry.sha256))
    assert.deepEqual(
      [filesIn(dir, /data$/).length, filesIn(dir, /^tmp\/./), (await store.verify()).damage],
      [hashes.size, [], []],
    )
  }

  /** The store as a kill before each step of `task` leaves it, and last as the whole task does. */
  async function afterEachKill({ dir }, task) {
    const copies = tempDir()
    assert.equal((await write(dir, task, copies)).code, 'SIGKILL')
    const steps = fs.readdirSync(copies).sort((a, b) => a - b)
    assert.ok(steps.length > 2)
    return [...steps.map((step) => path.join(copies, step)), dir].map((dir) => ({ dir, store: blobStore(dir) }))
  }

  for (const twin of [false, true]) {
    it(`to a SIGKILL before any step of a put of ${twin ? 'known' : 'new'} bytes`, async () => {
      const before = await storeWithOld()
      if (twin) await before.store.put('twin', 'new')
      const outcomes = new Set()
      for (const place of await afterEachKill(before, 'die-in-put')) {
        const finished = place.dir === before.dir
        const pair = await pairOf(place.store, 'key')
        assert.deepEqual(pair, finished || pair[0] === 'new' ? NEW : OLD)
        if (!twin)
          assert.deepEqual(await pairOf(place.store, `sha256/${sha256('new')}`), pair[0] === 'new' ? NEW : undefined)
        await assertTidy(place)
        assert.deepEqual(await pairOf(place.store, 'key'), pair)
        if (!finished) outcomes.add(pair[0])
      }
      assert.deepEqual([...outcomes], ['old', 'new'])
    })
  }

  it('to a SIGKILL before any step of a gc', async () => {
    const before = await storeWithOld()
    await before.store.put('key', 'new', { type: 'text/new' })
    for (const place of await afterEachKill(before, 'die-in-gc')) {
      await place.store.put('back', 'old', { type: 'text/old' })
      await assertTidy(place)
      assert.deepEqual([await pairOf(place.store, 'key'), await pairOf(place.store, 'back')], [NEW, OLD])
    }
  })

  it('to a body that fails', async () => {
    const place = await storeWithOld()
    const body = new PassThrough()
    const putting = place.store.put('key', body)
    body.destroy(new Error('cut'))
    await assert.rejects(putting, /cut/)
    assert.deepEqual([await pairOf(place.store, 'key'), filesIn(place.dir, /^tmp\/./)], [OLD, []])
  })

  // real/full-disk.test.ts fills a real file system, which takes root.
  it('to a write that the system refuses half way', async () => {
    const place = await storeWithOld()
    const large = path.join(tempDir({ large: noise(4 * MiB) }), 'large')
    const add = [process.execPath, COMMAND, 'add', place.dir, large, '--key', 'key']
    const { code, stderr } = await run('sh', ['-c', 'ulimit -f 1024; exec "$@"', 'sh', ...add])
    assert.deepEqual([code, /EFBIG/.test(stderr)], [1, true])
    assert.deepEqual([await pairOf(place.store, 'key'), filesIn(place.dir, /^tmp\/./)], [OLD, []])
  })

  it('to a gc beside a put that is still receiving', async () => {
    const place = await storeWithOld()
    const body = new PassThrough()
    const putting = place.store.put('key', body, { type: 'text/new' })
    await until(() => filesIn(place.dir, /^tmp.*data$/).length)
    assert.equal((await place.store.gc()).temporaryFiles, 0)
    body.end('new')
    await putting
    assert.deepEqual(await place.store.gc(), { blobs: 1, temporaryFiles: 0, bytes: 3 })
    assert.deepEqual(await pairOf(place.store, 'key'), NEW)
  })

  it('to three writers and two collectors at once', async (t) => {
    const dir = path.join(tempDir(), 'store')
    const collectors = [1, 2].map(() => launch(t, process.execPath, ['--max-opt=1', WRITER, dir, 'collect']))
    let results
    Promise.all(['a', 'b', 'c'].map((key) => write(dir, 'churn', key))).then((all) => {
      results = all
    })
    const store = blobStore(dir)
    while (!results) {
      const pair = await pairOf(store, 'shared')
      if (pair) assert.equal(pair[1], `text/${pair[0]}`)
      // This reader pauses between its requests, to leave the processor to the writers.
      await sleep(1)
    }
    assert.deepEqual(
      results.map(({ code, stderr }) => [code, stderr]),
      Array(3).fill([0, '']),
    )
    for (const { child, exit, stderr } of collectors) {
      child.stdin.end()
      assert.deepEqual([(await exit)[0], stderr], [0, ''])
    }
    await assertTidy({ dir, store })
  })
})

it('makes a store of the root of a new ext4 volume', async () => {
  const dir = tempDir()
  fs.mkdirSync(path.join(dir, 'lost+found'))
  assert.equal((await blobStore(dir).put('a', 'abc')).size, 3)
})
