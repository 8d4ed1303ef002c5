// Collecting garbage and verifying. Neither needs a lock, and both are safe beside puts and other collectors.
// docs/blob-store.md gives the reasoning.

import { createHash } from 'node:crypto'
import { createReadStream, readlinkSync, type Stats } from 'node:fs'
import { lstat, rename, rm } from 'node:fs/promises'
import { hostname } from 'node:os'
import { dirname, join } from 'node:path'
import { codeOf } from '../../util/errors.ts'
import { isBusy, openFilesAreLocked, retryWhileBusy } from '../shared/windows.ts'
import { namesIn, removeFile, removeIfEmpty, removeOpenFile, syncFolder, unlessMissing } from './disk.ts'
import { type BlobId, hashesIn, type Layout, randomId, TRASH_PREFIX } from './layout.ts'
import { allRecords, type KeyRecord, tryRecord } from './record.ts'

/** A put whose process cannot be seen to be gone counts as abandoned after this long without a write. */
const ABANDONED_AFTER = 60 * 60 * 1000

export interface Collected {
  /** Blobs freed. */
  blobs: number
  /** Abandoned puts cleared away. */
  temporaryFiles: number
  /** The size of both. */
  bytes: number
}

export async function collectGarbage(layout: Layout): Promise<Collected> {
  const collected = { blobs: 0, temporaryFiles: 0, bytes: 0 }
  for (const putId of await namesIn(layout.temporary)) {
    const bytes = await clearIfAbandoned(layout, putId).catch(unlessBusy)
    if (bytes === undefined) continue
    collected.temporaryFiles++
    collected.bytes += bytes
  }

  // Spares the look at every ref of the blobs that are plainly in use.
  const recorded = new Set<string>()
  for await (const { record } of allRecords(layout)) if (record !== 'damaged') recorded.add(record.sha256)

  for (const shard of await namesIn(layout.blobs)) {
    for (const sha256 of await hashesIn(join(layout.blobs, shard))) {
      const blob = await layout.findBlob(sha256)
      if (!blob) await removeIfEmpty(layout.blobFolder(sha256))
      if (!blob || recorded.has(sha256)) continue
      for (const ref of await namesIn(layout.refs(blob))) await dropIfDead(layout, blob, ref)
      const bytes = await freeIfUnused(layout, blob)
      if (bytes === undefined) continue
      collected.blobs++
      collected.bytes += bytes
    }
  }
  return collected
}

/** For `catch`: what Windows will not let go of just now is left for the next gc. */
function unlessBusy(error: unknown): undefined {
  if (!isBusy(error) && !(openFilesAreLocked() && codeOf(error) === 'ENOTEMPTY')) throw error
}

function statIfPresent(path: string): Promise<Stats | undefined> {
  return retryWhileBusy(() => lstat(path)).catch(unlessMissing)
}

/** Taking a live put for abandoned makes that put fail; it cannot make it store something wrong. */
async function clearIfAbandoned(layout: Layout, putId: string): Promise<number | undefined> {
  const workspace = join(layout.temporary, putId)
  const paths = [workspace, ...(await namesIn(workspace)).map((name) => join(workspace, name))]
  const stats = (await Promise.all(paths.map((path) => lstat(path).catch(unlessMissing)))).filter(
    (each) => each !== undefined,
  )
  const idle = stats.every(({ mtimeMs }) => Date.now() - mtimeMs > ABANDONED_AFTER)
  if (!idle && !ownerIsGone(putId) && !putId.startsWith(TRASH_PREFIX)) return undefined
  // Moved first, so that the put loses all of its files at once.
  const doomed = layout.trash()
  if (!(await rename(workspace, doomed).then(() => true, unlessMissing))) return undefined
  await rm(doomed, { recursive: true, force: true })
  return stats.reduce((bytes, each) => bytes + (each.isFile() ? each.size : 0), 0)
}

