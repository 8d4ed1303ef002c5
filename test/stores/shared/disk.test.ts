import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import net from 'node:net'
import path from 'node:path'
import { it } from 'node:test'
import fc from 'fast-check'
import { blobStore, directoryStore } from '../../../src/index.ts'
import { LocalDisk } from '../../../src/stores/shared/local-disk.ts'
import { Scans } from '../../../src/stores/shared/scans.ts'
import { KiB, linuxOnly, MiB, nextFileTimestamp, noise, send, serve, settleFiles, tempDir } from '../../support/app.ts'
import { ask, assertWhole } from '../../support/client.ts'
import { launchServer, PROJECT, until } from '../../support/processes.ts'
import { gather } from '../../support/store-contract.ts'

const NOISE = noise(12 * MiB)

/** Each gives the file's next bytes. `fresh` are as many as the old ones, and all different. */
const REWRITES = {
  rename(file, _old, fresh) {
    fs.writeFileSync(`${file}.new`, fresh)
    fs.renameSync(`${file}.new`, file)
    return fresh
  },
  append(file, old, fresh) {
    fs.appendFileSync(file, fresh.subarray(0, 99))
    return Buffer.concat([old, fresh.subarray(0, 99)])
  },
  overwrite: (file, _old, fresh) => inPlace(file, fresh),
  'keep the date': (file, _old, fresh) => inPlace(file, fresh, true),
  'keep the date and the ending': (file, old, fresh) =>
    inPlace(file, Buffer.concat([fresh.subarray(0, -5000), old.subarray(-5000)]), true),
  'grow with the same start': (file, old, fresh) =>
    inPlace(file, Buffer.concat([old.subarray(0, old.length >> 1), fresh.subarray(old.length >> 2)])),
  shrink: (file, _old, fresh) => inPlace(file, fresh.subarray(0, -999)),
}

function inPlace(file, bytes, keepsDate) {
  fs.writeFileSync(file, bytes)
  if (keepsDate) fs.utimesSync(file, 5000, 5000)
  return bytes
}

it('completes no response of two versions, however its file is rewritten meanwhile', async (t) => {
  settleFiles(t)
  const root = tempDir()
  const file = path.join(root, 'a')
  const { port } = await serve(t, { root })
  const outcomes = new Set()
  const ways = fc.array(fc.constantFrom(...Object.keys(REWRITES)), { minLength: 1, maxLength: 3 })
  const sizes = fc.constantFrom(20 * KiB, 300 * KiB, 7 * MiB)
  const property = fc.asyncProperty(sizes, fc.nat(9000), ways, fc.nat(12), async (size, offset, chosen, turns) => {
    fs.rmSync(file, { force: true })
    const versions = [inPlace(file, NOISE.subarray(0, size), true)]
    const headers = { range: `bytes=${offset}-` }
    const answered = once(http.get({ host: '127.0.0.1', port, path: '/a', headers, agent: false }), 'response')
    for (const way of chosen) {
      // A few turns land the change between two steps of the opening; the wait, in mid-body.
      for (let turn = 0; turn < turns; turn++) await new Promise(setImmediate)
      if (turns > 8) await answered
      const [old, shift] = [versions.at(-1), versions.length * 7]
      versions.push(REWRITES[way](file, old, Buffer.concat([NOISE.subarray(shift), NOISE], old.length)))
    }
    const [response] = await answered
    const body = await response.toArray().then(Buffer.concat, () => undefined)
    const whole = body !== undefined && response.statusCode === 206
    outcomes.add(whole)
    if (whole)
      assert.ok(
        versions.some((version) => version.subarray(offset).equals(body)),
        'a mix',
      )
    else
      assert.ok(
        chosen.some((way) => way !== 'rename' && way !== 'append'),
        'cut for nothing',
      )
  })
  await fc.assert(property, { seed: 3, numRuns: 60 })
  assert.equal(outcomes.size, 2)
})

it('reads inline only a file that it has seen before, and never where that is turned off', linuxOnly, async (t) => {
  settleFiles(t)
  const root = tempDir({ a: noise(300 * KiB) })
  t.mock.method(LocalDisk.prototype, 'isQuick', () => true)
  const { mock } = t.mock.method(fs, 'statSync')
  const inlineStats = () => mock.calls.filter(({ arguments: [target] }) => target === path.join(root, 'a')).length
  const counts = []
  for (const inlineReads of [false, true]) {
    const { ask } = await serve(t, { store: directoryStore(root, { inlineReads }) })
    for (const _ of [1, 2]) {
      assertWhole(await ask('/a'), noise(300 * KiB))
      counts.push(inlineStats())
    }
  }
  assert.deepEqual(counts, [0, 0, 0, 1])
})

it('leaves a disk that turns slow to the thread pool, for longer each time', () => {
  const disk = new LocalDisk(1n)
  for (let at = 0; at < 1000; at += 100) disk.record(at, at + 2)
  assert.ok(disk.isQuick(1000), 'a few waits are let pass')
  disk.record(1000, 1200)
  assert.deepEqual([disk.isQuick(3199), disk.isQuick(3200)], [false, true])
  for (let at = 3200; at < 3222; at++) disk.record(at, at + 1)
  assert.deepEqual([disk.isQuick(11_000), disk.isQuick(11_300)], [false, true])
  disk.record(60_000, 60_200)
  assert.ok(disk.isQuick(62_200), 'a long quick spell is rewarded')
})

