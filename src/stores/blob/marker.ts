// Synchronous, since it runs once, when a store is made: a wrong folder should stop an app from starting.
import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { dirname, join } from 'node:path'
import { codeOf, NotAStore, UnknownFormat } from '../../errors.ts'

const MARKER = 'serve-content-store.json'
const FORMAT = 'fastify-serve-content blob store'
const VERSION = 1
/** What a folder may hold and still count as empty. */
const LITTER = /^(lost\+found|\.DS_Store|serve-content-store\.json\..*\.tmp)$/

/** Throws unless `root` is a store of the known format, or may be and has been made one. */
export function ensureStore(root: string, create: boolean): void {
  if (hasMarker(root)) return
  if (!create) throw new NotAStore(root, '')
  if (fs.statSync(root, { throwIfNoEntry: false })?.isDirectory() === false) throw new NotAStore(root, ', nor a folder')
  const firstMade = fs.mkdirSync(root, { recursive: true })
  if (fs.readdirSync(root).some((name) => !LITTER.test(name))) {
    // Another process may have made the store just now.
    if (hasMarker(root)) return
    throw new NotAStore(root, ', and not empty')
  }
  const draft = join(root, `${MARKER}.${randomUUID()}.tmp`)
  fs.writeFileSync(draft, `${JSON.stringify({ format: FORMAT, version: VERSION })}\n`, { flush: true })
  fs.renameSync(draft, join(root, MARKER))
  for (let folder = root; firstMade && folder.length >= firstMade.length; folder = dirname(folder))
    syncFolder(dirname(folder))
  syncFolder(root)
}

function hasMarker(root: string): boolean {
  let marker: { format?: unknown; version?: unknown } | null
  try {
    marker = JSON.parse(fs.readFileSync(join(root, MARKER), 'utf8'))
  } catch (cause) {
    if (codeOf(cause) === 'ENOENT' || codeOf(cause) === 'ENOTDIR') return false
    throw new UnknownFormat(root, `has a ${MARKER} that cannot be read`, { cause })
  }
  if (marker?.format === FORMAT && marker.version === VERSION) return true
  const found = JSON.stringify(marker?.version)
  throw new UnknownFormat(root, `has format version ${found}, and this release knows only version ${VERSION}`)
}

function syncFolder(path: string): void {
  if (process.platform === 'win32') return
  const fd = fs.openSync(path, 'r')
  try {
    fs.fsyncSync(fd)
  } finally {
    fs.closeSync(fd)
  }
}
