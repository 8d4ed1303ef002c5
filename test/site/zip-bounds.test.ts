import assert from 'node:assert/strict'
import { EventEmitter, once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { describe, it } from 'node:test'
import { bufferContent, directoryStore, readRange } from '../../src/index.ts'
import { zipContent, zipStore } from '../../src/zip/index.ts'
import { KiB, linuxOnly, MiB, noise, serve, spy, TEN, tempDir } from '../support/app.ts'
import { assertSpans } from '../support/client.ts'
import { unpack, zip } from '../support/zip.ts'

const FILM = noise(2 * MiB)
const turn = () => new Promise(setImmediate)
const endOf = (content, context) => readRange(content, content.size - 60, 60, context)

async function until(condition) {
  while (!condition()) await turn()
}

/** Content whose reads wait until `release` is called. */
function heldBack(bytes) {
  const gate = new EventEmitter().setMaxListeners(0)
  const released = once(gate, 'open')
  const content = spy(bytes, { read: (offset, length) => released.then(() => bytes.subarray(offset, offset + length)) })
  return Object.assign(content, { release: () => gate.emit('open') })
}

describe('the reading for CRCs', () => {
  it('is shared by archives whose entries open the same bytes', async () => {
    const film = heldBack(FILM)
    film.read.memo = {}
    const archives = [1, 2, 3].map(() => zipContent([{ name: 'film', size: FILM.length, open: () => film }]))
    const ends = Promise.all(archives.map((archive) => endOf(archive)))
    await turn()
    film.release()
    await ends
    await endOf(zipContent([{ name: 'renamed', size: FILM.length, open: () => film }]))
    assert.deepEqual([film.reads.reduce((sum, [, length]) => sum + length, 0), film.closes], [FILM.length, 4])
  })

  it('goes on while anybody waits, and stops when the last has left', async () => {
    for (const lastStays of [true, false]) {
      const film = heldBack(FILM)
      const entries = [{ name: 'film', size: FILM.length, etag: '1', open: () => film }]
      const clients = [new AbortController(), new AbortController()]
      const ends = Promise.allSettled(clients.map((client) => endOf(zipContent(entries), client)))
      await until(() => film.reads.length > 0)
      await turn()
      for (const client of clients.slice(0, lastStays ? 1 : 2)) client.abort()
      film.release()
      assert.deepEqual(
        (await ends).map(({ status }) => status),
        ['rejected', lastStays ? 'fulfilled' : 'rejected'],
      )
      await until(() => film.closes === 1)
      assert.equal(film.reads.length, lastStays ? 2 : 1)
    }
  })

  it('runs for 16 different entries at a time', async () => {
    const film = heldBack(FILM)
    const ends = Array.from({ length: 20 }, () =>
      endOf(zipContent([{ name: 'film', size: FILM.length, open: () => film }])),
    )
    await until(() => film.reads.length >= 16)
    await turn()
    assert.equal(film.reads.length, 16)
    film.release()
    await Promise.all(ends)
  })

  it('gives the right bytes for a range that begins deep in a large entry', async () => {
    const stream = async function* () {
      yield* [FILM.subarray(0, MiB), FILM.subarray(MiB)]
    }
    for (const open of [() => Buffer.from(FILM), stream]) {
      const archive = () => zipContent([{ name: 'film', size: FILM.length, open }])
      const cut = MiB + 77
      const pieces = [await readRange(archive(), 0, cut), await readRange(archive(), cut, archive().size - cut)]
      assert.ok((await unpack(Buffer.concat(pieces))).film.equals(FILM))
    }
  })
})

it('downloads that nobody reads hold no more than 64 MiB of entries between them, and give that back', async () => {
  let opened = 0
  const open = () => {
    opened++
    return FILM.subarray(0, 512 * KiB)
  }
  const entries = Array.from({ length: 9 }, (_, at) => ({ name: `${at}`, size: 512 * KiB, open }))
  for (const round of [1, 2]) {
    opened = 0
    const client = new AbortController()
    for (let count = 0; count < 40; count++) {
      const archive = zipContent(entries)
      await archive.read(0, archive.size, { signal: AbortSignal.any([client.signal]) }).next()
    }
    assert.ok(opened > 100 && opened <= 128 + 40, `${opened} entries in round ${round}`)
    client.abort()
  }
})

it('ranges deep in compressed members are inflated for 8 clients at a time', async () => {
  const bytes = zip({ film: FILM }, { method: 8 })
  const held = heldBack(bytes)
  const archive = spy(bytes, {
    read: (offset, length) => (offset < 99 ? held.read(offset, length) : bytes.subarray(offset, offset + length)),
  })
  const store = zipStore(archive)
  const members = await Promise.all(Array.from({ length: 12 }, () => store.open('film')))
  const ranges = members.map((member) => readRange(member, MiB, 9))
  await until(() => held.reads.length >= 8)
  await turn()
  assert.equal(held.reads.length, 8)
  held.release()
  for (const range of await Promise.all(ranges)) assert.deepEqual(range, FILM.subarray(MiB, MiB + 9))
})

describe('the ZIPs of folders', () => {
  it('share a layout where they are alike, and are refused while others fill the memory', async (t) => {
    // Links that are passed over count too, which makes a large folder cheap to list here.
    const store = {
      open: () => spy('', { size: 1024 * MiB, read: (_, length) => FILM.subarray(0, length) }),
      async *browse(folder) {
        yield { name: 'film', size: 1024 * MiB, etag: folder }
        for (let at = folder === 'small/' ? 0 : 90_000; at > 0; at--) yield { name: 'loop/', isCircular: true }
      },
    }
    const done = new EventEmitter()
    const { port } = await serve(t, { store, zipFolders: true, onDone: () => done.emit('done') })
    const begin = async (folder) =>
      (await once(http.get(`http://127.0.0.1:${port}/${folder}/?download=zip`, { agent: false }), 'response'))[0]
    const responses = []
    for (const folder of ['a', 'a', 'a', 'b', 'c', 'small']) responses.push(await begin(folder))
    assert.deepEqual(
      responses.map(({ statusCode }) => statusCode),
      [200, 200, 200, 200, 503, 200],
    )
    assert.equal(responses[4].headers['retry-after'], '5')
    const isOver = once(done, 'done')
    responses[3].destroy()
    await isOver
    responses.push(await begin('c'))
    assert.equal(responses.at(-1).statusCode, 200)
    for (const response of responses) response.destroy()
  })

  it('are listed three at a time where they are large, which holds up no small one', async (t) => {
    const gate = new EventEmitter()
    const released = once(gate, 'open')
    let [begun, stalled] = [0, 0]
    const store = {
      open: () => assert.fail(),
      async *browse(folder) {
        begun++
        for (let at = folder === 'small/' ? 1 : 600; at > 0; at--) yield { name: `${at}`, size: 0, etag: '1' }
        if (folder === 'small/') return
        stalled++
        await released
      },
    }
    const { ask } = await serve(t, { store, zipFolders: true })
    const large = Array.from({ length: 20 }, (_, at) => ask(`/${at}/?download=zip`))
    await until(() => begun === 20)
    assert.deepEqual([(await ask('/small/?download=zip')).status, stalled], [200, 3])
    gate.emit('open')
    for (const { body } of await Promise.all(large)) assert.equal(body.readUInt16LE(body.length - 12), 600)
  })

  it('are not shared between clients who see different files under the same name', async (t) => {
    const files = { 'Q:': 'ann', Q_: 'bob' }
    const asked = new EventEmitter()
    const film = heldBack(FILM)
    const store = {
      open(key) {
        asked.emit(key)
        return key === 'film' ? film : bufferContent(files[key], { etag: '1' })
      },
      async *browse() {
        yield* [
          ...Object.keys(files).map((name) => ({ name, size: 3, etag: '1' })),
          { name: 'film', size: FILM.length, etag: '1' },
        ]
      },
    }
    const allowedPath = (path, _, { headers }) => (files[path.slice(1)] ?? headers.user) === headers.user
    const { ask } = await serve(t, { store, zipFolders: true, allowedPath })
    const answers = []
    for (const user of ['ann', 'bob']) {
      answers.push(ask('/?download=zip', { user }))
      await once(asked, 'film')
    }
    film.release()
    const archives = await Promise.all(answers.map(async (answer) => unpack((await answer).body)))
    assert.deepEqual(
      archives.map(({ Q_ }) => `${Q_}`),
      ['ann', 'bob'],
    )
  })

  it('pass over links that lead in a circle, and follow the others', linuxOnly, async (t) => {
    const root = tempDir({ 'top/a/1': TEN, 'top/b/2': TEN, outside: TEN })
    const links = { 'top/x': '.', 'top/y': '.', 'top/up': '..', 'top/a/to-b': '../b', 'top/b/to-a': '../a' }
    for (const [link, target] of Object.entries(links)) fs.symlinkSync(target, `${root}/${link}`)
    const { ask } = await serve(t, { root, zipFolders: true })
    const names = Object.keys(await unpack((await ask('/top/?download=zip')).body))
    assert.deepEqual(names, ['a/1', 'b/2', 'a/to-b/2', 'b/to-a/1'])
  })

  it("pack what a wrapper opens, although it passes on a folder's listing", async (t) => {
    const inner = directoryStore(tempDir({ a: TEN, 'd/hidden': TEN }))
    const store = { ...inner, open: (key) => (key === 'a' ? bufferContent('other') : undefined) }
    const { ask } = await serve(t, { store, zipFolders: true })
    const { body } = await ask('/?download=zip')
    assert.deepEqual(await unpack(body), { a: Buffer.from('other'), 'd/': Buffer.alloc(0) })
    assertSpans(await ask('/?download=zip', { range: 'bytes=9-40' }), body, [9, 40])
  })

  it('cause no warning for many subfolders', async (t) => {
    const warnings = t.mock.method(process, 'emitWarning')
    const root = tempDir(Object.fromEntries(Array.from({ length: 40 }, (_, at) => [`${at}/a`, TEN])))
    const { ask } = await serve(t, { root, zipFolders: true })
    assert.equal(Object.keys(await unpack((await ask('/?download=zip')).body)).length, 40)
    assert.equal(warnings.mock.callCount(), 0)
  })
})
