/** How many milliseconds a request waits for one that another began, which may be lost, before it asks for itself. */
export const SHORT_WAIT = 1000

/** `undefined` if `promise` takes longer than `milliseconds`. */
export function within<Result>(milliseconds: number, promise: Promise<Result>): Promise<Result | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => resolve(undefined), milliseconds)
    promise.then(resolve, reject).finally(() => clearTimeout(timer))
  })
}
