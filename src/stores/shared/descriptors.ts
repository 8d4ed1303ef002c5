// Files that are kept open for speed, and that give way when the process runs short of descriptors.
import fs from 'node:fs'
import { devNull } from 'node:os'
import type { Awaitable } from '../../core/content/types.ts'

/** A deleted file takes up its disk space for as long as a descriptor of it is open. */
const SWEEP_INTERVAL = 5000

/** What is needed of an OpenFile. */
interface SharedFile {
  readonly fd: number
  retain(): void
  release(): Awaitable<void>
}

/** Files kept open between requests, by path. One that is dropped stays open until its last reader is done. */
export class Descriptors<Held extends { file: SharedFile }> {
  readonly #limit: number
  /** The least recently used comes first. */
  readonly #kept = new Map<string, { held: Held; usedSinceSweep: boolean }>()
  #sweeper: NodeJS.Timeout | undefined

  constructor(limit: number) {
    this.#limit = limit
  }

  get(path: string): Held | undefined {
    const kept = this.#kept.get(path)
    if (!kept) return undefined
    kept.usedSinceSweep = true
    this.#kept.delete(path)
    this.#kept.set(path, kept)
    return kept.held
  }

  keep(path: string, held: Held): void {
    if (isNearLimit(held.file.fd)) return void this.clear()
    held.file.retain()
    this.drop(path)
    this.#kept.set(path, { held, usedSinceSweep: true })
    const [oldest] = this.#kept.keys()
    if (oldest !== undefined && this.#kept.size > this.#limit) this.drop(oldest)
    if (this.#sweeper || this.#kept.size === 0) return
    this.#sweeper = setInterval(() => this.#sweep(), SWEEP_INTERVAL).unref()
    keepers.add(this)
  }

  drop(path: string): Awaitable<void> {
    const kept = this.#kept.get(path)
    this.#kept.delete(path)
    if (this.#kept.size === 0) {
      clearInterval(this.#sweeper)
      this.#sweeper = undefined
      keepers.delete(this)
    }
    return kept?.held.file.release()
  }

  async clear(): Promise<void> {
    await Promise.all([...this.#kept.keys()].map((path) => this.drop(path)))
  }

  #sweep(): void {
    for (const [path, kept] of this.#kept) {
      if (kept.usedSinceSweep) kept.usedSinceSweep = false
      else this.drop(path)
    }
  }
}

const HEADROOM = 32

/** All that hold descriptors just now. The limit is one for the whole process, so they give way together. */
const keepers = new Set<{ clear(): Promise<void> }>()
let limit: number | undefined

export async function releaseIdleFiles(): Promise<void> {
  await Promise.all([...keepers].map((keeper) => keeper.clear()))
}

/**
 * To be called for each new connection. Node.js drops one that it cannot accept without a word, so a shortage of
 * descriptors has to be seen coming.
 */
export function leaveRoomForConnections(): void {
  if (keepers.size === 0) return
  try {
    const probe = fs.openSync(devNull, 'r')
    fs.closeSync(probe)
    if (!isNearLimit(probe)) return
  } catch {
    // None is left at all.
  }
  releaseIdleFiles()
}

/** A new descriptor gets the lowest free number, so all below `fd` were in use. */
function isNearLimit(fd: number): boolean {
  limit ??= readLimit()
  return fd + HEADROOM >= (limit ?? Number.POSITIVE_INFINITY)
}

function readLimit(): number | undefined {
  try {
    const [, soft] = /^Max open files +(\d+)/m.exec(fs.readFileSync('/proc/self/limits', 'latin1')) ?? []
    return Number(soft ?? Number.POSITIVE_INFINITY)
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EMFILE' ? undefined : Number.POSITIVE_INFINITY
  }
}
