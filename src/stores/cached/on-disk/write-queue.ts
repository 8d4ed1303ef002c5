import { ignore, within } from '../../../content/waiting.ts'
import { seedOf } from './layout.ts'

/** With this many bytes waiting, fills slow down to the pace of the disk; with twice as many, writes are left out. */
const BACKLOG = 8 * 1024 * 1024
/** A disk that finishes nothing for this many milliseconds is not waited for. */
const STUCK_AFTER = 250
const LANES = 4

/** Changes to the folder, made in the background: a few at a time, and those of one entry in order. */
export class WriteQueue {
  readonly #lanes = new Map<number, Promise<void>>()
  #backlog = 0
  #stuck = false
  #progress: Promise<void> | undefined
  #onProgress = ignore

  /** Whether `bytes` more may wait. If so, they count until they are given back. */
  reserve(bytes: number): boolean {
    if (this.#backlog + bytes > 2 * BACKLOG) return false
    this.#backlog += bytes
    return true
  }

  giveBack(bytes: number): void {
    this.#backlog -= bytes
    this.#stuck = false
    this.#onProgress()
  }

  run(stem: string, job: () => Promise<void>): Promise<void> {
    const lane = seedOf(stem) % LANES
    const done = (this.#lanes.get(lane) ?? Promise.resolve()).then(job)
    this.#lanes.set(lane, done.catch(ignore))
    return done
  }

  /** Resolves when there is room for more, or no use in waiting for it. */
  async ready(): Promise<void> {
    while (this.#backlog > BACKLOG && !this.#stuck) {
      this.#progress ??= this.#awaitProgress()
      await this.#progress
    }
  }

  async drain(): Promise<void> {
    await Promise.all(this.#lanes.values())
  }

  async #awaitProgress(): Promise<void> {
    const progress = new Promise<true>((resolve) => {
      this.#onProgress = () => resolve(true)
    })
    this.#stuck = !(await within(STUCK_AFTER, progress))
    this.#progress = undefined
  }
}
