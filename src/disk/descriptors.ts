import type { Awaitable } from '../content/types.ts'
import { addHolder, isNearLimit, removeHolder } from './descriptor-limit.ts'
import type { OpenFile } from './open-file.ts'

/** A deleted file takes up its disk space for as long as a descriptor of it is open. */
const SWEEP_INTERVAL = 5000

/** Files kept open between requests, by path. One that is dropped stays open until its last reader is done. */
export class Descriptors<Held extends { file: OpenFile }> {
  readonly #limit: number
  /** The least recently used comes first. */
  readonly #kept = new Map<string, { held: Held; usedSinceSweep: boolean }>()
  #sweeper: NodeJS.Timeout | undefined

  constructor(limit: number) {
    this.#limit = limit
  }

  has(path: string): boolean {
    return this.#kept.has(path)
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
    if (this.#sweeper) return
    this.#sweeper = setInterval(() => this.#sweep(), SWEEP_INTERVAL).unref()
    addHolder(this)
  }

  drop(path: string): Awaitable<void> {
    const kept = this.#kept.get(path)
    this.#kept.delete(path)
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
    if (this.#kept.size > 0) return
    clearInterval(this.#sweeper)
    this.#sweeper = undefined
    removeHolder(this)
  }
}
