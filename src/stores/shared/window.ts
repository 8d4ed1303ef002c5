// Reads a long span from a distant origin over several connections, for as long as that helps.
//
// A read starts on one connection. After each stretch the window compares how long the origin took with how long the
// client took, and widens until the client would be the slower one. An origin that is near, a client that is slow and a
// processor that is busy all keep it at one.
import { MAX_SHARED_READ_BYTES } from '../../core/content/parts.ts'
import type { Span } from '../../core/content/types.ts'
import { ABORT_REASON, onAbort } from '../../util/waiting.ts'

/** The size of a part, and of the stretch after which the pace is judged. */
export const PART_BYTES = MAX_SHARED_READ_BYTES
/** What all the windows of a process may hold together. */
const BUDGET = 32 * PART_BYTES
/** An origin that leaves the processor idle for fewer milliseconds in a stretch is as fast as we are. */
const NEAR = 10
const GROWTH = 3
/** A client that takes nothing for so many milliseconds loses what was read ahead for it. */
const STALLED_AFTER = 5000

/** The windows that are wider than they began. */
const widened = new Set<ReadWindow>()

interface WindowLimits {
  /** The width at the start. */
  least: number
  /** Asked after each stretch, since an origin may have turned us away meanwhile. */
  most(): number
  partSize: number
}

/** How many parts one read should have under way. */
export class ReadWindow {
  /** How many parts its reader holds, which may be more than the width while it narrows. */
  held = 0
  readonly #limits: WindowLimits
  readonly #onStall: (() => void) | undefined
  #width: number
  #stallTimer: NodeJS.Timeout | undefined
  /** How many milliseconds the origin takes for a stretch at the least width; 0 for a near one. */
  #originTime = 0
  #stretch = newStretch()
  #askedAt: number | undefined = performance.now()

  constructor(limits: WindowLimits, onStall?: () => void) {
    this.#limits = limits
    this.#onStall = onStall
    this.#width = limits.least
  }

  get width(): number {
    return Math.min(this.#width, this.#limits.most())
  }

  /** To be called when the client asks for more. */
  noteAsked(): void {
    this.#askedAt = performance.now()
  }

  /** To be called when those bytes are there. */
  noteArrived(bytes: number): void {
    const [stretch, now] = [this.#stretch, performance.now()]
    stretch.waited += now - (this.#askedAt ?? now)
    stretch.bytes += bytes
    this.#askedAt = undefined
    this.#stallTimer?.refresh()
    if (stretch.bytes < PART_BYTES) return
    const { least, partSize } = this.#limits
    this.#stretch = newStretch()
    const isNear = Math.min(stretch.waited, this.#stretch.idle - stretch.idle) < NEAR
    if (this.#width === least && this.held === 0) this.#originTime = isNear ? 0 : stretch.waited
    const clientTime = now - stretch.startedAt - stretch.waited
    const useful = this.#originTime === 0 ? least : Math.ceil((least * this.#originTime) / clientTime)
    const others = [...widened].filter((other) => other !== this)
    const free = others.reduce(
      (left, other) => left - Math.max(other.#width, other.held) * other.#limits.partSize,
      BUDGET,
    )
    const affordable = Math.floor(Math.min(free, BUDGET / (others.length + 1)) / partSize)
    this.#width = Math.max(Math.min(useful, this.#width * GROWTH, this.#limits.most(), affordable), least)
    if (useful > least || this.held > 0) this.#stayWidened()
    else this.close()
  }

  /** Narrows it to what it began as, and gives up its share of the budget. */
  close(): void {
    this.#width = this.#limits.least
    clearTimeout(this.#stallTimer)
    this.#stallTimer = undefined
    widened.delete(this)
  }

  #stayWidened(): void {
    widened.add(this)
    this.#stallTimer ??= setTimeout(() => {
      // The wait is the origin's, which has timeouts of its own.
      if (this.#askedAt !== undefined) return
      this.#onStall?.()
      this.close()
    }, STALLED_AFTER).unref()
  }
}

function newStretch(): { startedAt: number; idle: number; waited: number; bytes: number } {
  return { startedAt: performance.now(), idle: performance.eventLoopUtilization?.().idle ?? 0, waited: 0, bytes: 0 }
}

/** One version of an object at an origin. */
export interface PartSource {
  /** How many connections one read may use just now. */
  parallel(): number
  /** Whether one more would still leave enough for other requests. */
  hasSpareConnection(): boolean
  /** Reads in the ordinary way, with retries. */
  read(span: Span, signal: AbortSignal | undefined): AsyncGenerator<Buffer>
  /** Reads on a connection of its own, and gives up at the first refusal. */
  readExtra(span: Span, signal: AbortSignal): AsyncIterable<Buffer>
}

/**
 * The bytes of `span`, in order. They come from one ordinary read until the window widens, and then from parts.
 * If a part fails, the ordinary read takes over for good, so an error is only ever one that it would have met too.
 */
export async function* readInParts(source: PartSource, span: Span, signal?: AbortSignal): AsyncGenerator<Buffer> {
  const end = span.offset + span.length
  const parts: Prefetch[] = []
  let failed = false
  const dropParts = (): void => {
    for (const part of parts.splice(0)) part.abort()
    window.held = 0
  }
  const fail = (): void => {
    failed = true
    dropParts()
  }
  const window = new ReadWindow(
    { least: 1, most: () => (failed ? 1 : source.parallel()), partSize: PART_BYTES },
    dropParts,
  )
  const stopListening = onAbort(signal, fail)
  let ordinary: AsyncGenerator<Buffer> | undefined
  try {
    for (let position = span.offset; position < end; ) {
      const part = parts[0] && parts[0].offset <= position ? parts[0] : undefined
      if (!part) ordinary ??= source.read({ offset: position, length: end - position }, signal)
      const next: Buffer | undefined = part ? await part.next() : (await ordinary?.next())?.value
      signal?.throwIfAborted()
      if (!next) continue
      const chunk = part ? next : next.subarray(0, (parts[0]?.offset ?? end) - position)
      position += chunk.length
      if (position === parts[0]?.end) parts.shift()
      else if (position === parts[0]?.offset) {
        await ordinary?.return(undefined)
        ordinary = undefined
      }
      window.noteArrived(chunk.length)
      while (window.width > 1 && parts.length + (ordinary ? 1 : 0) < window.width && source.hasSpareConnection()) {
        // The ordinary read goes on for one more part, which gives the first extra one the time to be answered.
        const offset = parts.at(-1)?.end ?? (ordinary ? position + PART_BYTES : position)
        if (offset >= end) break
        parts.push(new Prefetch(source, { offset, length: Math.min(PART_BYTES, end - offset) }, fail))
      }
      window.held = parts.length
      yield chunk
      window.noteAsked()
    }
  } finally {
    stopListening()
    dropParts()
    window.close()
    await ordinary?.return(undefined)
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
    load().catch(() => signal.aborted || onFailure())
  }

  /** `undefined` once it is aborted. */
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
