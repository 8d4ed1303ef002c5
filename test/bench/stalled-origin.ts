// More stalled downloads, each of another object, than the gateway has connections to its origin.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import { Readable } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { ask, rawRequest } from '../support/client.ts'
import { MiB, noise } from './fixtures.ts'
import { start } from './servers.ts'

const DOWNLOADS = 1100
const SIZE = 64 * MiB
const CHUNK = noise(MiB, 0)

function* bytesOf(first, end) {
  for (let at = first; at < end; at += MiB - (at % MiB)) yield CHUNK.subarray(at % MiB, (at % MiB) + end - at)
}

async function startOrigin(validators) {
  const origin = http.createServer(({ url, headers }, response) => {
    const size = url === '/small' ? 1000 : SIZE
    const [, first = 0, last] = /^bytes=(\d+)-(\d*)$/.exec(headers.range) ?? []
    const end = last ? Math.min(Number(last) + 1, size) : size
    response.writeHead(206, {
      ...validators,
      'content-type': 'video/mp4',
      'content-length': end - Number(first),
      'content-range': `bytes ${first}-${end - 1}/${size}`,
    })
    Readable.from(bytesOf(Number(first), end)).pipe(response)
  })
  await once(origin.listen({ port: 0, host: '127.0.0.1', backlog: 2 * DOWNLOADS }), 'listening')
  return origin
}

/** Reads a stalled download to its end, and checks every byte. */
async function finish(socket) {
  let received
  for await (const chunk of socket) {
    const body = received === undefined ? chunk.subarray(chunk.indexOf('\r\n\r\n') + 4) : chunk
    received ??= 0
    assert.ok(body.equals(Buffer.concat([...bytesOf(received, received + body.length)])), 'wrong bytes')
    received += body.length
    if (received === SIZE) return
  }
  assert.fail(`cut after ${received} bytes`)
}

async function measure(place, validators) {
  const origin = await startOrigin(validators)
  const server = await start('cached', { ...place, origin: `http://127.0.0.1:${origin.address().port}` })
  const sockets = Array.from({ length: DOWNLOADS }, (_, index) => rawRequest(server.port, `/${index}`))
  try {
    await Promise.all(sockets.map((socket) => once(socket, 'readable')))
    await sleep(10_000)
    const startedAt = performance.now()
    assert.equal((await ask(server.port, '/small')).status, 200)
    const waited = performance.now() - startedAt
    if (validators.etag) await finish(sockets[0])
    return `peak ${server.peakMiB().toFixed(0)} MiB, another client served in ${waited.toFixed(0)} ms`
  } finally {
    for (const socket of sockets) socket.destroy()
    await server.stop()
    origin.close().closeAllConnections()
  }
}

export async function stalledOrigin(place) {
  const title = `${DOWNLOADS.toLocaleString('en')} stalled downloads of different objects through the cached gateway`
  return [
    `${title}: ${await measure(place, { etag: '"1"' })}`,
    `${title}, none of which can be resumed: ${await measure(place, {})}`,
  ]
}
