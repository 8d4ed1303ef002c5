import { utimes } from 'node:fs/promises'
import { inBatches, sweep } from './sweep.ts'

// Shares of the size. A sweep leaves room for what is written until the next one has ended.
const KEPT = 0.9
const SWEEP_AFTER = 0.05
const WAIT_AFTER = 0.1

// In milliseconds. The pauses keep the cost of both chores small, however many files there are.
const SHORTEST_PAUSE = 1000
const PAUSE_PER_SWEEP_TIME = 50
const PAUSE_PER_TOUCH = 20
const MOST_TOUCHES = 10_000

export interface EvictorListener {
  /** The file is no longer there, whoever deleted it. */
  onGone(path: string): void
  onError(error: unknown): void
}

/** Keeps the folder to its size. Processes share no index: the date of a file is when any of them last used it. */
export class Evictor {
  readonly #root: string
  readonly #size: number
  readonly #listener: EvictorListener
  readonly #used = new Set<string>()
  #counted = 0
  /** Bytes that the last finished sweep may not have seen. */
  #written = 0
  #sweeping: Promise<void> | undefined
  #sweepPause = SHORTEST_PAUSE
  #touchPause = SHORTEST_PAUSE
  #sweepTimer: NodeJS.Timeout | undefined
  #touchTimer: NodeJS.Timeout | undefined

  constructor(root: string, size: number, listener: EvictorListener) {
    this.#root = root
    this.#size = size
    this.#listener = listener
    this.#sweepLater()
  }

  get bytes(): number {
    return this.#counted + this.#written
  }

  noteUse(path: string): void {
    if (this.#used.size < MOST_TOUCHES) this.#used.add(path)
    this.#touchTimer ??= setTimeout(() => this.#touch(), this.#touchPause).unref()
  }

  /** A write waits for this, or it could outrun the sweeps. */
  async makeRoom(): Promise<void> {
    while (this.#written >= this.#size * WAIT_AFTER) await this.#sweep()
  }

  noteWritten(bytes: number): void {
    this.#written += bytes
    if (this.#written >= this.#size * SWEEP_AFTER) this.#sweep()
    else this.#sweepLater()
  }

  async close(): Promise<void> {
    clearTimeout(this.#sweepTimer)
    this.#sweepTimer = undefined
    await this.#touch()
  }

  #sweepLater(): void {
    this.#sweepTimer ??= setTimeout(() => {
      this.#sweepTimer = undefined
      this.#sweep()
    }, this.#sweepPause).unref()
  }

  #sweep(): Promise<void> {
    this.#sweeping ??= this.#runSweep()
    return this.#sweeping
  }

  async #runSweep(): Promise<void> {
    const [startedAt, seen] = [performance.now(), this.#written]
    await this.#touch()
    try {
      this.#counted = await sweep(this.#root, this.#size * KEPT, this.#listener.onGone)
    } catch (error) {
      this.#listener.onError(error)
    }
    this.#written -= seen
    this.#sweepPause = Math.max((performance.now() - startedAt) * PAUSE_PER_SWEEP_TIME, SHORTEST_PAUSE)
    this.#sweeping = undefined
    if (this.#written > 0) this.noteWritten(0)
  }

  async #touch(): Promise<void> {
    const paths = [...this.#used]
    const now = new Date()
    this.#used.clear()
    clearTimeout(this.#touchTimer)
    this.#touchTimer = undefined
    this.#touchPause = Math.max(paths.length * PAUSE_PER_TOUCH, SHORTEST_PAUSE)
    await inBatches(paths, (path) => utimes(path, now, now).catch(() => this.#listener.onGone(path)))
  }
}
