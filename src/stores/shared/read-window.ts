// Reads a long span from a distant origin over several connections, for as long as that helps.
//
// A read starts on one connection. After every `PART_BYTES`, it compares how long it waited for the origin with how
// long the client took to consume the bytes. It then adds connections until the client would be the slower side. The
// read stays on one connection if the origin is nearby, the client is slow or the processor is busy.

import { MAX_SHARED_READ_BYTES } from '../../core/content/parts.ts'
import type { Span } from '../../core/content/types.ts'
import { ABORT_REASON, onAbort } from '../../util/waiting.ts'

/**
 * The size of a part, which is what one parallel request fetches. A read also measures its speed each time that it has
 * delivered this many bytes.
 */
export const PART_BYTES = MAX_SHARED_READ_BYTES
/** How many bytes all parallel reads in the process may together fetch ahead of their clients. */
const MAX_READ_AHEAD_BYTES = 32 * PART_BYTES
/**
 * An origin counts as nearby if the event loop is idle for less than this while `PART_BYTES` arrive. Such an origin is
 * as fast as this process, so more connections would not help.
 */
const NEAR_ORIGIN_WAIT_MS = 10
/** The number of parallel requests for one read grows by at most this factor after each measurement of its speed. */
const MAX_GROWTH_FACTOR = 3
/** If a download's client consumes nothing for this long, the bytes that were fetched ahead for it are discarded. */
const STALL_TIMEOUT_MS = 5000

/**
 * The downloads that want more parallel requests than they started with. This set is global, because all downloads in
 * the process share one memory limit, `MAX_READ_AHEAD_BYTES`.
 */
const widenedWindows = new Set<ReadWindow>()

interface WindowLimits {
  /** The minimum number of requests that a read may have in flight. Every read starts with this number. */
  minWidth: number
  /**
   * Returns the most requests that a read may have in flight. It is called again after each measurement of speed,
   * because the limit may fall when the origin refuses a connection.
   */
  maxWidth(): number
  partSize: number
}

/** Decides how many parts of one download to request from the origin in parallel. That number is called the width. */
export class ReadWindow {
  /**
   * How many parts of the download are being fetched or are waiting to be consumed. Just after the limit on parallel
   * requests (`width`) has been lowered, this count may still be above the limit.
   */
  held = 0
  readonly #limits: WindowLimits
  readonly #onStall: (() => void) | undefined
  #width: number
  #stallTimer: NodeJS.Timeout | undefined
  /**
   * How long the origin takes to deliver `PART_BYTES` when the read uses its minimum number of parallel requests. The
   * value is 0 if the origin is so near that more requests would not help.
   */
  #originMs = 0
  #sample = startSample()
  /**
   * The time at which the consumer asked for the next chunk. It is `undefined` while the consumer is busy with the
   * previous chunk.
   */
  #requestedAt: number | undefined = performance.now()

  constructor(limits: WindowLimits, onStall?: () => void) {
    this.#limits = limits
    this.#onStall = onStall
    this.#width = limits.minWidth
  }

