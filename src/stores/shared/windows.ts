// How Windows treats a file that some process has open. Nothing can be renamed over it. It can be renamed away and
// deleted, but a deleted file may keep its name until it is closed, and meanwhile every call on that name is refused.
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../util/errors.ts'

/** How long a refused call is repeated. A missing permission gives the same errors, and is reported this late. */
const BUSY_TIMEOUT_MS = 10_000
const MAX_PAUSE_MS = 20
const BUSY_CODES = new Set<unknown>(['EACCES', 'EBUSY', 'EPERM'])

/** Whether a file that we have open stands in the way of those who want to replace it. */
export function openFilesAreLocked(): boolean {
  return process.platform === 'win32'
}

/** Whether `error` may only mean that the file is open somewhere. Never true on other systems. */
export function isBusy(error: unknown): boolean {
  return openFilesAreLocked() && BUSY_CODES.has(codeOf(error))
}

/** Makes `call`, and repeats it while its file is busy. That outlasts a short read or a virus scan, but not a download. */
export function retryWhileBusy<Result>(call: () => Promise<Result>): Promise<Result> {
  return openFilesAreLocked() ? retry(call) : call()
}

async function retry<Result>(call: () => Promise<Result>): Promise<Result> {
  const deadline = performance.now() + BUSY_TIMEOUT_MS
  for (let tries = 1; ; tries++) {
    try {
      return await call()
    } catch (error) {
      if (!isBusy(error) || performance.now() > deadline) throw error
    }
    // The pause is random, so that the tries do not fall into step with a reader.
    await sleep(Math.random() * Math.min(tries, MAX_PAUSE_MS))
  }
}
