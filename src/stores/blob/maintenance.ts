// Garbage collection and verification of a blob store. Neither needs a lock, and both are safe to run beside puts and
// other collectors. docs/blob-store.md gives the reasoning.

import { createHash } from 'node:crypto'
import { createReadStream, readlinkSync, type Stats } from 'node:fs'
import { lstat, rename, rm } from 'node:fs/promises'
import { hostname } from 'node:os'
import { dirname, join } from 'node:path'
import { codeOf } from '../../util/errors.ts'
import { isBusy, openFilesAreLocked, retryWhileBusy } from '../shared/windows.ts'
import { namesIn, removeIfEmpty, removeIfPresent, removeOpenFile, syncFolder, unlessMissing } from './disk.ts'
import { type BlobId, hashesIn, type Layout, randomId, TRASH_PREFIX } from './layout.ts'
import { allRecords, type KeyRecord, tryRecord } from './record.ts'

/**
 * A put that has written nothing for this long counts as abandoned, even if its process cannot be shown to have ended.
 */
const ABANDONED_AFTER_MS = 60 * 60 * 1000

/** What one run of `gc` removed. */
export interface Collected {
  /** The number of blobs that were freed. */
  blobs: number
  /** The number of abandoned puts whose files were removed. */
  temporaryFiles: number
  /** The total size of the freed blobs and the removed temporary files. */
  bytes: number
}

/** Removes the files of abandoned puts, and then frees the blobs that no key refers to. */
export async function collectGarbage(layout: Layout): Promise<Collected> {
  const collected = { blobs: 0, temporaryFiles: 0, bytes: 0 }
  for (const putId of await namesIn(layout.temporary)) {
    const bytes = await clearIfAbandoned(layout, putId).catch(unlessBusy)
    if (bytes === undefined) continue
    collected.temporaryFiles++
    collected.bytes += bytes
  }

  // Collect the hashes of the blobs that some key's record points to. The loop below skips those blobs, which saves
  // checking each of their refs (the files that mark a blob as in use).
  const hashesInUse = new Set<string>()
  for await (const { record } of allRecords(layout)) {
    if (record !== 'damaged') hashesInUse.add(record.sha256)
  }

  for (const shard of await namesIn(layout.blobs)) {
    for (const sha256 of await hashesIn(join(layout.blobs, shard))) {
      const blob = await layout.findBlob(sha256)
      if (!blob) {
        await removeIfEmpty(layout.blobFolder(sha256))
        continue
      }
      if (hashesInUse.has(sha256)) continue
      for (const ref of await namesIn(layout.refs(blob))) await removeRefIfDead(layout, blob, ref)
      const bytes = await freeIfUnused(layout, blob)
      if (bytes === undefined) continue
      collected.blobs++
      collected.bytes += bytes
    }
  }
  return collected
}

/** A `catch` handler that ignores the errors by which Windows reports a file in use. The next gc will try again. */
function unlessBusy(error: unknown): undefined {
  if (!isBusy(error) && !(openFilesAreLocked() && codeOf(error) === 'ENOTEMPTY')) throw error
}

function statIfPresent(path: string): Promise<Stats | undefined> {
  return retryWhileBusy(() => lstat(path)).catch(unlessMissing)
}

/**
 * Removes a put's folder in tmp/ if the put is abandoned, and returns the bytes freed. Returns `undefined` if it
 * removed nothing. Mistaking a live put for an abandoned one makes that put fail, but cannot make it store wrong data.
 */
async function clearIfAbandoned(layout: Layout, putId: string): Promise<number | undefined> {
  const workspace = join(layout.temporary, putId)
  const paths = [workspace, ...(await namesIn(workspace)).map((name) => join(workspace, name))]
  const results = await Promise.all(paths.map((path) => lstat(path).catch(unlessMissing)))
  const stats = results.filter((each) => each !== undefined)
  const isIdle = stats.every(({ mtimeMs }) => Date.now() - mtimeMs > ABANDONED_AFTER_MS)
  if (!isIdle && !hasOwnerExited(putId) && !putId.startsWith(TRASH_PREFIX)) return undefined
  // Move the folder away before deleting it. If the put is in fact still running, it then loses all of its files at
  // once and fails, instead of continuing with only some of them.
  const trashPath = layout.trash()
  const wasMoved = await rename(workspace, trashPath).then(() => true, unlessMissing)
  if (!wasMoved) return undefined
  await rm(trashPath, { recursive: true, force: true })
  return stats.reduce((bytes, each) => bytes + (each.isFile() ? each.size : 0), 0)
}

/**
 * Removes a ref (the file by which one put marks a blob as in use) if that put no longer needs it. The ref is needed in
 * two cases: the put has not committed yet, so its record is still in tmp/; or the put has committed, and its record is
 * still the key's current record.
 */
