// Defines a fill: one read from the inner store that is cut into blocks and written to the cache. Concurrent requests
// for the same blocks share a fill. If another process is fetching those blocks, the fill takes them from the disk.
import { EMPTY, readSpan } from '../../core/content/bytes.ts'
import { seeksSlowly } from '../../core/content/description.ts'
import type { Awaitable, Content, Span } from '../../core/content/types.ts'
import { SHARED_CALL_TIMEOUT_MS } from '../../util/single-flight.ts'
import { ABORT_REASON, ignore, withTimeout } from '../../util/waiting.ts'
import type { Claim, Claimant } from './disk/claims.ts'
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
 * fill ends when its last user leaves. The fills of other processes that follow this one count like users, both for the
 * pace and for the end.
 */
export class Fill implements Claimant {
  /** The index of the block that comes next. */
  next: number
  readonly #fills: RunningFills
  readonly #entry: Entry
  readonly #lastIndex: number
  readonly #controller = new AbortController()
  readonly #reopen: Reopen
  /** Tells other processes about this fill, and this fill about theirs. */
  readonly #claim: Claim | undefined
  /** The inner store's open response, its blocks, and the index of the last of them. */
  #content: Content | undefined
  #blocks: AsyncGenerator<Buffer, void> | undefined
  #requestedLast = -1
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
  #isReadingForOthers = false
  /** Grows whenever bytes arrive, or a wait for another process ends. */
  #progress = 0
  /** How long the first byte of the open response took. */
  #firstByteMs: number | undefined
  /** Since when this fill has been waiting for the inner store's next byte, if it is. */
  #silentSince: number | undefined
  /** Whether a request has timed out waiting for the next block. Other requests should then not join this read. */
  #isStalled = false

