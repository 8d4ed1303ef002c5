// <dir>/serve-content-cache-1/<ab>/<name>.record, and beside it <name>.<version>.<number>.segment

import { createHash, randomBytes } from 'node:crypto'
import fs from 'node:fs'
import { mkdir, readdir, unlink } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import { crc32 } from 'node:zlib'
import { hasStrongValidator } from '../../../content/description.ts'
import { codeOf, InvalidOption } from '../../../errors.ts'
import type { SizedDescription } from '../freshness.ts'

/** The number is that of the format. */
const ROOT = 'serve-content-cache-1'
const SHARD = /^[\da-f]{2}$/
const OWN_FILE = /^[\da-f]{40}\.(record|[\da-f]{16}\.(tmp|\d+\.segment))$/
const FOLDER_OPTIONS = { recursive: true, mode: 0o700 }
export const FILE_MODE = 0o600

/** Makes the cache's own folder within `dir`. A full disk is no reason not to start. */
export function makeRoot(dir: string | URL): string {
  const root = resolve(dir instanceof URL ? fileURLToPath(dir) : dir, ROOT)
  try {
    fs.mkdirSync(root, FOLDER_OPTIONS)
    fs.accessSync(root, fs.constants.W_OK)
  } catch (cause) {
    if (codeOf(cause) === 'ENOSPC' || codeOf(cause) === 'EDQUOT') return root
    throw new InvalidOption('dir', `must be a folder that can be written to, which ${dir} is not (${codeOf(cause)})`)
  }
  return root
}

/** The path that all files of one entry of one source begin with. */
export function stemOf(root: string, source: string, id: string): string {
  const name = digest([source, id]).slice(0, 40)
  return join(root, name.slice(0, 2), name)
}

/** The same in every process for the same bytes. Under a strong tag, replicas of an origin may differ in the date. */
export function versionOf({ etag, lastModified, size, encoding }: SizedDescription): string {
  const date = hasStrongValidator({ etag }) ? undefined : Number(lastModified)
  return digest([etag, date, size, encoding]).slice(0, 16)
}

export const recordPath = (stem: string): string => `${stem}.record`
export const temporaryPath = (stem: string): string => `${stem}.${randomBytes(8).toString('hex')}.tmp`
export const segmentPath = (prefix: string, number: number): string => `${prefix}${number}.segment`
export const segmentPrefix = (stem: string, version: string): string => `${stem}.${version}.`

/** Goes into every checksum of a file, so that sound bytes under another name fail too. */
export function seedOf(path: string): number {
  return crc32(basename(path))
}

export async function listShards(root: string): Promise<string[]> {
  return list(root, (entry) => entry.isDirectory() && SHARD.test(entry.name))
}

/** Only these are ever counted or deleted. */
export function listOwnFiles(shard: string): Promise<string[]> {
  return list(shard, (entry) => entry.isFile() && OWN_FILE.test(entry.name))
}

export async function removeFile(path: string): Promise<void> {
  await unlink(path).catch(unlessMissing)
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
