// Measurements that are not a rate under wrk. Each gives lines for the report.

import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import net from 'node:net'
import path from 'node:path'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { blobStore } from '../../src/index.ts'
import { ask } from '../support/client.ts'
import { COMMAND } from '../support/processes.ts'
import { bucketCommands, largePut } from './bucket-probes.ts'
import { file, KiB, MiB, noise, numbered } from './fixtures.ts'
import { distantOrigin, smallObjects } from './gateway-probes.ts'
import { ipfsCar } from './ipfs.ts'
import { median } from './median.ts'
import { importTime, zipOfSmallFiles } from './paired-probes.ts'
import { start } from './servers.ts'
import { stalledOrigin } from './stalled-origin.ts'

async function stalledDownloads(place) {
  const target = file(place.root, '256m.bin', 256 * MiB)
  const server = await start('ours', place)
  const sockets = []
  for (let count = 0; count < 1000; count++) {
    const socket = net.connect(server.port, '127.0.0.1')
    socket.write(`GET ${target} HTTP/1.1\r\nHost: bench\r\n\r\n`)
    await once(socket, 'readable')
    sockets.push(socket)
  }
  await sleep(3000)
  const peak = server.peakMiB()
  for (const socket of sockets) socket.destroy()
  await server.stop()
  return [`1,000 stalled downloads of 256 MiB: peak ${peak.toFixed(0)} MiB`]
}

/** The client rests after every 4 MiB, and so is several times slower than the origin. */
async function passThrough(place) {
  const [chunk, chunks] = [noise(MiB, 0), 5 * 1024]
  const origin = http.createServer((_, response) => {
    response.writeHead(200, { 'content-length': chunks * MiB, 'content-type': 'video/mp4', etag: '"1"' })
    Readable.from(Array(chunks).fill(chunk)).pipe(response)
  })
  await once(origin.listen(0, '127.0.0.1'), 'listening')
  const lines = []
  for (const name of ['uncached', 'cached']) {
    const server = await start(name, { ...place, origin: `http://127.0.0.1:${origin.address().port}` })
    const [response] = await once(http.get({ host: '127.0.0.1', port: server.port, path: '/huge' }), 'response')
    const startedAt = Date.now()
    const resident = []
    let received = 0
    for await (const bytes of response) {
      const at = received % MiB
      const head = bytes.subarray(0, MiB - at)
      assert.ok(head.equals(chunk.subarray(at, at + head.length)), 'wrong bytes')
      const crossed = (step) => Math.floor((received + bytes.length) / step) > Math.floor(received / step)
      if (crossed(4 * MiB)) await sleep(20)
      if (crossed(1024 * MiB)) resident.push(server.residentMiB().toFixed(0))
      received += bytes.length
    }
    assert.equal(received, chunks * MiB)
    const pace = (chunks / ((Date.now() - startedAt) / 1000)).toFixed(0)
    lines.push(
      `5 GiB through the ${name} gateway at ${pace} MiB/s: ${resident.join(', ')} MiB after each GiB, peak ${server.peakMiB().toFixed(0)} MiB`,
    )
    await server.stop()
  }
  origin.close()
  return lines
}

async function fillStore(dir, count) {
  const writer = blobStore(dir)
  let next = 0
  const fill = async () => {
    for (let key = next++; key < count; key = next++) await writer.put(`key-${key}`, `${key}`, { type: 'text/plain' })
  }
  await Promise.all(Array.from({ length: 64 }, fill))
  await sleep(2500)
}

/** Each timing uses a new store object, so that nothing is remembered from the one before. */
async function blobKeys({ scratch }) {
  const lines = []
  for (const count of [100, 100_000]) {
    const dir = path.join(scratch, `keys-${count}`)
    await fillStore(dir, count)
    const times = []
    for (let round = 0; round < 21; round++) {
      const store = blobStore(dir)
      const startedAt = performance.now()
      for (let index = 0; index < 100; index++) await (await store.open(`key-${(index * 997 + round) % count}`)).close()
      times.push((performance.now() - startedAt) * 10)
      await store.close()
    }
    lines.push(`first open of a key among ${count.toLocaleString('en')}: ${median(times).toFixed(0)} µs`)
  }
  return lines
}