it('does not lengthen the pause for stalls that stay within their share of the time', () => {
  const disk = new LocalDisk(1n)
  for (let at = 0; at < 60_000; at += 5000) {
    assert.ok(disk.isQuick(at), `at ${at} ms`)
    disk.record(at, at + 50)
    assert.deepEqual([disk.isQuick(at + 2049), disk.isQuick(at + 2050)], [false, true])
  }
})

it('gives up idle files before it refuses a client', linuxOnly, async (t) => {
  const names = Array.from({ length: 60 }, (_, index) => `${index}`)
  const root = tempDir(Object.fromEntries(names.map((name) => [name, name])))
  const app = `
    import Fastify from 'fastify'
    import serveContent, { directoryStore } from './dist/index.js'
    const { now } = Date
    Date.now = () => now() + 10_000
    const store = directoryStore(process.argv[1], { cacheSize: 0 })
    const app = Fastify().register(serveContent, { store })
    console.log(await app.listen({ host: '127.0.0.1', port: 0 }))
    app.server.on('connection', () => console.log('accepted'))`
  const limited = ['-c', 'ulimit -n 200; exec "$@"', 'sh', process.execPath, '--input-type=module', '-e', app, root]
  const server = await launchServer(t, 'sh', limited, { cwd: PROJECT })
  const { port, child } = server
  const descriptors = () => fs.readdirSync(`/proc/${child.pid}/fd`).length
  const atRest = descriptors()
  for (const name of names) assertWhole(await ask(port, `/${name}`), name)
  assert.ok(descriptors() >= atRest + names.length)

  const clients = []
  t.after(() => clients.map((socket) => socket.destroy()))
  while (clients.length < 190 - atRest) {
    const logStart = server.stdout.length
    clients.push(net.connect(port, '127.0.0.1').resume())
    await once(clients.at(-1), 'connect')
    await until(() => server.stdout.includes('accepted', logStart))
  }
  await until(() => descriptors() >= 190)
  assertWhole(await ask(port, '/7'), '7')
  assert.deepEqual(
    clients.filter(({ readableEnded, destroyed }) => readableEnded || destroyed),
    [],
  )
})

it('shares the scan of a folder among pages, sees a change, and stops when the client has left', async (t) => {
  settleFiles(t)
  const root = tempDir(Object.fromEntries(Array.from({ length: 600 }, (_, index) => [`${1000 + index}`, ''])))
  const store = directoryStore(root)
  const firstAfter = async (after, signal) => (await (await store.browse('', { after, signal })).next()).value.name
  const iterate = fs.Dir.prototype[Symbol.asyncIterator]
  const { mock } = t.mock.method(fs.Dir.prototype, Symbol.asyncIterator)
  // Node.js 20 does not put back a method that has a symbol for its name.
  t.after(() => Object.defineProperty(fs.Dir.prototype, Symbol.asyncIterator, { value: iterate }))
  assert.deepEqual(await Promise.all(['', '1100', '1400'].map((after) => firstAfter(after))), ['1000', '1101', '1401'])
  assert.deepEqual([await firstAfter('1598'), mock.callCount()], ['1599', 1])
  await nextFileTimestamp()
  fs.writeFileSync(path.join(root, '0'), '')
  assert.equal(await firstAfter(''), '0')

  const client = new AbortController()
  let steps = 0
  const scans = new Scans()
  async function read(signal) {
    for (; steps < 100; steps++) {
      await new Promise(setImmediate)
      if (steps === 3) client.abort()
      signal.throwIfAborted()
    }
    return ['whole']
  }
  await assert.rejects(scans.of('all', root, read, client.signal), { name: 'AbortError' })
  assert.equal(steps, 3)
  steps++
  assert.deepEqual(await scans.of('all', root, read), ['whole'])
})

it('reads the records of a blob store once for many listings, and again only where keys have changed', async (t) => {
  settleFiles(t)
  const dir = tempDir()
  const store = blobStore(dir)
  await Promise.all([...'abcdefgh'].map((key) => store.put(key, '')))
  const names = async () => (await gather(await store.browse(''))).map(({ name }) => name).join('')
  assert.deepEqual(await Promise.all([names(), names()]), ['abcdefgh', 'abcdefgh'])
  await nextFileTimestamp()
  // Emptied in place, a record leaves its folder as it was. A listing that read it again would leave its key out.
  const records = fs.readdirSync(`${dir}/keys`, { recursive: true }).filter((name) => name.endsWith('.json'))
  for (const record of records) fs.truncateSync(`${dir}/keys/${record}`)
  assert.equal(await names(), 'abcdefgh')
  await Promise.all([store.put('i', ''), store.delete('a')])
  assert.equal(await names(), 'bcdefghi')
})

it('serves a file that is appended to between its opening and its first read', async (t) => {
  settleFiles(t)
  for (const size of [10, 100 * KiB, MiB]) {
    const root = tempDir({ log: noise(size) })
    const store = directoryStore(root)
    const { ask } = await send(t, async () => {
      const content = await store.open('log', { hint: { offset: 0 } })
      fs.appendFileSync(`${root}/log`, 'more')
      return content
    })
    assertWhole(await ask('/'), noise(size))
    await store.close()
  }
})