  /** `opened` holds the response to a lookup, and that lookup's claim. Without it, `reopen` is called when needed. */
  constructor(
    fills: RunningFills,
    entry: Entry,
    run: Run,
    reopen: Reopen,
    opened?: { content: Content; claim?: Claim },
  ) {
    const { size, origin } = entry.description
    this.#fills = fills
    this.#entry = entry
    this.next = run.first
    this.#readsToEnd = seeksSlowly(origin)
    this.#lastIndex = this.#readsToEnd ? blocksOf({ offset: 0, length: size }).last : run.last
    this.#reopen = reopen
    this.#content = opened?.content
    const blocks = { first: run.first, last: this.#lastIndex }
    this.#claim = opened?.claim ?? entry.onDisk?.claim(blocks)
    this.#claim?.assign(this, blocks, this.#readsToEnd)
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

  /** Allows for the origin's delay, because a long read may continue with new requests that take as long as the first. */
  get isSilent(): boolean {
    if (this.#silentSince === undefined || this.#firstByteMs === undefined) return false
    return performance.now() - this.#silentSince > SHARED_CALL_TIMEOUT_MS + 2 * this.#firstByteMs
  }

  /** Reads the next block. All callers that pull before the block arrives get that same block. */
  pull(): Promise<Buffer> {
    this.#pulling ??= this.#advance()
    return this.#pulling
  }

  /**
   * Reads the next block like `pull`, but resolves to `undefined` if no byte arrives for a whole timeout period. A wait
   * for another process does not count, because the claim limits that wait.
   */
  async pullUnlessStalled(): Promise<Buffer | undefined> {
    const pulling = this.pull()
    let progressBefore: number
    do {
      progressBefore = this.#progress
      const block = await withTimeout(SHARED_CALL_TIMEOUT_MS, pulling)
      if (block) return block
    } while (this.#progress !== progressBefore || this.#claim?.isWaiting)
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

  /** Registers one more user of this read. Each user must call `leave`. */
  join(): this {
    this.#userCount++
    return this
  }

  leave(): void {
    this.#userCount--
    if (this.#userCount > 0) return
    // Read the claims before ending the fill, in case another process has begun to follow it.
    if (this.#claim?.isFetching) this.#claim.sync()
    else this.#end()
  }

  /** Ends the fill if nobody needs it, and advances it if another process is faster than the clients of this one. */
  onClaimsRead(): void {
    if (this.#userCount === 0 && !this.#claim?.isFollowed) this.#end()
    else if (!this.#isReadingForOthers) this.#readForOthers().catch(ignore)
  }

  async #readForOthers(): Promise<void> {
    this.#isReadingForOthers = true
    try {
      while (this.#claim?.isWanted) await this.pull()
    } finally {
      this.#isReadingForOthers = false
    }
  }

  /** Gets one block and adds it to the memory cache. A block from the inner store is also written to the disk cache. */
  async #advance(): Promise<Buffer> {
    const entry = this.#entry
    const claim = this.#claim
    try {
      if (this.#fills.memory.fills <= MAX_PACED_FILLS) await entry.onDisk?.waitForCapacity()
      await claim?.keepReachAhead()
      const stored = claim && !claim.isEnded ? await this.#blockFromOthers(claim) : undefined
      const block = stored ?? (await this.#blockFromStore())
      this.#fills.memory.addBlock(entry, this.next, block, this.#isReadingAhead ? 'ahead' : 'new')
      if (!stored) entry.onDisk?.writeBlock(this.next, block)
      if (stored || this.next === this.#requestedLast) {
        this.#closeResponse()
        claim?.pause()
      }
      claim?.noteBlock()
      this.#pulling = undefined
      this.#isStalled = false
      this.next++
      if (this.next > this.#lastIndex) this.#end()
      return block
    } catch (error) {
      claim?.end('unstored')
      this.#end()
      throw error
    }
  }

  /**
   * Returns the next block from disk if another process has stored it, or does so while this method waits. Returns
   * `undefined` if this fill has to get the block from the inner store.
   */
  async #blockFromOthers(claim: Claim): Promise<Buffer | undefined> {
    const read = async (): Promise<Buffer | undefined> => this.#entry.onDisk?.readBlock(this.next)
    const isOvertaken = !this.#readsToEnd && claim.isOvertaken
    if (claim.isFetching && !isOvertaken) return undefined
    const block = isOvertaken || !this.#content ? await read() : undefined
    if (block) return block
    const turn = await claim.awaitTurn(this.#controller.signal)
    this.#progress++
    // Without an open response, look again even if there was no wait. Another process may have just finished.
    if (turn === 'own') return this.#content && !claim.isOvertaken ? undefined : read()
    const awaited = turn === 'stored' ? await read() : undefined
    // If the wait brought nothing, the disk is full or too small, or the origin is failing. Do not wait again.
    if (!awaited) claim.end('unstored')
    return awaited
  }

  /** Returns the next block from the inner store, and sends a request first if none is open. */
  async #blockFromStore(): Promise<Buffer> {
    if (!this.#blocks) {
      const claim = this.#claim
      const mayEndEarly = claim?.isFetching && !this.#readsToEnd && !this.#content
      this.#requestedLast = mayEndEarly ? Math.min(this.#lastIndex, claim.nextClaimedByOthers - 1) : this.#lastIndex
      this.#blocks = this.#readBlocks(
        spanOf({ first: this.next, last: this.#requestedLast }, this.#entry.description.size),
      )
    }
    this.#silentSince = performance.now()
    const { value: block } = await this.#blocks.next()
    this.#silentSince = undefined
    if (!block) throw this.#controller.signal.reason
    return block
  }

  /** Closes the inner store's response. A later block that no other process has stored needs a new request. */
  #closeResponse(): void {
    this.#blocks?.return().catch(ignore)
    closeQuietly(this.#content)
    this.#blocks = undefined
    this.#content = undefined
    this.#firstByteMs = undefined
  }

  #end(): void {
    const wasRunning = this.#fills.delete(this.#entry, this)
    if (!wasRunning) return
    this.#controller.abort(ABORT_REASON)
    this.#closeResponse()
    this.#claim?.end()
    this.#entry.onDisk?.release()
  }

  async *#readBlocks(span: Span): AsyncGenerator<Buffer, void> {
    const { signal } = this.#controller
    signal.throwIfAborted()
    const content = this.#content ?? (await this.#reopen(span, signal))
    if (signal.aborted) return closeQuietly(content)
    this.#content = content
    let remainingBytes = span.length
    let block = EMPTY
    let filled = 0
    // Copy the chunks into new buffers. A slice could keep a larger buffer alive, and the memory budget would then
    // count less than is really in use.
    for await (const batch of readSpan(content, span, { signal })) {
      for (const chunk of batch) {
        this.#progress++
        this.#silentSince = performance.now()
        this.#firstByteMs ??= this.#silentSince - (this.#claim?.turnAt ?? 0)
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
