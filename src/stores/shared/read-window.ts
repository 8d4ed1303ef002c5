// Reads a long span from a distant origin over several connections, for as long as that helps.
//
// A read starts on one connection. After each sample of `PART_BYTES`, the window compares the time spent waiting for
// the origin with the time that the client took, and widens until the client would be the slower side. A nearby origin,
// a slow client or a busy processor each keep the read on one connection.

import { MAX_SHARED_READ_BYTES } from '../../core/content/parts.ts'
import type { Span } from '../../core/content/types.ts'
import { ABORT_REASON, onAbort } from '../../util/waiting.ts'

/** The size of a part, and also the number of bytes in each sample of a read's speed. */
export const PART_BYTES = MAX_SHARED_READ_BYTES
/** How many bytes all the windows of the process may hold together. */
const MAX_READ_AHEAD_BYTES = 32 * PART_BYTES
/**
 * If waiting for the origin leaves the event loop idle for less than this during a sample, the origin is as fast as
 * this process, and more connections would not help.
 */
const NEAR_ORIGIN_WAIT_MS = 10
/** A window grows by at most this factor after each sample. */
const MAX_GROWTH_FACTOR = 3
/** A client that takes nothing for this long loses what was read ahead for it. */
const STALL_TIMEOUT_MS = 5000

/** The windows that are wider than their initial width. The set is for the whole process, whose budget they share. */
const widenedWindows = new Set<ReadWindow>()

interface WindowLimits {
  /** The initial width, which is also the minimum. */
  minWidth: number
  /**
   * Returns the maximum width. It is called again after each sample, because the origin may have refused a connection.
   */
  maxWidth(): number
  partSize: number
}

/** Decides how many parts one read should have in flight. That number is the window's width. */
export class ReadWindow {
  /** How many parts the reader holds. This may exceed the width while the window narrows. */
  held = 0
  readonly #limits: WindowLimits
  readonly #onStall: (() => void) | undefined
  #width: number
  #stallTimer: NodeJS.Timeout | undefined
  /** How long the origin takes for one sample at the minimum width, or 0 for a nearby origin. */
  #originMs = 0
  #sample = startSample()
  /** When the client requested the next chunk. It is `undefined` while the client is busy with the previous chunk. */
  #requestedAt: number | undefined = performance.now()

  constructor(limits: WindowLimits, onStall?: () => void) {
    this.#limits = limits
    this.#onStall = onStall
    this.#width = limits.minWidth
  }

  get width(): number {
    return Math.min(this.#width, this.#limits.maxWidth())
  }

  /** Records that the client has requested the next chunk. */
  noteRequested(): void {
    this.#requestedAt = performance.now()
  }

  /** Records that the requested chunk has arrived, and adjusts the width if the chunk completes a sample. */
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
    // At this width, the origin would deliver a sample in the time that the client takes to consume it.
    const usefulWidth = this.#originMs === 0 ? minWidth : Math.ceil((minWidth * this.#originMs) / clientMs)
    const affordableWidth = this.#affordableWidth()
    this.#width = Math.max(
      Math.min(usefulWidth, this.#width * MAX_GROWTH_FACTOR, this.#limits.maxWidth(), affordableWidth),
      minWidth,
    )
    if (usefulWidth > minWidth || this.held > 0) this.#stayWidened()
    else this.close()
  }

  /** Returns how many parts fit both in what the other windows leave of the budget and in an equal share of it. */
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

  /** Narrows the window to its initial width, and gives up its share of the budget. */
  close(): void {
    this.#width = this.#limits.minWidth
    clearTimeout(this.#stallTimer)
    this.#stallTimer = undefined
    widenedWindows.delete(this)
  }

  /** Counts this window against the budget, and starts the timer that detects a stalled client. */
  #stayWidened(): void {
    widenedWindows.add(this)
    this.#stallTimer ??= setTimeout(() => {
      // The read is waiting for the origin, not for the client, and the origin has its own timeouts.
      if (this.#requestedAt !== undefined) return
      this.#onStall?.()
      this.close()
    }, STALL_TIMEOUT_MS).unref()
  }
}

/** The measurements of about `PART_BYTES` of a read. */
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

/** One version of an object at an origin. */
export interface PartSource {
  /** Returns how many connections one read may use now. */
  parallel(): number
  /** Returns whether taking one more connection would still leave enough for other requests. */
  hasSpareConnection(): boolean
  /** Reads a span in the ordinary way, with retries. */
  read(span: Span, signal: AbortSignal | undefined): AsyncGenerator<Buffer>
  /** Reads a span on an extra connection, and gives up the first time that the origin refuses. */
  readExtra(span: Span, signal: AbortSignal): AsyncIterable<Buffer>
}

/**
 * Yields the bytes of `span` in order. They come from one ordinary read until the window widens, and then from parts
 * that are fetched in parallel. If a part fails, the ordinary read takes over for the rest of the span. The caller
 * therefore sees only errors that an ordinary read would have met too.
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
      // A part that was dropped returns nothing. The next iteration continues with an ordinary read.
      if (!next) continue
      // The ordinary read must stop where the first part begins.
      const chunk = part ? next : next.subarray(0, (parts[0]?.offset ?? end) - position)
      position += chunk.length
      if (position === parts[0]?.end) parts.shift()
      else if (position === parts[0]?.offset) {
        await ordinaryRead?.return(undefined)
        ordinaryRead = undefined
      }
      window.noteArrived(chunk.length)
      while (window.width > 1 && parts.length + (ordinaryRead ? 1 : 0) < window.width && source.hasSpareConnection()) {
        // Let the ordinary read continue for one more part, so that the first extra request has time to start.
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

/** A part that is read into memory ahead of its turn. */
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
