import { EMPTY, readSpan } from '../../content/bytes.ts'
import { originOf } from '../../content/description.ts'
import { SHORT_WAIT } from '../../content/shared-calls.ts'
import type { Awaitable, Content, ReadContext, Span } from '../../content/types.ts'
import { ignore, within } from '../../content/waiting.ts'
import { BLOCK_SIZE, type BlockRange, blocksOf, spanOf } from './blocks.ts'
import type { Entry } from './entry.ts'
import type { Memory } from './memory.ts'

/** Opens the version that the fill is for, ready to read `span`. */
export type Reopen = (span: Span, signal: AbortSignal) => Promise<Content>

/** A fill that waits for the disk holds all that its store reads ahead, so in a larger crowd none waits. */
const MOST_PACED = 256

const fillsByEntry = new WeakMap<Entry, Set<Fill>>()

/** The fills that are under way for `entry`. */
export function fillsOf(entry: Entry): Set<Fill> {
  const fills = fillsByEntry.get(entry) ?? new Set()
  fillsByEntry.set(entry, fills)
  return fills
}

/**
 * One read of the inner store, cut into blocks. Whoever needs its next block pulls it, so it goes at the pace of its
 * fastest user, and it ends when its last user has left.
 */
export class Fill {
  readonly #memory: Memory
  readonly #entry: Entry
  readonly #last: number
  /** At an origin that ignores Range, going on to a later block costs less than a new read from the start. */
  readonly #sequential: boolean
  readonly #controller = new AbortController()
  readonly #blocks: AsyncGenerator<Buffer, void>
  #content: Content | undefined
  /** The index of the block that comes next. */
  next: number
  #pulling: Promise<Buffer> | undefined
  #users = 0
  #received = 0
  /** Somebody has given up waiting for the next block, so nobody else should start to. */
  #stalled = false

  /** `source` is content that is already open, or the way to open it. */
  constructor(memory: Memory, entry: Entry, { first, last }: BlockRange, source: Content | Reopen) {
    this.#memory = memory
    this.#entry = entry
    this.next = first
    this.#sequential = ['slow', 'forward'].includes(originOf(entry.metadata).seeking ?? '')
    this.#last = this.#sequential ? blocksOf({ offset: 0, length: entry.metadata.size }).last : last
    if (typeof source !== 'function') this.#content = source
    this.#blocks = this.#read(spanOf({ first, last: this.#last }, entry.metadata.size), source)
    fillsOf(entry).add(this)
    memory.fills++
  }

  /** Whether pulling is the way to get block `index`. */
  reaches(index: number): boolean {
    if (this.#stalled || this.#controller.signal.aborted) return false
    return index === this.next || (this.#sequential && index > this.next)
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
      const block = await within(SHORT_WAIT, pulling)
      if (block) return block
    }
    this.#stalled = true
    return undefined
  }

  join(): this {
    this.#users++
    return this
  }

  leave(): void {
    if (--this.#users === 0) this.#end()
  }

  async #advance(): Promise<Buffer> {
    const { onDisk } = this.#entry
    try {
      if (this.#memory.fills <= MOST_PACED) await onDisk?.ready()
      const { value: block } = await this.#blocks.next()
      if (!block) throw this.#controller.signal.reason
      this.#memory.addBlock(this.#entry, this.next, block)
      onDisk?.writeBlock(this.next, block)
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
    if (!fillsOf(this.#entry).delete(this)) return
    this.#memory.fills--
    this.#controller.abort(ENDED)
    this.#blocks.return().catch(ignore)
    closeQuietly(this.#content)
  }

  async *#read(span: Span, source: Content | Reopen): AsyncGenerator<Buffer, void> {
    const context: ReadContext = { signal: this.#controller.signal }
    const content = typeof source === 'function' ? await source(span, context.signal) : source
    if (context.signal.aborted && content !== this.#content) return closeQuietly(content)
    this.#content = content
    let left = span.length
    let block = EMPTY
    let filled = 0
    // Copied, so that a block pins no larger buffer and the budget counts what is really held.
    for await (const batch of readSpan(content, span, context)) {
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

const ENDED = new DOMException('Nobody waits for these bytes any more', 'AbortError')

/** For content that was only read, on behalf of no one request that could be told of a failure. */
export function closeQuietly(content: { close?(): Awaitable<void> } | undefined): void {
  const close = async (): Promise<void> => content?.close?.()
  close().catch(ignore)
}
