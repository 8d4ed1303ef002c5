// Whether something lies under a root, once every symbolic link is resolved.
import { dirname, sep } from 'node:path'
import { LRUCache } from 'lru-cache'
import type { Place } from '../../disk/known-files.ts'
import type { LocalDisk } from '../../disk/local-disk.ts'
import type { OpenFile } from '../../disk/open-file.ts'
import { readLink, realPath, statPath } from '../../disk/system-calls.ts'

/** For how many milliseconds a folder's files share the finding that it is still in place. */
const FOLDER_LIFETIME = 1000

export class Confinement {
  readonly #root: string
  readonly #foldersSeenAt = new LRUCache<string, number>({ max: 4096 })

  constructor(root: string) {
    this.#root = withSlash(root)
  }

  /** Given the open `file`, it asks about that rather than its name, so that swapping a link in between gains nothing. */
  async placeOf(path: string, file?: OpenFile, disk?: LocalDisk): Promise<Place | undefined> {
    const found = await (file ? pathOfOpenFile(path, file) : realPath(path, disk))
    if (found === undefined) return undefined
    const real = withSlash(found)
    // A real path has no links in it, so one that starts with the root shows that the root has none either.
    // Any other root is resolved each time, since a deployment may point it somewhere else.
    const realRoot = real.startsWith(this.#root) ? this.#root : await realPath(this.#root, disk)
    if (realRoot === undefined || !real.startsWith(withSlash(realRoot))) return undefined
    return real.slice(withSlash(realRoot).length) === withSlash(path).slice(this.#root.length) ? 'direct' : 'linked'
  }

  /** For a file that has not changed since it was found at `place`, and so has not been moved itself. */
  async stillHolds(path: string, place: Place, disk: LocalDisk | undefined): Promise<boolean> {
    if (place === 'linked') return (await this.placeOf(path, undefined, disk)) !== undefined
    const [folder, now] = [dirname(path), Date.now()]
    if (Math.abs(now - (this.#foldersSeenAt.get(folder) ?? 0)) < FOLDER_LIFETIME) return true
    if (!(await this.placeOf(folder, undefined, disk))) return false
    this.#foldersSeenAt.set(folder, now)
    return true
  }
}

async function pathOfOpenFile(path: string, { fd, stats, disk }: OpenFile): Promise<string | undefined> {
  const fromKernel = process.platform === 'linux' ? await readLink(`/proc/self/fd/${fd}`, disk) : undefined
  if (fromKernel) return fromKernel
  const real = await realPath(path)
  const named = real === undefined ? undefined : await statPath(real)
  return named?.dev === stats.dev && named.ino === stats.ino ? real : undefined
}

export function withSlash(path: string): string {
  return path.endsWith(sep) ? path : path + sep
}
