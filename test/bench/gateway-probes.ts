// The gateway's cold reads from a distant origin, and what its cache costs for each small object.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { KiB, MiB, noise } from './fixtures.ts'
import { run } from './load.ts'
import { median } from './median.ts'
import { isInstalled, SERVERS, start } from './servers.ts'

const DISTANCE = 30
const RATE = 20 * MiB
const ROUNDS = 3

/** Serves `body` under every name. With a `rate`, it is `DISTANCE` ms away and holds each connection to that rate. */
async function startOrigin(body, rate) {
  const origin = http.createServer(async ({ headers }, response) => {
    origin.requests++
    if (rate) await sleep(DISTANCE)
    const [, first = 0, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range) ?? []
    const bytes = body.subarray(Number(first), last ? Number(last) + 1 : undefined)
    response.writeHead(206, {
      etag: '"1"',
      'cache-control': 'max-age=3600',
      'content-type': 'video/mp4',
      'content-length': bytes.length,
      'content-range': `bytes ${first}-${Number(first) + bytes.length - 1}/${body.length}`,
    })
    if (!rate) return response.end(bytes)
    const startedAt = performance.now()
    for (let at = 0; at < bytes.length && !response.destroyed; at += 256 * KiB) {
      await new Promise((resolve) => response.write(bytes.subarray(at, at + 256 * KiB), resolve))
      await sleep((Math.min(at + 256 * KiB, bytes.length) / rate) * 1000 - (performance.now() - startedAt))
    }
    response.end()
  })
  await once(origin.listen(0, '127.0.0.1'), 'listening')
  return Object.assign(origin, { requests: 0, url: `http://127.0.0.1:${origin.address().port}` })
}

export async function distantOrigin(place) {
  const film = noise(256 * MiB, 0)
  async function read(port, path, first, length) {
    const headers = { range: `bytes=${first}-${first + length - 1}` }
    const [response] = await once(http.get({ host: '127.0.0.1', port, path, headers }), 'response')
    let at = first
    for await (const chunk of response) {
      assert.ok(chunk.equals(film.subarray(at, at + chunk.length)), 'wrong bytes')
      at += chunk.length
    }
    assert.equal(at, first + length)
  }
  const partsEvery = (step) => async (port, path) => {
    const spans = Array.from({ length: 100 }, (_, index) => [index * step, index * step + 7999])
    const response = await ask(port, path, { range: `bytes=${spans.map((span) => span.join('-'))}` })
    // nginx answers several ranges with the whole object.
    if (response.status === 200) assertWhole(response, film)
    else assertSpans(response, film, ...spans)
  }
  const jobs = {
    '256 MiB': (port, path) => read(port, path, 0, film.length),
    async '128 ranges of 256 KiB in turn'(port, path) {
      for (let index = 0; index < 128; index++) await read(port, path, index * 256 * KiB, 256 * KiB)
    },
    '100 parts of 8 KB, within 10 MB': partsEvery(1e5),
    '100 parts of 8 KB, within 250 MB': partsEvery(25e5),
    'one range of 100 bytes': (port, path) => read(port, path, 1e8, 100),
  }
  const origin = await startOrigin(film, RATE)
  const names = ['uncached', 'cached', ...(isInstalled('nginx') ? ['nginx-cache'] : [])]
  const servers = await Promise.all(names.map((name) => start(name, { ...place, origin: origin.url })))
  const lines = []
  let objects = 0
  for (const [title, job] of Object.entries(jobs)) {
    const results = names.map(() => [])
    for (let round = 0; round < ROUNDS; round++) {
      for (const [index, { port }] of servers.entries()) {
        origin.requests = 0
        const startedAt = performance.now()
        await job(port, `/${objects++}`)
        results[index].push([(performance.now() - startedAt) / 1000, origin.requests])
      }
    }
    for (const [index, rounds] of results.entries()) {
      const [seconds, requests] = [0, 1].map((column) => median(rounds.map((round) => round[column])))
      lines.push(
        `distant origin, ${title}, ${SERVERS[names[index]].title}: ${seconds.toFixed(2)} s, ${requests} requests`,
      )
    }
  }
  for (const server of servers) await server.stop()
  origin.close().closeAllConnections()
  return lines
}

export async function smallObjects({ scratch, ...place }) {
  const count = 200_000
  const origin = await startOrigin(noise(1000, 0))
  const server = await start('cached', { ...place, scratch, origin: origin.url })
  while (origin.requests < count) {
    const options = { connections: 32, seconds: 5, scratch, inOrderFrom: origin.requests }
    await run(server.port, { folder: '/', count: 10 * count }, {}, options)
  }
  const peak = server.peakMiB()
  await server.stop()
  origin.close().closeAllConnections()
  return [`${count.toLocaleString('en')} objects of 1 KB through the default cache: peak ${peak.toFixed(0)} MiB`]
}
