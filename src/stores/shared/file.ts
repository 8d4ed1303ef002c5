import { createHash } from 'node:crypto'
import { basename } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Content, GivenMetadata, Read } from '../../core/content/types.ts'
import { type BufferPool, LARGE_BUFFER, LentBody, sharedPool } from './buffers.ts'
import { FileReader } from './file-reader.ts'
import { FileVersion } from './file-version.ts'
import { type FileNotes, KnownFiles, type Place } from './known-files.ts'
import { OpenFile } from './open-file.ts'

/** A file with a build tool's date is tagged by its bytes up to this size, and above it by its ctime. */
const LARGEST_HASHED = 4 * 1024 * 1024

const known = new KnownFiles(4096)

/** One version of a file. */
export interface FoundFile {
  name: string
  version: FileVersion
  notes: FileNotes
}

/**
 * One file at a trusted path, opened for one response; `undefined` if no regular file is there.
 * Names that come from a request belong in `directoryStore`.
 */
export async function fileContent(path: string | URL, metadata?: GivenMetadata): Promise<Content | undefined> {
  const location = toPath(path)
  const file = await OpenFile.open(location, true)
  if (!file) return undefined
  try {
    const version = new FileVersion(file.stats, file.openedAt)
    const notes = known.recall(location, version) ?? (await takeNotes(known, location, file, version))
    const reader = new FileReader(file, version)
    await reader.noteEnding()
    const content = contentOf({ name: basename(location), version, notes }, readWith(reader, notes, sharedPool), file)
    const given = Object.entries(metadata ?? {}).filter(([, value]) => value !== undefined)
    return { ...content, ...Object.fromEntries(given), size: content.size }
  } finally {
    file.release()
  }
}

export function toPath(path: string | URL): string {
  return path instanceof URL ? fileURLToPath(path) : path
}

/** Starts the notes of a version that `table` does not know. */
export async function takeNotes(
  table: KnownFiles,
  path: string,
  file: OpenFile,
  version: FileVersion,
  place: Place = 'direct',
): Promise<FileNotes> {
  const hashed = version.modifiedAt === undefined && version.size <= LARGEST_HASHED
  const etag = hashed ? await tagOfBytes(new FileReader(file, version), version) : undefined
  const notes = { findings: undefined, etag, disk: file.disk, place, checkedAt: file.openedAt }
  table.add(path, version, notes)
  return notes
}

async function tagOfBytes(reader: FileReader, { size }: FileVersion): Promise<string> {
  const buffer = Buffer.allocUnsafeSlow(Math.min(LARGE_BUFFER, size))
  const hash = createHash('sha256')
  for (let offset = 0; offset < size; offset += buffer.length) {
    const bytes = buffer.subarray(0, size - offset)
    await reader.readInto([{ bytes, offset }], offset + bytes.length === size)
    hash.update(bytes)
  }
  return `"${size.toString(16)}-${hash.digest('base64url').slice(0, 22)}"`
}

/** The `read` of one response from an open file. */
export function readWith(reader: FileReader, notes: FileNotes, pool: BufferPool): Read {
  const read: Read = (offset, length) => reader.read(offset, length)
  // V8 would make a function that is assigned straight to a property in its old heap.
  const lend: Read['lend'] = (pieces) => new LentBody(pieces, reader, pool)
  read.anyLength = true
  read.memo = notes
  read.lend = lend
  return read
}

/** Content for one reader, which keeps `file` open until it is closed. */
export function contentOf({ name, version, notes }: FoundFile, read: Read, file?: OpenFile): Content {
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