  get width(): number {
    return Math.min(this.#width, this.#limits.maxWidth())
  }

  /** Records that the consumer of the download has asked for the next chunk, and is now waiting for the origin. */
  noteRequested(): void {
    this.#requestedAt = performance.now()
  }

  /**
   * Records that the requested chunk has arrived. After every `PART_BYTES`, adjusts the number of parallel requests.
   */
  noteArrived(bytes: number): void {
    const sample = this.#sample
    const now = performance.now()
    sample.waitedMs += now - (this.#requestedAt ?? now)
    sample.bytes += bytes
    this.#requestedAt = undefined
    this.#stallTimer?.refresh()
    if (sample.bytes < PART_BYTES) return
    const { minWidth } = this.#limits
    this.#sample = startSample()
    const idleMs = this.#sample.idleAtStartMs - sample.idleAtStartMs
    const isNear = Math.min(sample.waitedMs, idleMs) < NEAR_ORIGIN_WAIT_MS
    if (this.#width === minWidth && this.held === 0) this.#originMs = isNear ? 0 : sample.waitedMs
    const clientMs = now - sample.startedAt - sample.waitedMs
    // With this many parallel requests, the origin would deliver bytes as fast as the client consumes them.
    const usefulWidth = this.#originMs === 0 ? minWidth : Math.ceil((minWidth * this.#originMs) / clientMs)
    const affordableWidth = this.#affordableWidth()
    this.#width = Math.max(
      Math.min(usefulWidth, this.#width * MAX_GROWTH_FACTOR, this.#limits.maxWidth(), affordableWidth),
      minWidth,
    )
    if (usefulWidth > minWidth || this.held > 0) this.#stayWidened()
    else this.close()
  }

  /**
   * Returns how many parts this read may fetch in parallel within the memory limit that all reads share
   * (`MAX_READ_AHEAD_BYTES`). This read gets the memory that the other reads leave free, but at most an equal share.
   */
  #affordableWidth(): number {
    let freeBytes = MAX_READ_AHEAD_BYTES
    let windowCount = 1
    for (const other of widenedWindows) {
      if (other === this) continue
      freeBytes -= Math.max(other.#width, other.held) * other.#limits.partSize
      windowCount++
    }
    return Math.floor(Math.min(freeBytes, MAX_READ_AHEAD_BYTES / windowCount) / this.#limits.partSize)
  }

  /** Goes back to the initial number of parallel requests, and frees this read's share of memory for other reads. */
  close(): void {
    this.#width = this.#limits.minWidth
    clearTimeout(this.#stallTimer)
    this.#stallTimer = undefined
    widenedWindows.delete(this)
  }

  /** Counts this read against the process's read-ahead limit, and starts the timer that detects a stalled client. */
  #stayWidened(): void {
    widenedWindows.add(this)
    this.#stallTimer ??= setTimeout(() => {
      // Do not treat the client as stalled while it is waiting for a chunk. In that case the origin is the slow side,
      // and requests to the origin have their own timeouts.
      if (this.#requestedAt !== undefined) return
      this.#onStall?.()
      this.close()
    }, STALL_TIMEOUT_MS).unref()
  }
}

/** The timings that are collected while a read delivers about `PART_BYTES`. */
interface Sample {
  startedAt: number
  /** The event loop's total idle time when the sample began. */
  idleAtStartMs: number
  /** How long the client has waited for the origin during the sample. */
  waitedMs: number
  bytes: number
}

function startSample(): Sample {
  const idleAtStartMs = performance.eventLoopUtilization?.().idle ?? 0
  return { startedAt: performance.now(), idleAtStartMs, waitedMs: 0, bytes: 0 }
}

/** Reads byte ranges of one version of an object from an origin, over one or several connections. */
export interface PartSource {
  /** Returns how many connections one read may use now. */
  parallel(): number
  /** Returns whether taking one more connection would still leave enough for other requests. */
  hasSpareConnection(): boolean
  /** Reads a span in the ordinary way, with retries. */
  read(span: Span, signal: AbortSignal | undefined): AsyncGenerator<Buffer>
  /** Reads a span on an extra connection. Unlike `read`, it does not retry if the origin refuses the request. */
  readExtra(span: Span, signal: AbortSignal): AsyncIterable<Buffer>
}

/**
 * Yields the bytes of `span` in order. At first they come from a single ordinary read (`source.read`). If more
 * connections would help, later bytes come from parts that are fetched in parallel. If a part fails, the ordinary read
 * takes over for the rest of the span. The caller therefore sees only errors that an ordinary read would have met too.
 */
export async function* readInParts(source: PartSource, span: Span, signal?: AbortSignal): AsyncGenerator<Buffer> {
  const end = span.offset + span.length
  const parts: Prefetch[] = []
  let hasFailed = false
  const dropParts = (): void => {
    for (const part of parts.splice(0)) part.abort()
    window.held = 0
  }
  const fail = (): void => {
    hasFailed = true
    dropParts()
  }
  const window = new ReadWindow(
    { minWidth: 1, maxWidth: () => (hasFailed ? 1 : source.parallel()), partSize: PART_BYTES },
    dropParts,
  )
  const stopListening = onAbort(signal, fail)
  let ordinaryRead: AsyncGenerator<Buffer> | undefined
  try {
    for (let position = span.offset; position < end; ) {
      const part = parts[0] && parts[0].offset <= position ? parts[0] : undefined
      if (!part) ordinaryRead ??= source.read({ offset: position, length: end - position }, signal)
      const next: Buffer | undefined = part ? await part.next() : (await ordinaryRead?.next())?.value
      signal?.throwIfAborted()
      // A prefetched part returns nothing if it was aborted. The next iteration gets its bytes from `source.read`
      // instead.
      if (!next) continue
      // If the chunk came from the ordinary read, cut it off where the first prefetched part begins. The ordinary read
      // covers the whole rest of the span, so its bytes would otherwise overlap that part.
      const chunk = part ? next : next.subarray(0, (parts[0]?.offset ?? end) - position)
      position += chunk.length
      if (position === parts[0]?.end) parts.shift()
      else if (position === parts[0]?.offset) {
        await ordinaryRead?.return(undefined)
        ordinaryRead = undefined
      }
      window.noteArrived(chunk.length)
      while (window.width > 1 && parts.length + (ordinaryRead ? 1 : 0) < window.width && source.hasSpareConnection()) {
        // Each new part begins where the previous part ends. The first part begins `PART_BYTES` past the current
        // position, so that its request has time to start while `ordinaryRead` delivers the bytes in between.
        const offset = parts.at(-1)?.end ?? (ordinaryRead ? position + PART_BYTES : position)
        if (offset >= end) break
        parts.push(new Prefetch(source, { offset, length: Math.min(PART_BYTES, end - offset) }, fail))
      }
      window.held = parts.length
      yield chunk
      window.noteRequested()
    }
  } finally {
    stopListening()
    dropParts()
    window.close()
    await ordinaryRead?.return(undefined)
  }
}

/** Fetches one part of a download on an extra connection, and buffers it until the earlier bytes have been consumed. */
class Prefetch {
  readonly offset: number
  readonly end: number
  readonly #chunks: Buffer[] = []
  readonly #controller = new AbortController()
  #wake: (() => void) | undefined

  constructor(source: PartSource, span: Span, onFailure: () => void) {
    this.offset = span.offset
    this.end = span.offset + span.length
    const { signal } = this.#controller
    const load = async (): Promise<void> => {
      for await (const chunk of source.readExtra(span, signal)) {
        if (signal.aborted) return
        this.#chunks.push(chunk)
        this.#wake?.()
      }
    }
    load().catch(() => {
      if (!signal.aborted) onFailure()
    })
  }

  /** Returns the next chunk, waiting for it if necessary. Returns `undefined` if the part is aborted meanwhile. */
  async next(): Promise<Buffer | undefined> {
    if (this.#chunks.length === 0) {
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    return this.#chunks.shift()
  }

  abort(): void {
    this.#controller.abort(ABORT_REASON)
    this.#chunks.length = 0
    this.#wake?.()
  }
}
