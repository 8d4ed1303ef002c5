// The progress bar of `add`, `audit` and `verify`. It is drawn on standard error, and only if that is a terminal.
import { formatBytes } from '../arguments.ts'

/** A command that is over within this time shows no bar. */
const QUIET_START_MS = 300
const REDRAW_INTERVAL_MS = 100
const BAR_COLUMNS = 16
const ERASE_LINE = '\r\x1b[K'

export class Progress {
  /**
   * The total number of files or keys. While no total is known, the bar shows a bouncing marker instead of filling up.
   */
  total: number | undefined
  /**
   * The total number of bytes, or 0 or NaN if the total is unknown. With a known total, the bar measures progress in
   * bytes instead of items.
   */
  totalBytes = 0
  done = 0
  doneBytes = 0
  readonly #noun: string
  readonly #startedAt = performance.now()
  readonly #timer: NodeJS.Timeout | undefined
  #isShown = false

  /** `noun` names the items, in the plural. */
  constructor(noun: string) {
    this.#noun = noun
    if (Progress.isWanted()) this.#timer = setInterval(() => this.#draw(), REDRAW_INTERVAL_MS).unref()
  }

  static isWanted(): boolean {
    return process.stderr.isTTY === true
  }

  /** Removes the bar, so that a line of output does not run into it. The next redraw brings the bar back. */
  erase(): void {
    if (this.#isShown) process.stderr.write(ERASE_LINE)
    this.#isShown = false
  }

  stop(): void {
    clearInterval(this.#timer)
    this.erase()
  }

  #draw(): void {
    const elapsedMs = performance.now() - this.#startedAt
    if (elapsedMs < QUIET_START_MS) return
    const share = this.#share()
    const perSecond = (amount: number): number => Math.round((amount / elapsedMs) * 1000)
    const items = `${this.done}${this.total === undefined ? '' : ` of ${this.total}`} ${this.#noun}`
    const rate = this.doneBytes > 0 ? formatBytes(perSecond(this.doneBytes)) : perSecond(this.done)
    const bar = share === undefined ? bouncingBar(elapsedMs) : filledBar(share)
    const columns = [bar, this.#describeBytes(), items, `${rate}/s`].filter(Boolean)
    process.stderr.write(ERASE_LINE + columns.join('  ').slice(0, (process.stderr.columns || 80) - 1))
    this.#isShown = true
  }

  #describeBytes(): string {
    if (this.doneBytes === 0) return ''
    if (!this.totalBytes) return formatBytes(this.doneBytes)
    const percent = Math.floor((this.doneBytes / this.totalBytes) * 100)
    return `${formatBytes(this.doneBytes)} of ${formatBytes(this.totalBytes)} (${percent}%)`
  }

  #share(): number | undefined {
    if (this.totalBytes) return Math.min(this.doneBytes / this.totalBytes, 1)
    return this.total ? Math.min(this.done / this.total, 1) : undefined
  }
}

function filledBar(share: number): string {
  return `[${'='.repeat(Math.floor(share * BAR_COLUMNS)).padEnd(BAR_COLUMNS)}]`
}

function bouncingBar(elapsedMs: number): string {
  const marker = '<=>'
  const travel = BAR_COLUMNS - marker.length
  const step = Math.floor(elapsedMs / REDRAW_INTERVAL_MS) % (2 * travel)
  const position = Math.min(step, 2 * travel - step)
  return `[${(' '.repeat(position) + marker).padEnd(BAR_COLUMNS)}]`
}
