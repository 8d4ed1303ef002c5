import { createCipheriv } from 'node:crypto'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import Fastify from 'fastify'
import serveContent from '../../src/index.ts'
import { ask, askHttp2 } from './client.ts'
import { until } from './processes.ts'

export const KiB = 1024
export const MiB = 1024 * KiB
export const TEN = '0123456789'
export const PAGE = '<!doctype html><title>t</title><script>document.title = "ran"</script>'
export const SVG = '<svg xmlns="http://www.w3.org/2000/svg" width="8" height="8"><rect width="8" height="8"/></svg>'
/** One red pixel. */
export const PNG = Buffer.from(
  'iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAIAAACQd1PeAAAADElEQVR4nGP4z8AAAAMBAQDJ/pLvAAAAAElFTkSuQmCC',
  'base64',
)

let zeros = Buffer.alloc(0)

/** The same bytes for the same seed, in which no stretch repeats. */
export function noise(size, seed = 0) {
  if (zeros.length < size) zeros = Buffer.alloc(size)
  const key = Buffer.alloc(16)
  key.writeUInt32BE(seed)
  return createCipheriv('aes-128-ctr', key, Buffer.alloc(16)).update(zeros.subarray(0, size))
}

const temporary = []
process.on('exit', () => {
  for (const dir of temporary) fs.rmSync(dir, { recursive: true, force: true })
})

export function tempDir(files = {}) {
  const dir = fs.realpathSync(fs.mkdtempSync(path.join(os.tmpdir(), 'serve-content-')))
  temporary.push(dir)
  for (const [name, bytes] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(dir, name)), { recursive: true })
    fs.writeFileSync(path.join(dir, name), bytes)
  }
  return dir
}

const { now } = Date

/** Sets the clock ahead, so that files just written count as settled and are cached. */
export function settleFiles(t) {
  Date.now = () => now() + 10_000
  t.after(() => {
    Date.now = now
  })
}

/**
 * Waits until a change to a file would get a later timestamp than any change made so far.
 * The clock of a file system advances in steps of several milliseconds.
 */
export async function nextFileTimestamp() {
  const probe = path.join(tempDir(), 'probe')
  function touch() {
    fs.writeFileSync(probe, 'x')
    return Math.floor(fs.statSync(probe).ctimeMs)
  }
  const first = touch()
  await until(() => touch() > first)
}

/** The descriptors of this process that point under `dir`. Only Linux tells. */
export function openFilesUnder(dir) {
  const target = (fd) => {
    try {
      return fs.readlinkSync(`/proc/self/fd/${fd}`)
    } catch {
      return ''
    }
  }
  return fs
    .readdirSync('/proc/self/fd')
    .map(target)
    .filter((file) => file.startsWith(dir))
}

export const linuxOnly = { skip: process.platform !== 'linux' }

/** Starts an app on a real socket; `t` is anything with an `after`. `logs` gathers its log lines. */
export async function start(t, build, { http2 = false, ...options } = {}) {
  const logs = []
  const logger = { level: 'debug', stream: { write: (line) => logs.push(JSON.parse(line)) } }
  const app = Fastify({ http2, logger, forceCloseConnections: true, ...options })
  t.after(() => app.close())
  await build(app)
  await app.listen({ port: 0, host: '127.0.0.1' })
  const { port } = app.server.address()
  return { app, port, logs, ask: (...request) => (http2 ? askHttp2 : ask)(port, ...request) }
}

export const serve = (t, options, appOptions) => start(t, (app) => app.register(serveContent, options), appOptions)

/** An app whose only route is GET /. */
export function route(t, handler, appOptions) {
  return start(
    t,
    async (app) => {
      await app.register(serveContent)
      app.get('/', handler)
    },
    appOptions,
  )
}

export const send = (t, source, options, appOptions) =>
  route(t, (_, reply) => reply.sendContent(typeof source === 'function' ? source() : source, options), appOptions)

/** A user's own source, which notes its reads and closes. */
export function spy(bytes, fields = {}) {
  const buffer = Buffer.from(bytes)
  const read = fields.read ?? ((offset, length) => buffer.subarray(offset, offset + length))
  const content = {
    size: buffer.length,
    ...fields,
    reads: [],
    closes: 0,
    read(offset, length, context) {
      content.reads.push([offset, length])
      return read(offset, length, context)
    },
    close() {
      content.closes++
    },
  }
  return content
}
