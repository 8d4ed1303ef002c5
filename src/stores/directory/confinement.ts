// Whether something lies under a root, once every symbolic link is resolved.
import { sep } from 'node:path'
import type { LocalDisk } from '../../disk/local-disk.ts'
import type { OpenFile } from '../../disk/open-file.ts'
import { readLink, realPath, statPath } from '../../disk/system-calls.ts'

/** Given the open `file`, it asks about that rather than its name, so that swapping a link in between gains nothing. */
export async function isUnder(root: string, path: string, file?: OpenFile, disk?: LocalDisk): Promise<boolean> {
  const real = await (file ? pathOfOpenFile(path, file) : realPath(path, disk))
  if (real === undefined) return false
  // A real path has no links in it, so one that starts with the root shows that the root has none either.
  if (withSlash(real).startsWith(withSlash(root))) return true
  // Resolved each time, since a deployment may point the root somewhere else.
  const realRoot = await realPath(root, disk)
  return realRoot !== undefined && withSlash(real).startsWith(withSlash(realRoot))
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
