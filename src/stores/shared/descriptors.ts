// Keeps files open between requests for speed, and closes them when the process runs short of file descriptors.

import fs from 'node:fs'
import { devNull } from 'node:os'
import type { Awaitable } from '../../core/content/types.ts'

/**
 * How often unused files are closed. They are closed soon because a deleted file keeps its disk space for as long as it
 * is open.
 */
const SWEEP_INTERVAL_MS = 5000

/** The part of `OpenFile` that this cache needs. */
interface SharedFile {
  readonly fd: number
  retain(): void
  release(): Awaitable<void>
}

/** A cache of open files, by path. A file that is dropped from the cache stays open until its last reader is done. */
export class DescriptorCache<Held extends { file: SharedFile }> {
  readonly #maxFiles: number
  /** The cached files, with the least recently used first. */
  readonly #entries = new Map<string, { held: Held; wasUsedSinceSweep: boolean }>()
  #sweepTimer: NodeJS.Timeout | undefined

  constructor(maxFiles: number) {
    this.#maxFiles = maxFiles
  }

  /** Returns the entry for `path`, and marks it as recently used. */
  get(path: string): Held | undefined {
    const entry = this.#entries.get(path)
    if (!entry) return undefined
    entry.wasUsedSinceSweep = true
    this.#entries.delete(path)
    this.#entries.set(path, entry)
    return entry.held
  }

  /**
   * Adds an open file to the cache, which keeps it open. If the process is near its descriptor limit, the file is not
   * added, and the cache is emptied instead.
   */
  keep(path: string, held: Held): void {
    if (isNearLimit(held.file.fd)) {
      this.clear()
      return
    }
    held.file.retain()
    this.drop(path)
    this.#entries.set(path, { held, wasUsedSinceSweep: true })
    const [oldest] = this.#entries.keys()
    if (oldest !== undefined && this.#entries.size > this.#maxFiles) this.drop(oldest)
    if (this.#sweepTimer || this.#entries.size === 0) return
    this.#sweepTimer = setInterval(() => this.#sweep(), SWEEP_INTERVAL_MS).unref()
    activeCaches.add(this)
  }

  /** Removes the entry for `path`, and releases its file. */
  drop(path: string): Awaitable<void> {
    const entry = this.#entries.get(path)
    this.#entries.delete(path)
    if (this.#entries.size === 0) {
      clearInterval(this.#sweepTimer)
      this.#sweepTimer = undefined
      activeCaches.delete(this)
    }
    return entry?.held.file.release()
  }

  async clear(): Promise<void> {
    await Promise.all([...this.#entries.keys()].map((path) => this.drop(path)))
  }

  /** Drops the files that have not been used since the previous sweep. */
  #sweep(): void {
    for (const [path, entry] of this.#entries) {
      if (entry.wasUsedSinceSweep) entry.wasUsedSinceSweep = false
      else this.drop(path)
    }
  }
}

/** Cached files are closed when the process has no more than this many descriptors left. */
const RESERVED_DESCRIPTORS = 32

/**
 * The caches in this process that currently hold descriptors. They are all emptied together, because the descriptor
 * limit applies to the whole process.
 */
const activeCaches = new Set<{ clear(): Promise<void> }>()
/** The process's soft limit on open descriptors, once it has been read. */
let descriptorLimit: number | undefined

/** Empties every descriptor cache of the process. */
export async function releaseIdleFiles(): Promise<void> {
  await Promise.all([...activeCaches].map((cache) => cache.clear()))
}

/**
 * Closes the cached files if descriptors are running out. Call this for each new connection. Node.js silently drops a
 * connection that it cannot accept, so a shortage has to be detected in advance.
 */
export function leaveRoomForConnections(): void {
  if (activeCaches.size === 0) return
  try {
    const probe = fs.openSync(devNull, 'r')
    fs.closeSync(probe)
    if (!isNearLimit(probe)) return
  } catch {
    // Opening the null device failed, so assume that the process has no descriptors left.
  }
  releaseIdleFiles()
}

/**
 * Returns whether the process is close to its limit on open descriptors. A new descriptor gets the lowest free number,
 * so at least `fd` others were open when `fd` was opened.
 */
function isNearLimit(fd: number): boolean {
  descriptorLimit ??= readDescriptorLimit()
  return fd + RESERVED_DESCRIPTORS >= (descriptorLimit ?? Number.POSITIVE_INFINITY)
}

/**
 * Returns the soft limit on open descriptors, or infinity if /proc does not report a limit. Reading the limit takes a
 * descriptor too. If none is free, the result is `undefined`, so that the next call tries again.
 */
function readDescriptorLimit(): number | undefined {
  try {
    const [, soft] = /^Max open files +(\d+)/m.exec(fs.readFileSync('/proc/self/limits', 'latin1')) ?? []
    return Number(soft ?? Number.POSITIVE_INFINITY)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EMFILE' ? undefined : Number.POSITIVE_INFINITY
  }
}
