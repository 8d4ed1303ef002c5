// An AbortSignal with one listener costs about as much as a small response, so the plugin's own context offers less.
export interface Abortable {
  readonly signal?: AbortSignal
}

type Listener = (reason: unknown) => void

const NOT_WANTED = new DOMException('The bytes are no longer wanted', 'AbortError')

/** An AbortController that makes its signal only when someone asks for it. */
export class Cancellation implements Abortable {
  #controller: AbortController | undefined
  #listeners: Listener[] | undefined
  #aborted = false

  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.#aborted) this.#controller.abort(NOT_WANTED)
    return this.#controller.signal
  }

  abort(): void {
    this.#aborted = true
    this.#controller?.abort(NOT_WANTED)
    for (const listener of this.#listeners?.splice(0) ?? []) listener(NOT_WANTED)
  }

  static throwIfAborted(context: Abortable): void {
    if (!(context instanceof Cancellation)) context.signal?.throwIfAborted()
    else if (context.#aborted) throw NOT_WANTED
  }

  /** Throws if `context` is aborted, and else calls `listener` when it is. Gives the function that stops listening. */
  static watch(context: Abortable | undefined, listener: Listener): () => void {
    if (context instanceof Cancellation) {
      if (context.#aborted) throw NOT_WANTED
      context.#listeners ??= []
      const listeners = context.#listeners
      listeners.push(listener)
      return () => {
        if (listeners.includes(listener)) listeners.splice(listeners.indexOf(listener), 1)
      }
    }
    const signal = context?.signal
    const onAbort = (): void => listener(signal?.reason)
    signal?.throwIfAborted()
    signal?.addEventListener('abort', onAbort)
    return () => signal?.removeEventListener('abort', onAbort)
  }
}