async function dropIfDead(layout: Layout, blob: BlobId, ref: string): Promise<void> {
  const [, keyHash, putId] = /^([\da-f]{64})\.([\w-]+)$/.exec(ref) ?? []
  if (!keyHash || !putId) return
  // In this order: a put turns its pending record into the final one in a single rename.
  if (await statIfPresent(layout.pendingRecord(putId))) return
  const record = await tryRecord(layout, keyHash)
  if (record === 'damaged' || record?.putId === putId) return
  // The record that replaced it must not be undone by a power cut after the blob has gone.
  await syncFolder(dirname(layout.record(keyHash))).catch(unlessMissing)
  await removeFile(layout.ref(blob, keyHash, putId))
}

/** The bytes freed, if any. Removing the refs folder fails while it holds a ref, and once it is gone none can be added. */
export async function freeIfUnused(layout: Layout, blob: BlobId): Promise<number | undefined> {
  if (!(await removeIfEmpty(layout.refs(blob)))) return undefined
  const stats = await statIfPresent(layout.data(blob))
  const freed = await removeOpenFile(layout.data(blob), layout.trash())
  await removeIfEmpty(layout.blobFolder(blob.sha256))
  return freed ? stats?.size : undefined
}

export interface Damage {
  /** Absent where the record itself cannot be read. */
  key?: string
  /** The file that is damaged or missing. */
  path: string
  problem: string
}

export interface Verified {
  keys: number
  damage: Damage[]
}

type Measured = { sha256: string; size: number } | { failure: string }

/** Hashes every blob that a key refers to, once. Changes nothing. */
export async function verifyStore(layout: Layout): Promise<Verified> {
  const verified: Verified = { keys: 0, damage: [] }
  const measured = new Map<string, Measured>()
  for await (const { keyHash, record } of allRecords(layout)) {
    verified.keys++
    if (record === 'damaged') {
      verified.damage.push({ path: layout.record(keyHash), problem: 'the record cannot be read' })
      continue
    }
    const path = layout.data(record)
    const found = measured.get(path) ?? (await measure(path))
    measured.set(path, found)
    const problem = problemOf(record, found)
    // A key that was replaced meanwhile may rightly have lost its blob.
    const current = problem && (await tryRecord(layout, keyHash))
    if (problem && typeof current === 'object' && current.putId === record.putId) {
      verified.damage.push({ key: record.key, path, problem })
    }
  }
  return verified
}

function problemOf({ sha256, size }: KeyRecord, found: Measured): string | undefined {
  if ('failure' in found) return found.failure
  if (found.size !== size) return `the blob has ${found.size} bytes, not ${size}`
  return found.sha256 === sha256 ? undefined : `the blob hashes to ${found.sha256}, not ${sha256}`
}

export async function hashFile(path: string): Promise<{ sha256: string; size: number }> {
  const hash = createHash('sha256')
  const stream = createReadStream(path, { highWaterMark: 1024 * 1024 })
  for await (const chunk of stream) hash.update(chunk)
  return { sha256: hash.digest('hex'), size: stream.bytesRead }
}

async function measure(path: string): Promise<Measured> {
  try {
    return await hashFile(path)
  } catch (error) {
    return {
      failure: codeOf(error) === 'ENOENT' ? 'the blob is missing' : `the blob cannot be read (${codeOf(error)})`,
    }
  }
}

// Each put works in a folder of its own under tmp/, named so that gc can tell whether its process still runs.

let machine: string | undefined

/** The same for all processes that see each other's ids. */
function machineId(): string {
  machine ??= createHash('sha256').update(`${hostname()} ${pidNamespace()}`).digest('hex').slice(0, 12)
  return machine
}

function pidNamespace(): string {
  try {
    return readlinkSync('/proc/self/ns/pid')
  } catch {
    return ''
  }
}

export function newPutId(): string {
  return `${machineId()}-${process.pid}-${randomId()}`
}

/** True only where that is certain; of another machine's processes nothing is known. */
function ownerIsGone(putId: string): boolean {
  const [owner, pid] = putId.split('-')
  if (owner !== machineId() || !/^[1-9]\d*$/.test(pid ?? '')) return false
  try {
    return !process.kill(Number(pid), 0)
  } catch (error) {
    return codeOf(error) === 'ESRCH'
  }
}
