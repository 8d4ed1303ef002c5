import { opendir } from 'node:fs/promises'
import { type Batch, inOrder } from '../../content/in-order.ts'
import { nextTurn } from '../../content/next-turn.ts'
import type { BrowseContext, FolderEntry } from '../../content/types.ts'
import { MOST_KEPT, SharedScans } from '../../disk/shared-scans.ts'
import { statPath, unlessRefused } from '../../disk/system-calls.ts'

const STATS_AT_ONCE = 8
const NAMES_PER_TURN = 4096
/** Ends the name of a link, as a slash does that of a folder. No filename holds it. */
const LINK = '\0'

export interface Visibility {
  showsName(name: string): boolean
  followsLink(path: string): Promise<boolean>
}

/** A folder with more names than can be kept is read anew by each who lists it. */
const scans = new SharedScans<string>(async (path, checkWanted) => {
  const names: string[] = []
  for await (const name of readNames(path)) {
    if (names.push(name) > MOST_KEPT) break
    if (names.length % 256 === 0) checkWanted()
  }
  return names
})

/** The files and subfolders of the folder at `path`, which ends in a separator. */
export async function* directoryEntries(
  path: string,
  visibility: Visibility,
  context: BrowseContext = {},
): AsyncGenerator<FolderEntry> {
  for await (const batch of inOrder(context.after ?? '', (next) =>
    offerNames(next, path, visibility, context.signal),
  )) {
    for (let at = 0; at < batch.length; at += STATS_AT_ONCE) {
      const entries = await Promise.all(batch.slice(at, at + STATS_AT_ONCE).map(({ name }) => describe(path, name)))
      yield* entries.filter((entry) => entry !== undefined)
    }
  }
}

async function offerNames(
  batch: Batch<FolderEntry>,
  path: string,
  visibility: Visibility,
  signal?: AbortSignal,
): Promise<void> {
  const scanned = await scans.of(path, signal)
  let count = 0
  for await (const marked of scanned.length > MOST_KEPT ? readNames(path) : scanned) {
    if (++count % NAMES_PER_TURN === 0) await nextTurn()
    signal?.throwIfAborted()
    const name = marked.replace(/[/\0]$/, '')
    if (!(batch.wants(name) || batch.wants(`${name}/`)) || !visibility.showsName(name)) continue
    if (!marked.endsWith(LINK)) batch.offer({ name: marked })
    else if (await visibility.followsLink(path + name)) {
      batch.offer({ name: (await statPath(path + name))?.isDirectory() ? `${name}/` : name })
    }
  }
}

async function* readNames(path: string): AsyncGenerator<string> {
  for await (const entry of (await opendir(path, { bufferSize: 1024 }).catch(unlessRefused)) ?? []) {
    if (entry.isSymbolicLink()) yield entry.name + LINK
    else yield entry.isDirectory() ? `${entry.name}/` : entry.name
  }
}

async function describe(path: string, name: string): Promise<FolderEntry | undefined> {
  const stats = await statPath(path + name)
  if (!stats?.isFile() && !stats?.isDirectory()) return undefined
  return { name, size: stats.isFile() ? Number(stats.size) : undefined, lastModified: stats.mtime }
}
