// Defines a fill: one read from the inner store that is cut into blocks and written to the cache. Concurrent requests
// for the same blocks share a fill.
import { EMPTY, readSpan } from '../../core/content/bytes.ts'
import { seeksSlowly } from '../../core/content/description.ts'
import type { Awaitable, Content, Span } from '../../core/content/types.ts'
import { SHARED_CALL_TIMEOUT_MS } from '../../util/single-flight.ts'
import { ABORT_REASON, ignore, withTimeout } from '../../util/waiting.ts'
import type { Entry, MemoryCache } from './memory.ts'
import { BLOCK_SIZE, blocksOf, MAX_UNNEEDED_BLOCKS, type Run, spanOf, withRun } from './scheduler.ts'

/** Opens the object in the inner store in order to read `span`. It must be the same version that the cache holds. */
export type Reopen = (span: Span, signal: AbortSignal) => Promise<Content>

/**
 * A read from the inner store (a fill) normally pauses when writes to the disk cache fall behind. A paused fill still
 * holds the bytes that its store has read ahead. To limit that memory, fills stop pausing while more than this many are
 * running.
 */
const MAX_PACED_FILLS = 256

/**
 * Tracks the running reads from one inner store (fills), so that a request can join one instead of starting another.
 */
export class RunningFills {
  readonly memory: MemoryCache
  readonly #byEntry = new WeakMap<Entry, Set<Fill>>()

  constructor(memory: MemoryCache) {
    this.memory = memory
  }

  /** Returns a running fill of `entry` that will soon reach block `index`, if there is one. */
  reaching(entry: Entry, index: number): Fill | undefined {
    const fills = this.#byEntry.get(entry)
    if (!fills) return undefined
    for (const fill of fills) {
      if (fill.reaches(index)) return fill
    }
    return undefined
  }

  add(entry: Entry, fill: Fill): void {
    const fills = this.#byEntry.get(entry) ?? new Set()
    fills.add(fill)
    this.#byEntry.set(entry, fills)
    this.memory.fills++
  }

  /** Removes `fill`, and returns whether it was still running. */
  delete(entry: Entry, fill: Fill): boolean {
    const fills = this.#byEntry.get(entry)
    if (!fills?.delete(fill)) return false
    if (fills.size === 0) this.#byEntry.delete(entry)
    this.memory.fills--
    return true
  }
}

/**
 * Reads a range from the inner store, cuts it into blocks and caches them. Several requests (its users) may share one
 * fill. The first user that needs the next block reads it, so the fill advances at the pace of its fastest user. The
 * fill ends when its last user leaves.
 */
export class Fill {
  /** The index of the block that comes next. */
  next: number
  readonly #fills: RunningFills
  readonly #entry: Entry
  readonly #lastIndex: number
  readonly #controller = new AbortController()
  readonly #blocks: AsyncGenerator<Buffer, void>
  #content: Content | undefined
  /**
   * Whether this read may continue past the requested blocks, up to the end of the object. It is true if seeking is
   * slow, as with an origin that ignores Range. Continuing to a later block is then cheaper than a new read from the
   * start.
   */
  readonly #readsToEnd: boolean
  /** The pending read of the next block. */
  #pulling: Promise<Buffer> | undefined
  #userCount = 0
  #isReadingAhead = false
  #receivedBytes = 0
  /** Whether a request has timed out waiting for the next block. Other requests should then not join this read. */
  #isStalled = false

  /** `source` is either content that is already open, or a function that opens the content at the first pull. */
  constructor(fills: RunningFills, entry: Entry, run: Run, source: Content | Reopen) {
    const { size, origin } = entry.description
    this.#fills = fills
    this.#entry = entry
    this.next = run.first
    this.#readsToEnd = seeksSlowly(origin)
    this.#lastIndex = this.#readsToEnd ? blocksOf({ offset: 0, length: size }).last : run.last
    if (typeof source !== 'function') this.#content = source
    this.#blocks = this.#readBlocks(spanOf({ first: run.first, last: this.#lastIndex }, size), source)
    if (size > BLOCK_SIZE) entry.recent = withRun(entry.recent ?? [], run)
    fills.add(entry, this)
    entry.onDisk?.retain()
  }

