// The ways to wait: for the next turn, for an abort, for a limited time, and for several things side by side.
import { setMaxListeners } from 'node:events'

/** The reason of every abort that this package makes. */
export const ABORT_REASON = new DOMException('The bytes are no longer wanted', 'AbortError')

export function ignore(): void {}

let turn: Promise<void> | undefined

/**
 * Resolves once the event loop has taken in all that is waiting on its sockets.
 * Answering a batch of requests after reading them all is about a third cheaper than answering each as it is read.
 */
export function nextTurn(): Promise<void> {
  turn ??= new Promise((resolve) => {
    setImmediate(() => {
      turn = undefined
      resolve()
    })
  })
  return turn
}

/** A signal, or a context that may have one. */
export type Abortable = AbortSignal | { readonly signal?: AbortSignal } | undefined

/**
 * A context may make its signal only when that is read, which on Node.js 20 costs a fifth of a request to a near origin.
 * Such a signal is left unread for the first so many milliseconds of a wait.
 */
const UNWATCHED = 50

/** Throws if `source` is aborted, and else calls `listener` when it is. Gives the function that stops listening. */
export function onAbort(source: Abortable, listener: (reason: unknown) => void): () => void {
  if (!source) return ignore
  if ('aborted' in source) return listen(source, listener)
  if (!Object.getOwnPropertyDescriptor(source, 'signal')?.get) return listen(source.signal, listener)
  let stopListening = (): void => clearTimeout(timer)
  const timer = setTimeout(() => {
    const { signal } = source
    if (signal?.aborted) listener(signal.reason)
    else stopListening = listen(signal, listener)
  }, UNWATCHED)
  return () => stopListening()
}

function listen(signal: AbortSignal | undefined, listener: (reason: unknown) => void): () => void {
  if (!signal) return ignore
  signal.throwIfAborted()
  const notify = (): void => listener(signal.reason)
  signal.addEventListener('abort', notify)
  return () => signal.removeEventListener('abort', notify)
}

/**
 * What `promise` gives, or `undefined` if it takes longer than `milliseconds`. Without a promise, it is a pause.
 * An abort ends the wait with its reason. In no case is the work behind the promise stopped.
 */
export function withTimeout<Result>(
  milliseconds: number,
  promise: Promise<Result> | undefined,
  abortable?: Abortable,
): Promise<Result | undefined> {
  return new Promise((resolve, reject) => {
    const ending =
      <Value>(settle: (value: Value) => void) =>
      (value: Value): void => {
        clearTimeout(timer)
        stopListening()
        settle(value)
      }
    let stopListening = ignore
    const timer = setTimeout(ending(resolve), milliseconds, undefined)
    promise?.then(ending(resolve), ending(reject))
    try {
      stopListening = onAbort(abortable, ending(reject))
    } catch (reason) {
      ending(reject)(reason)
    }
  })
}

/**
 * What `load` gives for each item, in order, with up to `width` loads begun ahead of the consumer.
 * A failure is thrown only in its turn. The loads are aborted when `signal` is, or when the consumer leaves.
 */
export async function* loadAhead<Item, Result>(
  items: Iterable<Item>,
  width: number | (() => number),
  load: (item: Item, signal: AbortSignal) => Promise<Result>,
  signal?: AbortSignal,
): AsyncGenerator<Result, void> {
  const loads = new AbortController()
  // Each load listens to it, and Node.js would warn of a leak from the eleventh on.
  setMaxListeners(0, loads.signal)
  const stopListening = onAbort(signal, () => loads.abort(ABORT_REASON))
  const started: Promise<Result>[] = []
  try {
    for (const item of items) {
      loads.signal.throwIfAborted()
      const result = load(item, loads.signal)
      result.catch(ignore)
      started.push(result)
      while (started.length >= Math.max(typeof width === 'number' ? width : width(), 1))
        yield await (started.shift() as Promise<Result>)
    }
    for (let result = started.shift(); result; result = started.shift()) yield await result
  } finally {
    stopListening()
    loads.abort(ABORT_REASON)
  }
}
