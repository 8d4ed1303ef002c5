// The files of the cache, and what a record holds.
//
//   <dir>/serve-content-cache-1/<first two digits>/<name>.record
//   <dir>/serve-content-cache-1/<first two digits>/<name>.<version>.<number>.segment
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

/** The number is that of this layout of folders. */
const ROOT = 'serve-content-cache-1'
/** That of the files' contents. It goes into every name, so files of another format are never opened, only evicted. */
const FORMAT = 2
const SHARD = /^[\da-f]{2}$/
const OWN_FILE = /^[\da-f]{40}\.(record|[\da-f]{16}\.(tmp|\d+\.segment))$/
const FOLDER_OPTIONS = { recursive: true, mode: 0o700 }
export const FILE_MODE = 0o600
const LARGEST_RECORD = 256 * 1024

/**
 * 40 hex digits. The first 16 are a hash of the source and the key, and the next 16 one of the variant. The last 8 are
 * tags of two digits each, for the source and the key's first three folders, so that a purge of a prefix has to read
 * few records.
 */
export type EntryName = string
export const NAME_LENGTH = 40
const KEY_DIGITS = 16
const TAGS_AT = 32
const TAGGED_FOLDERS = 3

/** Some keys, or all those with a prefix. */
export type KeySelection = ReadonlySet<string> | string

export function selects(selection: KeySelection, key: string): boolean {
  return typeof selection === 'string' ? key.startsWith(selection) : selection.has(key)
}

export function nameOf(source: string, key: string, id: string): EntryName {
  const start = digest([FORMAT, source, key]).slice(0, KEY_DIGITS) + (id === key ? '' : digest([id]))
  return start.padEnd(TAGS_AT, '0').slice(0, TAGS_AT) + tagsOf(source, key).padEnd(NAME_LENGTH - TAGS_AT, '0')
}

/** Which names `selection` may have, and the shards to look in. A prefix is matched only roughly. */
export function namesOf(
  source: string,
  selection: KeySelection,
): { test(name: string): boolean; shards?: Set<string> } {
  if (typeof selection === 'string') {
    const tags = tagsOf(source, selection)
    return { test: (name) => name.startsWith(tags, TAGS_AT) }
  }
  const starts = new Set([...selection].map((key) => digest([FORMAT, source, key]).slice(0, KEY_DIGITS)))
  const shards = new Set([...starts].map((start) => start.slice(0, 2)))
  return { test: (name) => starts.has(name.slice(0, KEY_DIGITS)), shards }
}

function tagsOf(source: string, key: string): string {
  let sum = crc32(source)
  let tags = ''
  for (const folder of ['', ...key.split('/').slice(0, -1).slice(0, TAGGED_FOLDERS)]) {
    sum = crc32(`${folder}/`, sum)
    tags += (sum & 0xff).toString(16).padStart(2, '0')
  }
  return tags
}

/** The same in every process for the same bytes. Under a strong tag, replicas of an origin may differ in the date. */
export function versionMarkOf({ etag, lastModified, size, encoding }: StoredDescription): string {
  const date = hasStrongValidator({ etag }) ? undefined : Number(lastModified)
  return digest([etag, date, size, encoding]).slice(0, 16)
}

/** Makes the cache's own folder within `dir`. A full disk is no reason not to start. */
export function makeRoot(dir: string | URL): string {
  const root = resolve(toPath(dir), ROOT)
  try {
    fs.mkdirSync(root, FOLDER_OPTIONS)
    fs.accessSync(root, fs.constants.W_OK)
  } catch (cause) {
    if (isFull(cause)) return root
    throw new InvalidOption('dir', `must be a folder that can be written to, which ${dir} is not (${codeOf(cause)})`)
  }
  return root
}

export function isFull(error: unknown): boolean {
  return codeOf(error) === 'ENOSPC' || codeOf(error) === 'EDQUOT'
}

/** The path that all files of one entry begin with. */
export const stemOf = (root: string, name: EntryName): string => join(root, name.slice(0, 2), name)
export const recordPath = (stem: string): string => `${stem}.record`
export const isSegment = (path: string): boolean => path.endsWith('.segment')

/** Goes into every checksum of a file, so that sound bytes under another name fail too. */
export function seedOf(path: string): number {
  return crc32(basename(path))
}

export interface EntryRecord {
  askedAt: number
  key?: string
  /** Absent where the store has taken the object back, which other processes must learn before they serve it stale. */
  description?: StoredDescription
}

/** A record is a line with a checksum, and a line of JSON. */
export async function writeRecord(stem: string, record: EntryRecord): Promise<void> {
  const [path, temporary] = [recordPath(stem), `${stem}.${randomBytes(8).toString('hex')}.tmp`]
  const json = JSON.stringify(record)
  try {
    await inFolder(path, () => writeFile(temporary, `${crc32(json, seedOf(path))}\n${json}`, { mode: FILE_MODE }))
    await retryWhileBusy(() => rename(temporary, path))
  } catch (error) {
    await removeFile(temporary)
    throw error
  }
}

/** Throws if the record is damaged. */
export async function parseRecord(path: string, file: OpenFile): Promise<EntryRecord> {
  const bytes = Buffer.allocUnsafe(Math.min(Number(file.stats.size), LARGEST_RECORD))
  await file.readInto(bytes, 0)
  const [sum, json = ''] = bytes.toString().split('\n')
  if (Number(sum) !== crc32(json, seedOf(path))) throw new Error(`${path} is damaged`)
  const record: EntryRecord = JSON.parse(json)
  const { description } = record
  if (description) description.lastModified = description.lastModified ? new Date(description.lastModified) : undefined
  return record
}

export async function listShards(root: string): Promise<string[]> {
  return list(root, (entry) => entry.isDirectory() && SHARD.test(entry.name))
}

/** Only these are ever counted or deleted. */
export function listOwnFiles(shard: string): Promise<string[]> {
  return list(shard, (entry) => entry.isFile() && OWN_FILE.test(entry.name))
}

/** Whether it was this call that removed the file. */
export async function removeFile(path: string): Promise<boolean> {
  return (await unlink(path).then(() => true, unlessMissing)) ?? false
}

/** Runs `create`, and once more after making the folder of `path` if that is missing. */
export async function inFolder<Result>(path: string, create: () => Promise<Result>): Promise<Result> {
  try {
    return await create()
  } catch (error) {
    unlessMissing(error)
    await mkdir(dirname(path), FOLDER_OPTIONS)
    return create()
  }
}

export function unlessMissing(error: unknown): undefined {
  if (codeOf(error) !== 'ENOENT') throw error
}

async function list(folder: string, wanted: (entry: fs.Dirent) => boolean): Promise<string[]> {
  const entries = await readdir(folder, { withFileTypes: true }).catch(unlessMissing)
  return (entries ?? []).filter(wanted).map(({ name }) => join(folder, name))
}

function digest(parts: unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('hex')
}
