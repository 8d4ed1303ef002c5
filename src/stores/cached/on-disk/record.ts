// A record is a line with a checksum, and a line of JSON.
import { rename, writeFile } from 'node:fs/promises'
import { crc32 } from 'node:zlib'
import type { OpenFile } from '../../../disk/open-file.ts'
import type { SizedDescription } from '../freshness.ts'
import { FILE_MODE, inFolder, recordPath, removeFile, seedOf, temporaryPath } from './layout.ts'

const LARGEST_RECORD = 256 * 1024

export interface EntryRecord {
  askedAt: number
  /** Absent where the store has taken the object back, which other processes must learn before they serve it stale. */
  metadata?: SizedDescription
}

export async function writeRecord(stem: string, record: EntryRecord): Promise<void> {
  const [path, temporary] = [recordPath(stem), temporaryPath(stem)]
  const json = JSON.stringify(record)
  try {
    await inFolder(path, () => writeFile(temporary, `${crc32(json, seedOf(path))}\n${json}`, { mode: FILE_MODE }))
    await rename(temporary, path)
  } catch (error) {
    await removeFile(temporary)
    throw error
  }
}

/** Throws if the record is damaged. */
export async function readRecord(path: string, file: OpenFile): Promise<EntryRecord> {
  const bytes = Buffer.allocUnsafe(Math.min(Number(file.stats.size), LARGEST_RECORD))
  await file.readInto(bytes, 0)
  const [sum, json = ''] = bytes.toString().split('\n')
  if (Number(sum) !== crc32(json, seedOf(path))) throw new Error(`${path} is damaged`)
  const record: EntryRecord = JSON.parse(json)
  const { metadata } = record
  if (metadata) metadata.lastModified = metadata.lastModified ? new Date(metadata.lastModified) : undefined
  return record
}
