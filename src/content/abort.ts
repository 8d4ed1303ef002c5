// An AbortSignal with one listener costs about as much as a small response, so the plugin's own contexts offer less.
export interface Abortable {
  readonly signal?: AbortSignal
}

type Listener = (reason: unknown) => void

const NOT_WANTED = new DOMException('The bytes are no longer wanted', 'AbortError')

/** An AbortController that makes its signal only when someone asks for it. */
export class Cancellation implements Abortable {
  readonly #state: { aborted: boolean; controller: AbortController | undefined; listeners: Listener[] | undefined }

  /** With `twin`, both have one signal and are aborted together. */
  constructor(twin?: Cancellation) {
    this.#state = twin ? twin.#state : { aborted: false, controller: undefined, listeners: undefined }
  }

  get signal(): AbortSignal {
    const state = this.#state
    state.controller ??= new AbortController()
    if (state.aborted) state.controller.abort(NOT_WANTED)
    return state.controller.signal
  }

  abort(): void {
    const state = this.#state
    state.aborted = true
    state.controller?.abort(NOT_WANTED)
    for (const listener of state.listeners?.splice(0) ?? []) listener(NOT_WANTED)
  }

  static throwIfAborted(context: Abortable): void {
    if (!(context instanceof Cancellation)) context.signal?.throwIfAborted()
    else if (context.#state.aborted) throw NOT_WANTED
  }

  /** Throws if `context` is aborted, and else calls `listener` when it is. Gives the function that stops listening. */
  static watch(context: Abortable | undefined, listener: Listener): () => void {
    if (context instanceof Cancellation) {
      if (context.#state.aborted) throw NOT_WANTED
      context.#state.listeners ??= []
      const { listeners } = context.#state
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
