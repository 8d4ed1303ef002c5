import { basename } from 'node:path'
import { fileURLToPath } from 'node:url'
import { LRUCache } from 'lru-cache'
import { BufferPool, DEFAULT_POOL_SIZE } from './buffer-pool.ts'
import { FileVersion, identityOf } from './file-version.ts'
import { OpenFile } from './open-file.ts'
import { SHORTCUTS, type Shortcuts, type Traits } from './traits.ts'
import type { Content, Metadata } from './types.ts'

const pool = new BufferPool(DEFAULT_POOL_SIZE)
const versions = new LRUCache<string, FileVersion>({ max: 1024 })

/**
 * One file at a trusted path, opened for one response; `undefined` if no regular file is there.
 * Names that come from a request belong in `directoryStore`.
 */
export async function fileContent(path: string | URL, metadata?: Metadata): Promise<Content | undefined> {
  const location = toPath(path)
  const file = await OpenFile.open(location)
  if (!file) return undefined
  const version = versions.get(identityOf(file.stats)) ?? new FileVersion(file.stats, file.openedAt)
  if (version.settled) versions.set(version.identity, version)
  const content = describeFile(basename(location), version, diskShortcuts(file, version, pool), file)
  file.release()
  const given = Object.entries(metadata ?? {}).filter(([, value]) => value !== undefined)
  return Object.assign(content, Object.fromEntries(given))
}

export function toPath(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path
}

export function diskShortcuts(file: OpenFile, version: FileVersion, pool: BufferPool): Shortcuts {
  return {
    version,
    read: (offset, length) => file.read(offset, length),
    lend: (offset, length) => file.lend(pool, offset, length),
    checkUnchanged: () => file.checkUnchanged(),
  }
}

/** Content that reads through `shortcuts`, and keeps `file` open until it is closed. */
export function describeFile(name: string, version: FileVersion, shortcuts: Shortcuts, file?: OpenFile): Content {
  let held = file
  held?.retain()
  const content: Content & Traits = {
    size: version.size,
    name,
    etag: version.etag,
    lastModified: version.modifiedAt === undefined ? undefined : new Date(version.modifiedAt),
    read: shortcuts.read,
    close() {
      const releasing = held?.release()
      held = undefined
      return releasing
    },
    [SHORTCUTS]: shortcuts,
  }
  return content
}
