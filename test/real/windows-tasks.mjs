// node windows-tasks.mjs <task> <argument>...: the parts of windows.test.ts that must run on Windows themselves.
// A task fails by throwing.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import Fastify from 'fastify'
import { blobStore, bufferContent, cachedStore } from '../../dist/index.js'

const OLD = 'old,'.repeat(100_000)

async function textOf(content) {
  try {
    const bytes = await content.read(0, content.size, {})
    if (bytes instanceof Uint8Array) return String(bytes)
    let text = ''
    for await (const chunk of bytes) text += chunk
    return text
  } finally {
    await content.close?.()
  }
}

const dataFiles = (dir) => fs.readdirSync(dir, { recursive: true }).filter((name) => name.endsWith('.data'))

const TASKS = {
  /** Takes pairs of names. Nothing is tried twice, as in most deployment scripts. */
  rename(...names) {
    while (names.length > 0) fs.renameSync(...names.splice(0, 2))
  },

  /** Stores 40 versions of the key "hot", of which each repeats its number, while it reads that key itself. */
  async putWhileReading(dir) {
    const store = blobStore(dir)
    let isPutting = true
    const readers = Array.from({ length: 8 }, async () => {
      while (isPutting) assert.match(await textOf(await store.open('hot')), /^(\d+,)\1{999}$/)
    })
    for (let version = 1; version <= 40; version++) await store.put('hot', `${version},`.repeat(1000))
    isPutting = false
    await Promise.all(readers)
  },

  /** Does all that can be done to a blob while downloads have it open. */
  async changeOpenBlob(dir) {
    const store = blobStore(dir)
    await store.put('a', OLD)
    const first = await store.open('a')
    await store.put('b', OLD)
    assert.deepEqual(
      [await store.delete('a'), await store.delete('a'), await store.open('a')],
      [true, false, undefined],
    )
    await store.put('b', 'new')
    assert.equal((await store.gc()).bytes, OLD.length)
    await store.gc()
    await store.put('a', OLD)
    assert.equal(await textOf(first), OLD)

    const second = await store.open('a')
    const [damaged] = dataFiles(dir).filter((name) => name.includes(second.sha256))
    fs.writeFileSync(path.join(dir, damaged), 'bad', { flag: 'r+' })
    assert.equal((await store.verify()).damage.length, 1)
    await store.put('c', OLD)
    await second.close()
    assert.equal(await textOf(await store.open('a')), OLD)

    await store.gc()
    assert.deepEqual(await store.verify(), { keys: 3, damage: [] })
    assert.deepEqual([dataFiles(dir).length, fs.readdirSync(path.join(dir, 'tmp'))], [2, []])
  },

  /** A key that is deleted while its record is open is gone at once, and can be stored again. */
  async deleteOpenRecord(dir) {
    const store = blobStore(dir)
    await store.put('a', 'old')
    const keys = path.join(dir, 'keys')
    const record = fs.readdirSync(keys, { recursive: true }).find((name) => name.endsWith('.json'))
    fs.openSync(path.join(keys, record))
    assert.deepEqual([await store.delete('a'), await store.open('a')], [true, undefined])
    await store.put('a', 'new')
    assert.equal(await textOf(await store.open('a')), 'new')
  },

  /** Several of these share a store and three bodies, so blobs keep losing their last key and gaining a new one. */
  async churn(dir, key) {
    const store = blobStore(dir)
    for (let round = 0; round < 40; round++) {
      const body = `body-${round % 3}`
      await Promise.all([store.put(key, body), store.put('shared', body), store.gc()])
      assert.equal(await textOf(await store.open(key)), body)
      if (round % 5 === 0) await Promise.all([store.delete(key), store.delete('shared')])
    }
  },

  async replaceOpenCacheRecord(dir) {
    const cacheVersion = async (text) => {
      const origin = { id: 'origin', open: () => bufferContent(text, { etag: `"${text}"` }) }
      const cache = cachedStore(origin, { dir })
      assert.equal(await textOf(await cache.open('a')), text)
      await cache.close()
    }
    await cacheVersion('first')
    const name = fs.readdirSync(dir, { recursive: true }).find((each) => each.endsWith('.record'))
    const record = path.join(dir, name)
    const reader = fs.openSync(record)
    // The reader is slow: it is done only some time after the new record has begun to wait for its place.
    const watcher = setInterval(() => {
      if (!fs.readdirSync(path.dirname(record)).some((each) => each.endsWith('.tmp'))) return
      clearInterval(watcher)
      setTimeout(() => fs.closeSync(reader), 200)
    }, 5).unref()
    await cacheVersion('second')
    assert.match(fs.readFileSync(record, 'utf8'), /second/)
  },

  async serveStatic(root) {
    const { default: fastifyStatic } = await import('../../dist/static/index.js')
    const app = Fastify().register(fastifyStatic, {
      root,
      dotfiles: 'ignore',
      redirect: true,
      index: false,
      list: true,
    })
    console.log(`Listening on ${await app.listen({ host: '127.0.0.1', port: 0 })}`)
  },
}

const [task, ...args] = process.argv.slice(2)
await TASKS[task](...args)
