// Clients that report exactly what came over the wire.
import assert from 'node:assert/strict'
import http from 'node:http'
import http2 from 'node:http2'
import net from 'node:net'

/** `Buffer.from` would copy a Buffer. */
export const asBuffer = (bytes) => (Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes))

const result = (status, headers, chunks, complete) => {
  const body = Buffer.concat(chunks)
  return {
    status,
    headers,
    body,
    complete,
    type: headers['content-type']?.split(';')[0],
    get text() {
      return body.toString()
    },
    get json() {
      return JSON.parse(body.toString())
    },
  }
}

/** One HTTP/1.1 request. The path is sent as it is; `complete` says whether the body matched its framing. */
export function ask(port, path, headers = {}, method = 'GET') {
  return new Promise((resolve, reject) => {
    let answered = false
    const request = http.request({ host: '127.0.0.1', port, path, method, headers, agent: false }, (response) => {
      answered = true
      const chunks = []
      response.on('data', (chunk) => chunks.push(chunk)).on('error', () => {})
      response.on('close', () => resolve(result(response.statusCode, response.headers, chunks, response.complete)))
    })
    request.on('error', (error) => answered || reject(error)).end()
  })
}

export function askHttp2(port, path, headers = {}, method = 'GET') {
  return new Promise((resolve, reject) => {
    const session = http2.connect(`http://127.0.0.1:${port}`).on('error', reject)
    const stream = session.request({ ':path': path, ':method': method, ...headers }, { endStream: true })
    const chunks = []
    let head = {}
    stream.on('response', (received) => {
      head = received
    })
    stream.on('data', (chunk) => chunks.push(chunk)).on('error', () => {})
    stream.on('close', () => {
      session.close()
      resolve(result(head[':status'], head, chunks, stream.rstCode === http2.constants.NGHTTP2_NO_ERROR))
    })
  })
}

/** A socket that has sent a GET for each path and reads nothing by itself. */
export function rawRequest(port, ...paths) {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {})
  socket.write(paths.map((path) => `GET ${path} HTTP/1.1\r\nHost: test\r\n\r\n`).join(''))
  return socket
}

/** All that the server sends for one request, up to the end of the connection. */
export async function wire(port, path, method = 'GET') {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {})
  socket.write(`${method} ${path} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n`)
  const chunks = []
  await new Promise((resolve) => socket.on('data', (chunk) => chunks.push(chunk)).on('close', resolve))
  return Buffer.concat(chunks).toString('latin1')
}

/** The parts of a 206, which for a single range is the response itself. */
export function partsOf(response) {
  if (response.type !== 'multipart/byteranges') {
    return [{ range: response.headers['content-range'], type: response.headers['content-type'], body: response.body }]
  }
  const [, boundary] = /boundary=(.+)/.exec(response.headers['content-type'])
  const pieces = `\r\n${response.body.toString('latin1')}`.split(`\r\n--${boundary}`).slice(1)
  assert.equal(pieces.pop(), '--\r\n')
  return pieces.map((piece) => {
    const bodyAt = piece.indexOf('\r\n\r\n') + 4
    const field = (name) => new RegExp(`^${name}: (.*)`, 'im').exec(piece.slice(0, bodyAt))?.[1]
    return {
      range: field('content-range'),
      type: field('content-type'),
      body: Buffer.from(piece.slice(bodyAt), 'latin1'),
    }
  })
}

export function assertWhole(response, bytes) {
  assert.deepEqual([response.status, response.complete], [200, true])
  assert.ok(response.body.equals(asBuffer(bytes)), `wrong body of ${response.body.length} bytes`)
}

/** Expects a 206 of exactly these inclusive [first, last] spans, in this order. */
export function assertSpans(response, bytes, ...spans) {
  assert.deepEqual([response.status, response.complete], [206, true])
  const content = asBuffer(bytes)
  const parts = partsOf(response)
  assert.deepEqual(
    parts.map(({ range }) => range),
    spans.map(([first, last]) => `bytes ${first}-${last}/${content.length}`),
  )
  for (const [index, [first, last]] of spans.entries()) {
    assert.ok(parts[index].body.equals(content.subarray(first, last + 1)), `wrong bytes in ${first}-${last}`)
  }
}
