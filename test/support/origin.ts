import { once } from 'node:events'
import http from 'node:http'
import { asBuffer } from './client.ts'

/** Answers as a correct origin that serves one range. A header given as `undefined` is left out. */
export function answer(request, response, bytes, headers = {}, finish = (body) => response.end(body)) {
  const own = Object.fromEntries(
    Object.entries({ etag: '"v1"', ...headers }).filter(([, value]) => value !== undefined),
  )
  const asked = request.headers
  const modified = (since) => Date.parse(own['last-modified']) > Date.parse(since)
  if ((asked['if-match'] && asked['if-match'] !== own.etag) || modified(asked['if-unmodified-since'])) {
    return response.writeHead(412).end()
  }
  const current = asked['if-none-match']
    ? asked['if-none-match'] === own.etag
    : asked['if-modified-since'] && !modified(asked['if-modified-since'])
  if (current) return response.writeHead(304, own).end()

  const body = asBuffer(bytes)
  const [ranged, from, to] = /^bytes=(\d*)-(\d*)/.exec(asked.range ?? '') ?? []
  const first = from ? Number(from) : Math.max(body.length - Number(to ?? body.length), 0)
  const end = from && to ? Math.min(Number(to) + 1, body.length) : body.length
  if (ranged && first >= end) return response.writeHead(416).end()
  const range = ranged && { 'content-range': `bytes ${first}-${end - 1}/${body.length}` }
  response.writeHead(ranged ? 206 : 200, { ...own, ...range, 'content-length': end - first })
  return finish(body.subarray(first, end))
}

/** The request as an origin sees it that pays no heed to these headers. */
export const ignoring = (request, ...names) => ({
  headers: Object.fromEntries(Object.entries(request.headers).filter(([name]) => !names.includes(name))),
})

/** For `answer`: sends half of the body and drops the connection. */
export const cutting = (response) => (body) =>
  response.write(body.subarray(0, body.length >> 1), () => response.destroy())

/** `requests` gathers what it was asked, and `busy` counts the responses that have not ended. */
export async function startOrigin(t, handler) {
  const origin = { requests: [], busy: 0, connections: 0 }
  const server = http.createServer((request, response) => {
    origin.requests.push(request)
    origin.busy++
    response.on('close', () => origin.busy--)
    handler(request, response, origin.requests.length)
  })
  server.on('connection', () => origin.connections++)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.after(() => server.close().closeAllConnections())
  const { port } = server.address()
  return Object.assign(origin, { port, url: `http://127.0.0.1:${port}` })
}

/** A handler that serves `objects` under `base`. */
export const objectsUnder = (base, objects, headers) => (request, response) => {
  const key = decodeURIComponent(request.url.slice(base.length))
  if (request.url.startsWith(base) && Object.hasOwn(objects, key)) answer(request, response, objects[key], headers)
  else response.writeHead(404).end()
}

/** Answers as S3 does when it refuses. */
export const s3Error = (response, status, code, headers = {}) =>
  response.writeHead(status, headers).end(`<Error><Code>${code}</Code></Error>`)
