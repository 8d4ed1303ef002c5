// What `add` takes in: files, folders and URLs.
// The disk is read synchronously, since the command has nothing else to do, and the thread pool is busy with the store.

import { readdirSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { basename, join, sep } from 'node:path'
import { unescape as percentDecode } from 'node:querystring'
import { pipeline, type Readable, type Transform } from 'node:stream'
import zlib from 'node:zlib'
import { parse as parseDisposition } from 'content-disposition'
import type { Metadata } from '../../index.ts'
import { displayUrl, printable } from '../arguments.ts'

export interface Input {
  /** How messages name it. */
  label: string
  /** The key that it gets by default. */
  name: string
  /** Whether it is quick to add, and takes little memory. */
  isSmall?: boolean
  open(): Promise<Opened>
}

interface Opened {
  body: Uint8Array | AsyncIterable<Uint8Array>
  size: number | undefined
  metadata: Metadata
  /** Lets go of a body that was not read to its end. */
  close(): void
}

/** A file up to this size is read whole, and added beside others. */
const SMALL_FILE = 256 * 1024

export function fileInput(path: string, name = basename(path)): Input {
  const stats = statSync(path, { throwIfNoEntry: false })
  const size = stats?.isFile() ? stats.size : undefined
  const isSmall = size !== undefined && size <= SMALL_FILE
  const metadata = { name: basename(path) }
  return {
    label: path,
    name,
    isSmall,
    async open() {
      if (isSmall) return { body: readFileSync(path), size, metadata, close() {} }
      const body = (await open(path)).createReadStream({ highWaterMark: 1024 * 1024 })
      return { body, size, metadata, close: () => body.destroy() }
    },
  }
}

/** The files that serving `root` would serve, named by their path under it. What is left out is reported. */
export function* folderInputs(root: string, store: string): Generator<Input> {
  const [realRoot, realStore] = [realpathSync.native(root), realpathSync.native(store)]

  function* walk(under: string, ancestors: string[]): Generator<Input> {
    for (const name of readdirSync(join(root, under)).sort()) {
      const path = join(root, under, name)
      const target = follow(path)
      const reason = reasonToSkip(name, target, ancestors)
      if (reason || !target) console.error(printable(`skipped ${path}: ${reason}`))
      else if (target.stats.isDirectory()) yield* walk(`${under}${name}/`, [...ancestors, target.real])
      else yield fileInput(path, under + name)
    }
  }

  function reasonToSkip(name: string, target: LinkTarget | undefined, ancestors: string[]): string | undefined {
    if (name.startsWith('.') && name !== '.well-known') return 'it is hidden'
    if (!target) return 'it leads nowhere, or its name is not UTF-8'
    const { real, stats } = target
    if (real === realStore) return 'it is the store itself'
    if (ancestors.includes(real)) return 'it links to a folder above it'
    if (!real.startsWith(join(realRoot, sep))) return 'it links out of the folder'
    return stats.isFile() || stats.isDirectory() ? undefined : 'it is no regular file'
  }

  if (realRoot === realStore) throw new Error('it is the store itself')
  yield* walk('', [realRoot])
}

interface LinkTarget {
  real: string
  stats: Stats
}

function follow(path: string): LinkTarget | undefined {
  try {
    return { real: realpathSync.native(path), stats: statSync(path) }
  } catch {
    return undefined
  }
}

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
