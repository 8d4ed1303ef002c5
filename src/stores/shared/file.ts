// Turns an open file into `Content`. `fileContent` does so for a single path, and the file cache uses the same helper
// functions.

import { createHash } from 'node:crypto'
import { basename } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Content, GivenMetadata, Read } from '../../core/content/types.ts'
import { type BufferPool, LARGE_BUFFER, PooledBody, sharedPool } from './buffers.ts'
import { FileReader } from './file-reader.ts'
import { FileVersion } from './file-version.ts'
import { type FileNotes, KnownFiles, type Place } from './known-files.ts'
import { OpenFile } from './open-file.ts'

/**
 * The largest file whose ETag may be a hash of its bytes. Hashing is used if a build tool has given the file a fixed
 * mtime, because that mtime does not change with the content. A larger file with such an mtime gets an ETag from its
 * ctime.
 */
const MAX_HASHED_BYTES = 4 * 1024 * 1024

/**
 * Remembers what was learned about the files that `fileContent` has opened, such as their sniffed types. `fileContent`
 * belongs to no app or store, so the whole process shares this table and its size limit.
 */
const knownFiles = new KnownFiles(4096)

/** One version of a file, with its base name and what is known about it. */
export interface FoundFile {
  name: string
  version: FileVersion
  notes: FileNotes
}

/**
 * Opens the file at a trusted path for one response. Returns `undefined` if no regular file is there. Use
 * `directoryStore` for names that come from a request.
 */
export async function fileContent(path: string | URL, metadata?: GivenMetadata): Promise<Content | undefined> {
  const location = toPath(path)
  const file = await OpenFile.open(location, true)
  if (!file) return undefined
  try {
    const version = new FileVersion(file.stats, file.openedAt)
    const notes = knownFiles.recall(location, version) ?? (await createFileNotes(knownFiles, location, file, version))
    const reader = new FileReader(file, version)
    await reader.rememberTail()
    const content = createFileContent(
      { name: basename(location), version, notes },
      createFileRead(reader, notes, sharedPool),
      file,
    )
    const given = Object.entries(metadata ?? {}).filter(([, value]) => value !== undefined)
    return { ...content, ...Object.fromEntries(given), size: content.size }
  } finally {
    file.release()
  }
}

export function toPath(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path
}

/**
 * Creates the object that collects what is learned about a new version of a file, such as its ETag and sniffed type,
 * and adds the object to `table`.
 */
export async function createFileNotes(
  table: KnownFiles,
  path: string,
  file: OpenFile,
  version: FileVersion,
  place: Place = 'direct',
): Promise<FileNotes> {
  const shouldHash = version.modifiedAt === undefined && version.size <= MAX_HASHED_BYTES
  const etag = shouldHash ? await etagFromBytes(new FileReader(file, version), version) : undefined
  const notes = { findings: undefined, etag, disk: file.disk, place, checkedAt: file.openedAt }
  table.add(path, version, notes)
  return notes
}

/** Reads the whole file and returns an ETag made from its size and SHA-256. */
async function etagFromBytes(reader: FileReader, { size }: FileVersion): Promise<string> {
  const buffer = Buffer.allocUnsafeSlow(Math.min(LARGE_BUFFER, size))
  const hash = createHash('sha256')
  for (let offset = 0; offset < size; offset += buffer.length) {
    const bytes = buffer.subarray(0, size - offset)
    await reader.readInto([{ bytes, offset }], offset + bytes.length === size)
    hash.update(bytes)
  }
  return `"${size.toString(16)}-${hash.digest('base64url').slice(0, 22)}"`
}

/** Returns the `read` function with which one response reads an open file. */
export function createFileRead(reader: FileReader, notes: FileNotes, pool: BufferPool): Read {
  const read: Read = (offset, length) => reader.read(offset, length)
  // Do not assign the function literal directly to `read.lend`. V8 would then allocate the function in the heap's old
  // generation, where garbage collection is more expensive.
  const lend: Read['lend'] = (pieces) => new PooledBody(pieces, reader, pool)
  read.anyLength = true
  read.memo = notes
  read.lend = lend
  return read
}

/** Returns the content for one reader. The content keeps `file` open until the content is closed. */
export function createFileContent({ name, version, notes }: FoundFile, read: Read, file?: OpenFile): Content {
  let retained = file
  retained?.retain()
  return {
    size: version.size,
    name,
    etag: notes.etag ?? version.etag,
    lastModified: version.modifiedAt === undefined ? undefined : new Date(version.modifiedAt),
    read,
    close() {
      const releasing = retained?.release()
      retained = undefined
      return releasing
    },
  }
}
