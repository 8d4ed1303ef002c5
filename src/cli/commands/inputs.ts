// Provides the inputs of the command `add`: files, folders and URLs. The disk is read synchronously, because
// asynchronous reads would queue in the thread pool behind the writes to the store. Blocking does no harm, since the
// command has nothing else to do in the meantime.
import { readdirSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { basename, join, sep } from 'node:path'
import { unescape as percentDecode } from 'node:querystring'
import { pipeline, type Readable, type Transform } from 'node:stream'
import zlib from 'node:zlib'
import { parse as parseDisposition } from 'content-disposition'
import type { Metadata } from '../../index.ts'
import { displayUrl, escapeControls } from '../arguments.ts'

export interface Input {
  /** The name of the input in messages. */
  label: string
  /** The key that the input gets by default. */
  name: string
  /** The size, if it is known before the input is opened. */
  size?: number
  /** Whether the input is quick to add and takes little memory, so that it can be added concurrently with others. */
  isSmall?: boolean
  open(): Promise<OpenedInput>
}

interface OpenedInput {
  body: Uint8Array | AsyncIterable<Uint8Array>
  size: number | undefined
  metadata: Metadata
  /** Releases the file or connection of a body that was not read to its end. */
  close(): void
}

/** A file no larger than this is read whole, and is added concurrently with others. */
const MAX_SMALL_FILE_BYTES = 256 * 1024

export function fileInput(path: string, name = basename(path)): Input {
  const stats = statSync(path, { throwIfNoEntry: false })
  const size = stats?.isFile() ? stats.size : undefined
  const isSmall = size !== undefined && size <= MAX_SMALL_FILE_BYTES
  const metadata = { name: basename(path) }
  return {
    label: path,
    name,
    size,
    isSmall,
    async open() {
      if (isSmall) return { body: readFileSync(path), size, metadata, close() {} }
      const body = (await open(path)).createReadStream({ highWaterMark: 1024 * 1024 })
      return { body, size, metadata, close: () => body.destroy() }
    },
  }
}

/**
 * Yields the files that the gateway would serve from `root`, each named by its path relative to `root`.
 * Prints a line for every entry that is skipped.
 */
export function* folderInputs(root: string, storeDir: string | undefined): Generator<Input> {
  const realRoot = realpathSync.native(root)
  const realStore = storeDir && realpathSync.native(storeDir)

  /** `ancestors` holds the real paths of the folders being walked, to detect a symbolic link that forms a cycle. */
  function* walkInputFolder(subfolder: string, ancestors: string[]): Generator<Input> {
    for (const name of readdirSync(join(root, subfolder)).sort()) {
      const path = join(root, subfolder, name)
      const target = resolveLinkTarget(path)
      const reason = reasonToSkip(name, target, ancestors)
      if (reason || !target) console.error(escapeControls(`skipped ${path}: ${reason}`))
      else if (target.stats.isDirectory()) yield* walkInputFolder(`${subfolder}${name}/`, [...ancestors, target.real])
      else yield fileInput(path, subfolder + name)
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
  yield* walkInputFolder('', [realRoot])
}

interface LinkTarget {
  real: string
  stats: Stats
}

/** Resolves the symbolic links in `path`. Returns `undefined` if the target cannot be reached. */
function resolveLinkTarget(path: string): LinkTarget | undefined {
  try {
    return { real: realpathSync.native(path), stats: statSync(path) }
  } catch {
    return undefined
  }
}

const MAX_REDIRECTS = 20
/** How long a download may wait for its first byte, and for each later chunk. */
const DOWNLOAD_TIMEOUT_MS = 5 * 60 * 1000

/** The decoders by content coding. Unlike the decoders built into `fetch`, these fail on a truncated body. */
const DECODERS = new Map<string, () => Transform>([
  ['gzip', zlib.createGunzip],
  ['x-gzip', zlib.createGunzip],
  ['deflate', zlib.createInflate],
  ['br', zlib.createBrotliDecompress],
])

export function isUrl(argument: string): boolean {
  return /^https?:\/\//i.test(argument)
}

/** Returns an input that downloads `address`. Credentials in the URL are sent as Basic authentication. */
export function urlInput(address: string): Input {
  const url = new URL(address)
  const credentials = percentDecode(`${url.username}:${url.password}`)
  const authorization = credentials === ':' ? undefined : `Basic ${Buffer.from(credentials).toString('base64')}`
  return {
    label: displayUrl(address),
    name: percentDecode(url.pathname.slice(url.pathname.lastIndexOf('/') + 1)) || 'index.html',
    async open() {
      // Import the file by its path, because Bun replaces the bare name `undici` with its own stub.
      const { Agent, interceptors } = await import('undici/index.js')
      const agent = new Agent({ headersTimeout: DOWNLOAD_TIMEOUT_MS, bodyTimeout: DOWNLOAD_TIMEOUT_MS })
      const close = (): void => {
        agent.destroy()
      }
      const { statusCode, headers, body } = await agent
        .compose(interceptors.redirect({ maxRedirections: MAX_REDIRECTS }))
        .request({
          origin: url.origin,
          path: url.pathname + url.search,
          method: 'GET',
          headers: { accept: '*/*', 'user-agent': 'serve-content', 'accept-encoding': 'identity', authorization },
        })
      // Keep an error from crashing the process before the body has a reader. The reader still receives the error.
      body.on('error', () => {})
      if (statusCode !== 200) {
        close()
        throw new Error(`the server answered ${statusCode}`)
      }
      const lastHeaderValue = (name: string): string | undefined => [headers[name]].flat().at(-1)
      const type = lastHeaderValue('content-type')
      const name = parseDisposition(lastHeaderValue('content-disposition') ?? '').parameters.filename?.slice(-1024)
      const { encoding, decoded } = decodeDownload(body, lastHeaderValue('content-encoding')?.toLowerCase(), type)
      const size = decoded ? undefined : Number(lastHeaderValue('content-length'))
      return { body: decoded ?? body, size, metadata: { type, name, encoding }, close }
    },
  }
}

/** Returns the decoded body. For an unsupported content coding, returns the `encoding` to record with the bytes. */
function decodeDownload(body: Readable, coding = 'identity', type = ''): { decoded?: Readable; encoding?: string } {
  // Some servers send a .tar.gz file with both a gzip Content-Type and a gzip Content-Encoding, although it is
  // compressed only once. Such a body is kept as it is.
  if (coding === 'identity' || (coding.endsWith('gzip') && /\/(x-)?gzip\b/i.test(type))) return {}
  const decoder = DECODERS.get(coding)?.()
  return decoder ? { decoded: pipeline(body, decoder, () => {}) } : { encoding: coding }
}
