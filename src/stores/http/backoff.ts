import { type Abortable, Cancellation } from '../../content/abort.ts'

const FIRST_DELAY = 100
export const LONGEST_DELAY = 2000

/** The milliseconds to wait after so many failures in a row. Jitter keeps those that failed together apart. */
export function backoff(failures: number): number {
  const ceiling = Math.min(FIRST_DELAY * 2 ** (failures - 1), LONGEST_DELAY)
  return (ceiling * (1 + Math.random())) / 2
}

export function pause(milliseconds: number, context: Abortable | undefined): Promise<void> {
  return new Promise((resolve, reject) => {
    const stopWatching = Cancellation.watch(context, (reason) => {
      clearTimeout(timer)
      reject(reason)
    })
    const timer = setTimeout(() => {
      stopWatching()
      resolve()
    }, milliseconds)
  })
}
