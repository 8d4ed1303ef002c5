import { EMPTY, readSpan } from '../../core/content/bytes.ts'
import { seeksSlowly } from '../../core/content/description.ts'
import type { Awaitable, Content, Span } from '../../core/content/types.ts'
import { SHARED_CALL_TIMEOUT_MS } from '../../util/single-flight.ts'
import { ABORT_REASON, ignore, withTimeout } from '../../util/waiting.ts'
import type { Entry, Memory } from './memory.ts'
import { BLOCK_SIZE, blocksOf, type Run, spanOf, WORTH_PASSING, withRun } from './scheduler.ts'

/** Opens the version that the fill is for, ready to read `span`. */
export type Reopen = (span: Span, signal: AbortSignal) => Promise<Content>

/** A fill that waits for the disk holds all that its store reads ahead, so in a larger crowd none waits. */
const MOST_PACED = 256

const fillsByEntry = new WeakMap<Entry, Set<Fill>>()

/**
 * One read of the inner store, cut into blocks. Whoever needs its next block pulls it, so it goes at the pace of its
 * fastest user, and it ends when its last user has left.
 */
export class Fill {
  /** The index of the block that comes next. */
  next: number
  readonly #memory: Memory
  readonly #entry: Entry
  readonly #last: number
  readonly #controller = new AbortController()
  readonly #blocks: AsyncGenerator<Buffer, void>
  #content: Content | undefined
  /** At an origin that ignores Range, going on to any later block costs less than a new read from the start. */
  readonly #goesOn: boolean
  #pulling: Promise<Buffer> | undefined
  #users = 0
  #runsAhead = false
  #received = 0
  /** Somebody has given up waiting for the next block, so nobody else should start to. */
  #stalled = false

  /** `source` is content that is already open, or the way to open it. */
  constructor(memory: Memory, entry: Entry, run: Run, source: Content | Reopen) {
    const { size, origin } = entry.description
    this.#memory = memory
    this.#entry = entry
    this.next = run.first
    this.#goesOn = seeksSlowly(origin)
    this.#last = this.#goesOn ? blocksOf({ offset: 0, length: size }).last : run.last
    if (typeof source !== 'function') this.#content = source
    this.#blocks = this.#read(spanOf({ first: run.first, last: this.#last }, size), source)
    if (size > BLOCK_SIZE) entry.recent = withRun(entry.recent ?? [], run)
    fillsByEntry.set(entry, (fillsByEntry.get(entry) ?? new Set()).add(this))
    entry.onDisk?.retain()
    memory.fills++
  }

  /** A fill that is under way for `entry`, and from which block `index` is best pulled. */
  static reaching(entry: Entry, index: number): Fill | undefined {
    return [...(fillsByEntry.get(entry) ?? [])].find((fill) => fill.reaches(index))
  }

  reaches(index: number): boolean {
    if (this.#stalled || this.#controller.signal.aborted || index < this.next || index > this.#last) return false
    return this.#goesOn || index - this.next <= WORTH_PASSING
  }

  get shared(): boolean {
    return this.#users > 1
  }

  get busy(): boolean {
    return this.#pulling !== undefined
  }

  /** The block that comes next; all who ask meanwhile get the same one. */
  pull(): Promise<Buffer> {
    this.#pulling ??= this.#advance()
    return this.#pulling
  }

  /** `undefined` once no byte has come for a short while. */
  async pullUnlessStalled(): Promise<Buffer | undefined> {
    const pulling = this.pull()
    for (let seen = -1; seen !== this.#received; ) {
      seen = this.#received
      const block = await withTimeout(SHARED_CALL_TIMEOUT_MS, pulling)
      if (block) return block
    }
    this.#stalled = true
    return undefined
  }

  /** Fetches up to `most` more blocks, although nobody waits for them yet. */
  async runAhead(most: number): Promise<void> {
    this.join()
    this.#runsAhead = true
    try {
      for (let count = 0; count < most && this.reaches(this.next); count++) await this.pull()
    } finally {
      this.#runsAhead = false
      this.leave()
    }
  }

  join(): this {
    this.#users++
    return this
  }

  leave(): void {
    if (--this.#users === 0) this.#end()
  }

  async #advance(): Promise<Buffer> {
    const entry = this.#entry
    try {
      if (this.#memory.fills <= MOST_PACED) await entry.onDisk?.ready()
      const { value: block } = await this.#blocks.next()
      if (!block) throw this.#controller.signal.reason
      this.#memory.addBlock(entry, this.next, block, this.#runsAhead ? 'ahead' : 'new')
      entry.onDisk?.writeBlock(this.next, block)
      this.#pulling = undefined
      this.#stalled = false
      if (++this.next > this.#last) this.#end()
      return block
    } catch (error) {
      this.#end()
      throw error
    }
  }

  #end(): void {
    const fills = fillsByEntry.get(this.#entry)
    if (!fills?.delete(this)) return
    if (fills.size === 0) fillsByEntry.delete(this.#entry)
    this.#memory.fills--
    this.#controller.abort(ABORT_REASON)
    this.#blocks.return().catch(ignore)
    this.#entry.onDisk?.release()
    closeQuietly(this.#content)
  }

  async *#read(span: Span, source: Content | Reopen): AsyncGenerator<Buffer, void> {
    const { signal } = this.#controller
    const content = typeof source === 'function' ? await source(span, signal) : source
    if (signal.aborted && content !== this.#content) return closeQuietly(content)
    this.#content = content
    let left = span.length
    let block = EMPTY
    let filled = 0
    // Copied, so that a block pins no larger buffer and the budget counts what is really held.
    for await (const batch of readSpan(content, span, { signal })) {
      for (const chunk of batch) {
        this.#received += chunk.length
        for (let copied = 0; copied < chunk.length; ) {
          if (filled === 0) block = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, left))
          const count = chunk.copy(block, filled, copied)
          copied += count
          left -= count
          filled = (filled + count) % block.length
          if (filled === 0) yield block
        }
      }
    }
  }
}

/** For content that was only read, on behalf of no one request that could be told of a failure. */
export function closeQuietly(content: { close?(): Awaitable<void> } | undefined): void {
  const close = async (): Promise<void> => content?.close?.()
  close().catch(ignore)
}
