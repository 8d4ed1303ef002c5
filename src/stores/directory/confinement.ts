// Whether something lies under a root, once every symbolic link is resolved.
import { readlink, realpath } from 'node:fs/promises'
import { sep } from 'node:path'
import { type OpenFile, statPath, unlessRefused } from '../../disk/open-file.ts'

/** Asks about the open file rather than its name, so that swapping a link in between gains nothing. */
export async function isOpenUnder(root: string, path: string, file: OpenFile): Promise<boolean> {
  return contains(root, (await kernelPathOf(file)) ?? (await verifiedPathOf(path, file)))
}

export async function isUnder(root: string, path: string): Promise<boolean> {
  return contains(root, await realpath(path).catch(unlessRefused))
}

async function contains(root: string, realPath: string | undefined): Promise<boolean> {
  if (realPath === undefined) return false
  // A real path has no links in it, so one that starts with the root shows that the root has none either.
  if (withSlash(realPath).startsWith(withSlash(root))) return true
  // Resolved each time, since a deployment may point the root somewhere else.
  const realRoot = await realpath(root).catch(unlessRefused)
  return realRoot !== undefined && withSlash(realPath).startsWith(withSlash(realRoot))
}

async function kernelPathOf({ fd }: OpenFile): Promise<string | undefined> {
  return process.platform === 'linux' ? readlink(`/proc/self/fd/${fd}`).catch(() => undefined) : undefined
}

async function verifiedPathOf(path: string, { stats }: OpenFile): Promise<string | undefined> {
  const realPath = await realpath(path).catch(unlessRefused)
  const named = realPath === undefined ? undefined : await statPath(realPath)
  return named?.dev === stats.dev && named.ino === stats.ino ? realPath : undefined
}

export function withSlash(path: string): string {
  return path.endsWith(sep) ? path : path + sep
}
