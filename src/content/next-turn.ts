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
