import { createHash } from 'node:crypto'
import { basename } from 'node:path'
import { fileURLToPath } from 'node:url'
import { type FastPath, withFastPath } from '../content/fast-path.ts'
import type { Content, Metadata } from '../content/types.ts'
import { type BufferPool, LARGE_BUFFER, sharedPool } from './buffer-pool.ts'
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
export async function fileContent(path: string | URL, metadata?: Metadata): Promise<Content | undefined> {
  const location = toPath(path)
  const file = await OpenFile.open(location, true)
  if (!file) return undefined
  try {
    const version = new FileVersion(file.stats, file.openedAt)
    const notes = known.recall(location, version) ?? (await takeNotes(known, location, file, version))
    const reader = new FileReader(file, version)
    await reader.noteEnding()
    const content = contentOf(
      { name: basename(location), version, notes },
      diskFastPath(reader, notes, sharedPool),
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

/** Starts the notes of a version that `table` does not know. */
export async function takeNotes(
  table: KnownFiles,
  path: string,
  file: OpenFile,
  version: FileVersion,
  place: Place = 'direct',
): Promise<FileNotes> {
  const hashed = version.modifiedAt === undefined && version.size <= LARGEST_HASHED
  const etag = hashed ? await tagOfBytes(file, version) : undefined
  const notes = { findings: undefined, etag, disk: file.disk, place, checkedAt: file.openedAt }
  table.add(path, version, notes)
  return notes
}

async function tagOfBytes(file: OpenFile, version: FileVersion): Promise<string> {
  const reader = new FileReader(file, version)
  const buffer = Buffer.allocUnsafeSlow(Math.min(LARGE_BUFFER, version.size))
  const hash = createHash('sha256')
  for (let offset = 0; offset < version.size; offset += buffer.length) {
    const bytes = buffer.subarray(0, version.size - offset)
    await reader.readInto([{ bytes, offset }], offset + bytes.length === version.size)
    hash.update(bytes)
  }
  return `"${version.size.toString(16)}-${hash.digest('base64url').slice(0, 22)}"`
}

export function diskFastPath(reader: FileReader, sniffCache: FileNotes, pool: BufferPool): FastPath {
  return {
    sniffCache,
    pool,
    read: (offset, length) => reader.read(offset, length),
    readInto: (targets, last) => reader.readInto(targets, last),
  }
}

/** Content for one reader, which keeps `file` open until it is closed. */
export function contentOf({ name, version, notes }: FoundFile, fastPath: FastPath, file?: OpenFile): Content {
  let retained = file
  retained?.retain()
  const content: Content = {
    size: version.size,
    name,
    etag: notes.etag ?? version.etag,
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