async function removeRefIfDead(layout: Layout, blob: BlobId, ref: string): Promise<void> {
  const [, keyHash, putId] = /^([\da-f]{64})\.([\w-]+)$/.exec(ref) ?? []
  if (!keyHash || !putId) return
  // Look for the put's record in tmp/ first, and in keys/ second. A commit renames the record from tmp/ to keys/. In
  // the opposite order, a commit between the two checks would make both miss the record, and a needed ref would be
  // removed.
  if (await statIfPresent(layout.pendingRecord(putId))) return
  const record = await tryRecord(layout, keyHash)
  if (record === 'damaged' || record?.putId === putId) return
  // Sync the record's folder first. Otherwise a power cut could bring back the old record after its blob is gone.
  await syncFolder(dirname(layout.record(keyHash))).catch(unlessMissing)
  await removeIfPresent(layout.ref(blob, keyHash, putId))
}

/**
 * Deletes a blob if it has no refs (the files that mark it as in use). Returns the blob's size if this call deleted it.
 * The blob's refs folder is removed first, which makes a lock unnecessary. That removal fails if the folder holds a
 * ref. Once the folder is gone, no put can add a ref and start using the blob.
 */
export async function freeIfUnused(layout: Layout, blob: BlobId): Promise<number | undefined> {
  if (!(await removeIfEmpty(layout.refs(blob)))) return undefined
  const stats = await statIfPresent(layout.data(blob))
  const wasFreed = await removeOpenFile(layout.data(blob), layout.trash())
  await removeIfEmpty(layout.blobFolder(blob.sha256))
  return wasFreed ? stats?.size : undefined
}

/** One problem that `verify` found. */
export interface Damage {
  /** The affected key. It is absent if the record itself cannot be read. */
  key?: string
  /** The path of the file that is damaged or missing. */
  path: string
  problem: string
}

/** The result of `verify`: the number of keys checked, and the problems found. */
export interface Verified {
  keys: number
  damage: Damage[]
}

/** Counts the keys that `verifyStore` has checked, and the bytes that it has hashed. */
export interface VerifyProgress {
  done: number
  doneBytes: number
}

type Measurement = { sha256: string; size: number } | { failure: string }

/** Checks every record against its blob, and changes nothing. A blob that several keys share is hashed only once. */
export async function verifyStore(layout: Layout, progress?: VerifyProgress): Promise<Verified> {
  const verified: Verified = { keys: 0, damage: [] }
  const measurements = new Map<string, Measurement>()
  for await (const { keyHash, record } of allRecords(layout)) {
    if (progress) progress.done = verified.keys
    verified.keys++
    if (record === 'damaged') {
      verified.damage.push({ path: layout.record(keyHash), problem: 'the record cannot be read' })
      continue
    }
    const path = layout.data(record)
    const measurement = measurements.get(path) ?? (await measureBlob(path, progress))
    measurements.set(path, measurement)
    const problem = describeBlobMismatch(record, measurement)
    if (!problem) continue
    // Read the record again before reporting. If the key was replaced meanwhile, gc may rightly have freed its blob.
    const current = await tryRecord(layout, keyHash)
    if (typeof current === 'object' && current.putId === record.putId) {
      verified.damage.push({ key: record.key, path, problem })
    }
  }
  return verified
}

/** Describes how a blob differs from its record, or returns `undefined` if they agree. */
function describeBlobMismatch({ sha256, size }: KeyRecord, measurement: Measurement): string | undefined {
  if ('failure' in measurement) return measurement.failure
  if (measurement.size !== size) return `the blob has ${measurement.size} bytes, not ${size}`
  return measurement.sha256 === sha256 ? undefined : `the blob hashes to ${measurement.sha256}, not ${sha256}`
}

export async function hashFile(path: string, progress?: VerifyProgress): Promise<{ sha256: string; size: number }> {
  const hash = createHash('sha256')
  const stream = createReadStream(path, { highWaterMark: 1024 * 1024 })
  for await (const chunk of stream) {
    hash.update(chunk)
    if (progress) progress.doneBytes += chunk.length
  }
  return { sha256: hash.digest('hex'), size: stream.bytesRead }
}

/** Returns the hash and size of a blob's file, or the reason why it cannot be read. */
async function measureBlob(path: string, progress: VerifyProgress | undefined): Promise<Measurement> {
  try {
    return await hashFile(path, progress)
  } catch (error) {
    return {
      failure: codeOf(error) === 'ENOENT' ? 'the blob is missing' : `the blob cannot be read (${codeOf(error)})`,
    }
  }
}

// Each put works in its own folder under tmp/. The folder's name is the put id, from which gc can tell whether the
// put's process is still running.

/** Caches the result of `machineId()`, which is the same for every store in the process. */
let cachedMachineId: string | undefined

/**
 * Returns an id for this host and PID namespace. Processes that have the same machine id can look each other up by PID.
 */
function machineId(): string {
  cachedMachineId ??= createHash('sha256').update(`${hostname()} ${pidNamespace()}`).digest('hex').slice(0, 12)
  return cachedMachineId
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

/** Returns true only if the put's process has certainly ended. Nothing is known about another machine's processes. */
function hasOwnerExited(putId: string): boolean {
  const [owner, pid] = putId.split('-')
  if (owner !== machineId() || !/^[1-9]\d*$/.test(pid ?? '')) return false
  try {
    // Signal 0 sends nothing. It only tests whether the process exists.
    process.kill(Number(pid), 0)
    return false
  } catch (error) {
    return codeOf(error) === 'ESRCH'
  }
}
