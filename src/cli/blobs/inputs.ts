// What `add` takes in, and the inputs that come from files and folders.
import { open, readdir, realpath, stat } from 'node:fs/promises'
import { basename, join, sep } from 'node:path'
import type { Metadata } from '../../index.ts'
import { printable } from '../messages.ts'

export interface Input {
  /** How messages name it. */
  label: string
  /** The key that it gets by default. */
  name: string
  open(): Promise<Opened>
}

interface Opened {
  body: AsyncIterable<Uint8Array>
  size: number | undefined
  metadata: Metadata
  /** Lets go of a body that was not read to its end. */
  close(): void
}

export function fileInput(path: string, name = basename(path)): Input {
  return {
    label: path,
    name,
    async open() {
      const file = await open(path)
      const stats = await file.stat()
      const body = file.createReadStream({ highWaterMark: 1024 * 1024 })
      const size = stats.isFile() ? stats.size : undefined
      return { body, size, metadata: { name: basename(path) }, close: () => body.destroy() }
    },
  }
}

/** The files that serving `root` would serve, named by their path under it. What is left out is reported. */
export async function* folderInputs(root: string, store: string): AsyncGenerator<Input> {
  const [realRoot, realStore] = await Promise.all([realpath(root), realpath(store)])

  async function* walk(under: string, ancestors: string[]): AsyncGenerator<Input> {
    for (const name of (await readdir(join(root, under))).sort()) {
      const path = join(root, under, name)
      const real = await realpath(path).catch(() => undefined)
      const reason = await reasonToSkip(name, real, ancestors)
      if (reason || !real) console.error(printable(`skipped ${path}: ${reason}`))
      else if ((await stat(real)).isDirectory()) yield* walk(`${under}${name}/`, [...ancestors, real])
      else yield fileInput(path, under + name)
    }
  }

  async function reasonToSkip(
    name: string,
    real: string | undefined,
    ancestors: string[],
  ): Promise<string | undefined> {
    if (name.startsWith('.') && name !== '.well-known') return 'it is hidden'
    if (!real) return 'it leads nowhere, or its name is not UTF-8'
    if (real === realStore) return 'it is the store itself'
    if (ancestors.includes(real)) return 'it links to a folder above it'
    if (!real.startsWith(join(realRoot, sep))) return 'it links out of the folder'
    const stats = await stat(real)
    return stats.isFile() || stats.isDirectory() ? undefined : 'it is no regular file'
  }

  if (realRoot === realStore) throw new Error('it is the store itself')
  yield* walk('', [realRoot])
}
