// Defines the names of the disk cache's files, and reads and writes records. Each entry has one record, which holds its
// metadata, and any number of segments, which hold its bytes. While an entry is being fetched, it also has a claim
// file. Each subfolder has a two-digit name and is called a shard.
//
//   <dir>/serve-content-cache-1/<first two digits>/<name>.record
//   <dir>/serve-content-cache-1/<first two digits>/<name>.<version>.<number>.segment
//   <dir>/serve-content-cache-1/<first two digits>/<name>.claims
import { createHash, randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { mkdir, readdir, rename, unlink, writeFile } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { crc32 } from 'node:zlib'
import { hasStrongValidator } from '../../../core/content/description.ts'
import { codeOf, InvalidOption } from '../../../util/errors.ts'
import { toPath } from '../../shared/file.ts'
import type { OpenFile } from '../../shared/open-file.ts'
import { retryWhileBusy } from '../../shared/windows.ts'
import type { StoredDescription } from '../freshness.ts'

/** The name of the cache's own folder. The number is the version of the folder layout. */
const ROOT_NAME = 'serve-content-cache-1'
/**
 * The version of the file format. It is hashed into every file name, so files in another format are never opened and
 * are eventually evicted.
 */
const FORMAT_VERSION = 2
const SHARD = /^[\da-f]{2}$/
const OWN_FILE = /^[\da-f]{40}\.(record|claims|[\da-f]{16}\.(tmp|\d+\.segment))$/
const FOLDER_OPTIONS = { recursive: true, mode: 0o700 }
export const FILE_MODE = 0o600
const MAX_RECORD_BYTES = 256 * 1024

/**
 * The name of an entry on disk, which has 40 hex digits. The first 16 are a hash of the store's id and the key, and the
 * next 16 are a hash of the variant. The last 8 are four two-digit checksums: one for the store's id, and one for each
 * of the key's first three folders. They let a purge by prefix rule out most entries without reading any file.
 */
export type EntryName = string
export const NAME_LENGTH = 40
const KEY_DIGITS = 16
const TAGS_OFFSET = 32
const TAGGED_FOLDERS = 3

/** Either a set of exact keys, or a string that selects every key with that prefix. */
export type KeySelection = ReadonlySet<string> | string

export function selectsKey(selection: KeySelection, key: string): boolean {
  return typeof selection === 'string' ? key.startsWith(selection) : selection.has(key)
}

/** Returns the name that the entry `id` has on disk. `key` is the entry's key, and `source` identifies its store. */
export function entryNameOf(source: string, key: string, id: string): EntryName {
  const keyHash = sha256OfJson([FORMAT_VERSION, source, key]).slice(0, KEY_DIGITS)
  const variantHash = id === key ? '' : sha256OfJson([id])
  const hashes = (keyHash + variantHash).padEnd(TAGS_OFFSET, '0').slice(0, TAGS_OFFSET)
  const tags = tagsOf(source, key).padEnd(NAME_LENGTH - TAGS_OFFSET, '0')
  return hashes + tags
}

/**
 * Returns a test for the entry names that `selection` may cover. For exact keys, also returns the subfolders (`shards`)
 * to search. The test for a prefix can match other keys too, so the caller must check the key in the entry's metadata.
 */
export function entryNameFilter(
  source: string,
  selection: KeySelection,
): { test(name: string): boolean; shards?: Set<string> } {
  if (typeof selection === 'string') {
    const tags = tagsOf(source, selection)
    return { test: (name) => name.startsWith(tags, TAGS_OFFSET) }
  }
  const keyHashes = new Set(
    [...selection].map((key) => sha256OfJson([FORMAT_VERSION, source, key]).slice(0, KEY_DIGITS)),
  )
  const shards = new Set([...keyHashes].map((keyHash) => keyHash.slice(0, 2)))
  return { test: (name) => keyHashes.has(name.slice(0, KEY_DIGITS)), shards }
}

/**
 * Returns a two-digit checksum of the store's id (`source`), followed by one for each of the first three folders of
 * `key`. Keys under one folder therefore get results that start with the same digits.
 */
function tagsOf(source: string, key: string): string {
  let checksum = crc32(source)
  let tags = ''
  const folders = key.split('/').slice(0, -1)
  for (const folder of ['', ...folders.slice(0, TAGGED_FOLDERS)]) {
    checksum = crc32(`${folder}/`, checksum)
    tags += (checksum & 0xff).toString(16).padStart(2, '0')
  }
  return tags
}

/**
 * Returns the version part of a segment's name. Every process computes the same value for the same bytes. If the ETag
 * is strong, the date is left out, because replicas of an origin may report different dates.
 */
export function versionMarkOf({ etag, lastModified, size, encoding }: StoredDescription): string {
  const date = hasStrongValidator({ etag }) ? undefined : Number(lastModified)
  return sha256OfJson([etag, date, size, encoding]).slice(0, 16)
}

/**
 * Creates the cache's own folder within `dir`, and returns its path. Throws if the folder is not writable. The error
 * for a full disk is ignored, so that the server can still start.
 */
export function makeRoot(dir: string | URL): string {
  const root = resolve(toPath(dir), ROOT_NAME)
  try {
    fs.mkdirSync(root, FOLDER_OPTIONS)
    fs.accessSync(root, fs.constants.W_OK)
  } catch (cause) {
    if (isDiskFullError(cause)) return root
    throw new InvalidOption('dir', `must be a folder that can be written to, which ${dir} is not (${codeOf(cause)})`)
  }
  return root
}

export function isDiskFullError(error: unknown): boolean {
  return codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT'
}

/** Returns the path prefix that all files of one entry share. */
export const stemOf = (root: string, name: EntryName): string => join(root, name.slice(0, 2), name)
export const recordPath = (stem: string): string => `${stem}.record`
export const claimsPath = (stem: string): string => `${stem}.claims`
export const isClaimFile = (path: string): boolean => path.endsWith('.claims')
export const isSegment = (path: string): boolean => path.endsWith('.segment')

/**
 * Returns the initial value for the checksums in the file at `path`. The value depends on the file's name, so a file
 * fails its checksums if it holds bytes that were written for another file.
 */
export function checksumSeedOf(path: string): number {
  return crc32(basename(path))
}

/** The JSON in a record file. The field names are part of the file format. */
export interface EntryRecord {
  /** When the request was sent to the inner store, in epoch milliseconds. */
  askedAt: number
  key?: string
  /**
   * The object's metadata. A record without metadata is a tombstone. It tells other processes that the inner store no
   * longer serves the object, so they must not serve a stale copy.
   */
  description?: StoredDescription
}

/** Writes a record atomically, through a temporary file. The file has a line with a checksum and a line of JSON. */
export async function writeRecord(stem: string, record: EntryRecord): Promise<void> {
  const path = recordPath(stem)
  const temporary = `${stem}.${randomBytes(8).toString('hex')}.tmp`
  const json = JSON.stringify(record)
  try {
    await withParentFolder(path, () =>
      writeFile(temporary, `${crc32(json, checksumSeedOf(path))}\n${json}`, { mode: FILE_MODE }),
    )
    await retryWhileBusy(() => rename(temporary, path))
  } catch (error) {
    await removeCacheFile(temporary)
    throw error
  }
}

/** Reads a record from an open file. Throws if the record is damaged. */
export async function readEntryRecord(path: string, file: OpenFile): Promise<EntryRecord> {
  const bytes = Buffer.allocUnsafe(Math.min(Number(file.stats.size), MAX_RECORD_BYTES))
  await file.readInto(bytes, 0)
  const [checksum, json = ''] = bytes.toString().split('\n')
  if (Number(checksum) !== crc32(json, checksumSeedOf(path))) throw new Error(`${path} is damaged`)
  const record: EntryRecord = JSON.parse(json)
  const { description } = record
  if (description) description.lastModified = description.lastModified ? new Date(description.lastModified) : undefined
  return record
}

export async function listShards(root: string): Promise<string[]> {
  return listMatchingPaths(root, (entry) => entry.isDirectory() && SHARD.test(entry.name))
}

/**
 * Returns the paths of the files in `shard` whose names match the cache's naming scheme. Other files are left out, so
 * that the cache never counts or deletes them.
 */
export function listOwnFiles(shard: string): Promise<string[]> {
  return listMatchingPaths(shard, (entry) => entry.isFile() && OWN_FILE.test(entry.name))
}

/** Deletes a file. Returns false if the file was already gone. */
export async function removeCacheFile(path: string): Promise<boolean> {
  return (await unlink(path).then(() => true, ignoreMissingFile)) ?? false
}

/** Runs `create`. If the folder of `path` is missing, creates that folder and runs `create` again. */
export async function withParentFolder<Result>(path: string, create: () => Promise<Result>): Promise<Result> {
  try {
    return await create()
  } catch (error) {
    ignoreMissingFile(error)
    await mkdir(dirname(path), FOLDER_OPTIONS)
    return create()
  }
}

/** Rethrows every error except ENOENT. */
export function ignoreMissingFile(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
}

async function listMatchingPaths(folder: string, isWanted: (entry: fs.Dirent) => boolean): Promise<string[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch(ignoreMissingFile)
  return (entries ?? []).filter(isWanted).map(({ name }) => join(folder, name))
}

function sha256OfJson(parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex')
}
