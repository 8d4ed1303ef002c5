// Provides helpers for waiting: for the next turn of the event loop, for an abort, for a limited time, and for several
// loads that run concurrently.
import { setMaxListeners } from 'node:events'

/** The reason that this package passes whenever it aborts a signal. */
export const ABORT_REASON = new DOMException('The bytes are no longer wanted', 'AbortError')

/** Does nothing. Pass this function as a callback to discard a result or a rejection. */
export function ignore(): void {}

/** The promise that all callers of `nextTurn` share during one turn. Like the event loop, it belongs to the process. */
let pendingTurn: Promise<void> | undefined

/**
 * Resolves once the event loop has read everything that is waiting on its sockets. Reading a batch of requests and then
 * responding to them all is about a third cheaper than responding to each request as it is read.
 */
export function nextTurn(): Promise<void> {
  pendingTurn ??= new Promise((resolve) => {
    setImmediate(() => {
      pendingTurn = undefined
      resolve()
    })
  })
  return pendingTurn
}

/** A signal, or a context that may have one. */
export type Abortable = AbortSignal | { readonly signal?: AbortSignal } | undefined

/**
 * How long `onAbort` waits before it reads a `signal` getter. The getter may create the signal on first access, and the
 * delay spares short operations that cost. On Node.js 20, the cost is a fifth of a whole request to a nearby origin.
 */
const LAZY_SIGNAL_DELAY_MS = 50

/**
 * Calls `listener` when `source` is aborted, and returns a function that stops listening. Throws if `source` is already
 * aborted, unless `source.signal` is a getter. A getter is read only after `LAZY_SIGNAL_DELAY_MS`, and `listener` is
 * called then if the signal is already aborted.
 */
export function onAbort(source: Abortable, listener: (reason: unknown) => void): () => void {
  if (!source) return ignore
  if ('aborted' in source) return listenForAbort(source, listener)
  const hasLazySignal = Object.getOwnPropertyDescriptor(source, 'signal')?.get !== undefined
  if (!hasLazySignal) return listenForAbort(source.signal, listener)
  let stopListening = (): void => clearTimeout(timer)
  const timer = setTimeout(() => {
    const { signal } = source
    if (signal?.aborted) listener(signal.reason)
    else stopListening = listenForAbort(signal, listener)
  }, LAZY_SIGNAL_DELAY_MS)
  return () => stopListening()
}

function listenForAbort(signal: AbortSignal | undefined, listener: (reason: unknown) => void): () => void {
  if (!signal) return ignore
  signal.throwIfAborted()
  const notify = (): void => listener(signal.reason)
  signal.addEventListener('abort', notify)
  return () => signal.removeEventListener('abort', notify)
}

/**
 * Resolves to the result of `promise`, or to `undefined` after `timeoutMs`. Without a promise, this function just
 * sleeps. An abort rejects with its reason. Neither a timeout nor an abort stops the work behind the promise.
 */
export function withTimeout<Result>(
  timeoutMs: number,
  promise: Promise<Result> | undefined,
  abortable?: Abortable,
): Promise<Result | undefined> {
  return new Promise((resolve, reject) => {
    const withCleanup =
      <Value>(settle: (value: Value) => void) =>
      (value: Value): void => {
        clearTimeout(timer)
        stopListening()
        settle(value)
      }
    let stopListening = ignore
    const timer = setTimeout(withCleanup(resolve), timeoutMs, undefined)
    promise?.then(withCleanup(resolve), withCleanup(reject))
    try {
      stopListening = onAbort(abortable, withCleanup(reject))
    } catch (reason) {
      withCleanup(reject)(reason)
    }
  })
}

/**
 * Yields the result of `load` for each item, in order, running up to `concurrency` loads ahead of the consumer. If a
 * load fails, the error is not thrown until the consumer reaches that item. The loads are aborted when `signal` is
 * aborted or the consumer stops iterating.
 */
export async function* loadAhead<Item, Result>(
  items: Iterable<Item>,
  concurrency: number | (() => number),
  load: (item: Item, signal: AbortSignal) => Promise<Result>,
  signal?: AbortSignal,
): AsyncGenerator<Result, void> {
  const controller = new AbortController()
  // Remove the listener limit. Every load listens to this signal, and Node.js warns of a leak above ten listeners.
  setMaxListeners(0, controller.signal)
  const stopListening = onAbort(signal, () => controller.abort(ABORT_REASON))
  const started: Promise<Result>[] = []
  try {
    for (const item of items) {
      controller.signal.throwIfAborted()
      const result = load(item, controller.signal)
      result.catch(ignore)
      started.push(result)
      while (started.length >= currentConcurrency(concurrency)) {
        yield await (started.shift() as Promise<Result>)
      }
    }
    while (started.length > 0) {
      yield await (started.shift() as Promise<Result>)
    }
  } finally {
    stopListening()
    controller.abort(ABORT_REASON)
  }
}

/** Returns how many loads may run at once right now, which is always at least one. */
function currentConcurrency(concurrency: number | (() => number)): number {
  const limit = typeof concurrency === 'number' ? concurrency : concurrency()
  return Math.max(limit, 1)
}
