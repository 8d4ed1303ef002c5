import { basename } from 'node:path'
import { fileURLToPath } from 'node:url'
import { type FastPath, type SniffCache, withFastPath } from '../content/fast-path.ts'
import type { Content, Metadata } from '../content/types.ts'
import { type BufferPool, sharedPool } from './buffer-pool.ts'
import { FileVersion } from './file-version.ts'
import { KnownFiles } from './known-files.ts'
import { OpenFile } from './open-file.ts'

const known = new KnownFiles(4096)

/** One version of a file, with the means to read it: from memory, or from `file`. */
export interface HeldFile {
  name: string
  version: FileVersion
  fastPath: FastPath
  file: OpenFile | undefined
}

/**
 * One file at a trusted path, opened for one response; `undefined` if no regular file is there.
 * Names that come from a request belong in `directoryStore`.
 */
export async function fileContent(path: string | URL, metadata?: Metadata): Promise<Content | undefined> {
  const location = toPath(path)
  const file = await OpenFile.open(location)
  if (!file) return undefined
  const version = new FileVersion(file.stats, file.openedAt)
  const sniffCache = known.recall(location, version) ?? known.add(location, version)
  const content = lease({
    name: basename(location),
    version,
    fastPath: diskFastPath(file, sniffCache, sharedPool),
    file,
  })
  file.release()
  const given = Object.entries(metadata ?? {}).filter(([, value]) => value !== undefined)
  return { ...content, ...Object.fromEntries(given), size: content.size }
}

export function toPath(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path
}

export function diskFastPath(file: OpenFile, sniffCache: SniffCache, pool: BufferPool): FastPath {
  return {
    sniffCache,
    read: (offset, length) => file.read(offset, length),
    readPooled: (offset, length) => file.readPooled(pool, offset, length),
    checkUnchanged: () => file.checkUnchanged(),
  }
}

/** Content for one reader, which keeps the file open until it is closed. */
export function lease({ name, version, fastPath, file }: HeldFile): Content {
  let retained = file
  retained?.retain()
  const content: Content = {
    size: version.size,
    name,
    etag: version.etag,
    lastModified: version.modifiedAt === undefined ? undefined : new Date(version.modifiedAt),
    read: fastPath.read,
    close() {
      const releasing = retained?.release()
      retained = undefined
      return releasing
    },
  }
  return withFastPath(content, fastPath)
}