async function secondsOf(work) {
  const startedAt = performance.now()
  await work()
  return (performance.now() - startedAt) / 1000
}

async function add({ scratch }) {
  const source = path.join(scratch, 'to-add')
  for (let index = 0; index < 2000; index++) {
    const target = path.join(source, numbered(index))
    fs.mkdirSync(path.dirname(target), { recursive: true })
    fs.writeFileSync(target, noise(KiB, index).toString('hex'))
  }
  execFileSync('sync')
  const [copies, adds] = [[], []]
  for (let round = 0; round < 5; round++) {
    const target = path.join(scratch, `added-${round}`)
    copies.push(await secondsOf(() => execFileSync('sh', ['-c', 'cp -r "$1" "$2.copy" && sync', 'sh', source, target])))
    adds.push(await secondsOf(() => execFileSync(process.execPath, [COMMAND, 'add', target, source])))
    execFileSync('sync')
  }
  const [copy, added] = [median(copies), median(adds)]
  return [
    `add of 2,000 files of 2 KiB: ${added.toFixed(2)} s, ${(added / copy).toFixed(0)} times cp -r and sync (${copy.toFixed(2)} s)`,
  ]
}

async function listings({ scratch }) {
  const dir = path.join(scratch, 'listed')
  await fillStore(dir, 20_000)
  const server = await start('listing', { root: dir })
  const lines = []
  for (const state of ['first', 'later']) {
    const waits = []
    let listing = true
    const others = (async () => {
      while (listing) waits.push(await secondsOf(() => ask(server.port, '/key-7')))
    })()
    const page = async (_, index) =>
      assert.equal((await ask(server.port, `/?after=key-${index}`)).json.files.length, 1000)
    const seconds = await secondsOf(() => Promise.all(Array.from({ length: 9 }, page).concat(page(0, 15))))
    listing = false
    await others
    const [usual, longest] = [median(waits), Math.max(...waits)].map((wait) => (wait * 1000).toFixed(0))
    lines.push(
      `ten ${state} pages at once of 20,000 keys: ${seconds.toFixed(2)} s; other requests took ${usual} ms, at most ${longest}`,
    )
  }
  await server.stop()
  return lines
}

/** A whole download, and every page of the listing, of a folder and of one with ten times as many files. */
async function manyEntries(place) {
  const lines = []
  for (const count of [10_000, 100_000]) {
    const root = path.join(place.scratch, `flat-${count}`)
    fs.mkdirSync(root)
    for (let index = 0; index < count; index++) fs.writeFileSync(path.join(root, `${index}.txt`), `file ${index}`)
    await sleep(2500)
    const server = await start('zipping', { root })
    const zipped = await secondsOf(async () =>
      assert.ok((await ask(server.port, '/?download=zip')).body.length > count * 100),
    )
    const paged = await secondsOf(async () => {
      for (let next = ''; next !== undefined; ) next = (await ask(server.port, `/${next}`)).json.next
    })
    lines.push(
      `${count.toLocaleString('en')} files: a ZIP in ${zipped.toFixed(1)} s, all pages of the listing in ${paged.toFixed(1)} s, peak ${server.peakMiB().toFixed(0)} MiB`,
    )
    await server.stop()
  }
  return lines
}

export const PROBES = {
  stalled: stalledDownloads,
  'stalled-origin': stalledOrigin,
  distant: distantOrigin,
  'small-objects': smallObjects,
  ipfs: ipfsCar,
  'pass-through': passThrough,
  'blob-keys': blobKeys,
  add,
  bucket: bucketCommands,
  'large-put': largePut,
  listings,
  entries: manyEntries,
  'zip-small': zipOfSmallFiles,
  import: importTime,
}
