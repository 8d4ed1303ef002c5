// What `add` takes in, and the inputs that come from files and folders.
// Synchronous, since the command has nothing else to do, and the thread pool is busy with the store.
import { readdirSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { basename, join, sep } from 'node:path'
import type { Metadata } from '../../index.ts'
import { printable } from '../messages.ts'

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

  function reasonToSkip(name: string, target: Target | undefined, ancestors: string[]): string | undefined {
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

interface Target {
  real: string
  stats: Stats
}

function follow(path: string): Target | undefined {
  try {
    return { real: realpathSync.native(path), stats: statSync(path) }
  } catch {
    return undefined
  }
}