  /** Returns whether continuing this read is a cheaper way to get block `index` than a new request to the origin. */
  reaches(index: number): boolean {
    if (this.#isStalled || this.#controller.signal.aborted || index < this.next || index > this.#lastIndex) return false
    return this.#readsToEnd || index - this.next <= MAX_UNNEEDED_BLOCKS
  }

  get isShared(): boolean {
    return this.#userCount > 1
  }

  get isBusy(): boolean {
    return this.#pulling !== undefined
  }

  /** Reads the next block. All callers that pull before the block arrives get that same block. */
  pull(): Promise<Buffer> {
    this.#pulling ??= this.#advance()
    return this.#pulling
  }

  /** Reads the next block like `pull`, but resolves to `undefined` if no byte arrives for a whole timeout period. */
  async pullUnlessStalled(): Promise<Buffer | undefined> {
    const pulling = this.pull()
    let receivedBefore: number
    do {
      receivedBefore = this.#receivedBytes
      const block = await withTimeout(SHARED_CALL_TIMEOUT_MS, pulling)
      if (block) return block
    } while (this.#receivedBytes !== receivedBefore)
    this.#isStalled = true
    return undefined
  }

  /** Fetches up to `maxBlocks` more blocks that no request is waiting for yet. */
  async readAhead(maxBlocks: number): Promise<void> {
    this.join()
    this.#isReadingAhead = true
    try {
      for (let count = 0; count < maxBlocks && this.reaches(this.next); count++) await this.pull()
    } finally {
      this.#isReadingAhead = false
      this.leave()
    }
  }

  /** Registers one more user of this read. Each user must call `leave`. The read ends when its last user leaves. */
  join(): this {
    this.#userCount++
    return this
  }

  leave(): void {
    this.#userCount--
    if (this.#userCount === 0) this.#end()
  }

  /** Reads one block from the inner store, and adds it to the memory cache and the disk cache. */
  async #advance(): Promise<Buffer> {
    const entry = this.#entry
    try {
      if (this.#fills.memory.fills <= MAX_PACED_FILLS) await entry.onDisk?.waitForCapacity()
      const { value: block } = await this.#blocks.next()
      if (!block) throw this.#controller.signal.reason
      this.#fills.memory.addBlock(entry, this.next, block, this.#isReadingAhead ? 'ahead' : 'new')
      entry.onDisk?.writeBlock(this.next, block)
      this.#pulling = undefined
      this.#isStalled = false
      this.next++
      if (this.next > this.#lastIndex) this.#end()
      return block
    } catch (error) {
      this.#end()
      throw error
    }
  }

  #end(): void {
    const wasRunning = this.#fills.delete(this.#entry, this)
    if (!wasRunning) return
    this.#controller.abort(ABORT_REASON)
    this.#blocks.return().catch(ignore)
    this.#entry.onDisk?.release()
    closeQuietly(this.#content)
  }

  async *#readBlocks(span: Span, source: Content | Reopen): AsyncGenerator<Buffer, void> {
    const { signal } = this.#controller
    const content = typeof source === 'function' ? await source(span, signal) : source
    if (signal.aborted && content !== this.#content) return closeQuietly(content)
    this.#content = content
    let remainingBytes = span.length
    let block = EMPTY
    let filled = 0
    // Copy the chunks into new buffers. A slice could keep a larger buffer alive, and the memory budget would then
    // count less than is really in use.
    for await (const batch of readSpan(content, span, { signal })) {
      for (const chunk of batch) {
        this.#receivedBytes += chunk.length
        for (let copied = 0; copied < chunk.length; ) {
          if (filled === 0) block = Buffer.allocUnsafeSlow(Math.min(BLOCK_SIZE, remainingBytes))
          const count = chunk.copy(block, filled, copied)
          copied += count
          remainingBytes -= count
          filled = (filled + count) % block.length
          if (filled === 0) yield block
        }
      }
    }
  }
}

/**
 * Closes content in the background and ignores any error. The content was only read, and there is no single request to
 * which a failure could be reported.
 */
export function closeQuietly(content: { close?(): Awaitable<void> } | undefined): void {
  const close = async (): Promise<void> => content?.close?.()
  close().catch(ignore)
}
