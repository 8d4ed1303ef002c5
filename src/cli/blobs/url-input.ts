import { unescape as percentDecode } from 'node:querystring'
import { pipeline, type Readable, type Transform } from 'node:stream'
import zlib from 'node:zlib'
import { parse as parseDisposition } from 'content-disposition'
import { displayUrl } from '../messages.ts'
import type { Input } from './inputs.ts'

const MOST_REDIRECTS = 20
/** For the first byte, and for each stall after it. */
const TIMEOUT = 5 * 60 * 1000

/** Unlike those of fetch, these fail on a body that is cut short. */
const DECODERS = new Map<string, () => Transform>([
  ['gzip', zlib.createGunzip],
  ['x-gzip', zlib.createGunzip],
  ['deflate', zlib.createInflate],
  ['br', zlib.createBrotliDecompress],
])

export function isUrl(argument: string): boolean {
  return /^https?:\/\//i.test(argument)
}

export function urlInput(address: string): Input {
  const url = new URL(address)
  const user = percentDecode(`${url.username}:${url.password}`)
  const authorization = user === ':' ? undefined : `Basic ${Buffer.from(user).toString('base64')}`
  return {
    label: displayUrl(address),
    name: percentDecode(url.pathname.slice(url.pathname.lastIndexOf('/') + 1)) || 'index.html',
    async open() {
      // Bun answers the bare name with a stand-in of its own.
      const { Agent, interceptors } = await import('undici/index.js')
      const agent = new Agent({ headersTimeout: TIMEOUT, bodyTimeout: TIMEOUT })
      const close = (): void => void agent.destroy()
      const { statusCode, headers, body } = await agent
        .compose(interceptors.redirect({ maxRedirections: MOST_REDIRECTS }))
        .request({
          origin: url.origin,
          path: url.pathname + url.search,
          method: 'GET',
          headers: { accept: '*/*', 'user-agent': 'serve-content', 'accept-encoding': 'identity', authorization },
        })
      // Whoever reads the body gets its error; this is for one that comes before.
      body.on('error', () => {})
      if (statusCode !== 200) {
        close()
        throw new Error(`the server answered ${statusCode}`)
      }
      const header = (name: string): string | undefined => [headers[name]].flat().at(-1)
      const type = header('content-type')
      const name = parseDisposition(header('content-disposition') ?? '').parameters.filename?.slice(-1024)
      const { encoding, decoded } = decode(body, header('content-encoding')?.toLowerCase(), type)
      const size = decoded ? undefined : Number(header('content-length'))
      return { body: decoded ?? body, size, metadata: { type, name, encoding }, close }
    },
  }
}

/** A coding that cannot be undone here is recorded with the bytes. */
function decode(body: Readable, coding = 'identity', type = ''): { decoded?: Readable; encoding?: string } {
  // Some servers say of a .tar.gz both that it is gzip and that it is gzipped, and mean the same by it.
  if (coding === 'identity' || (coding.endsWith('gzip') && /\/(x-)?gzip\b/i.test(type))) return {}
  const decoder = DECODERS.get(coding)?.()
  return decoder ? { decoded: pipeline(body, decoder, () => {}) } : { encoding: coding }
}
