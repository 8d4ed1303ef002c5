// Works around the way that Windows treats a file that some process has open. A rename cannot replace such a file,
// although the file itself can be renamed or deleted. A deleted file may keep its name until the file is closed. Until
// then, every call on that name is refused.

import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../util/errors.ts'

/**
 * How long a call on a busy file is retried. Windows gives the same error codes for a missing permission, so a real
 * permission error is also reported only after this time.
 */
const BUSY_TIMEOUT_MS = 10_000
const MAX_PAUSE_MS = 20
const BUSY_CODES = new Set<unknown>(['EACCES', 'EBUSY', 'EPERM'])

/** Returns whether keeping a file open prevents others from replacing it. */
export function openFilesAreLocked(): boolean {
  return process.platform === 'win32'
}

/**
 * Returns whether `error` has one of the codes that Windows gives when a file is open elsewhere. On other systems it
 * always returns false.
 */
export function isBusy(error: unknown): boolean {
  return openFilesAreLocked() && BUSY_CODES.has(codeOf(error))
}

/**
 * Runs `call`, and retries it for up to `BUSY_TIMEOUT_MS` while Windows reports its file as busy. That is long enough
 * to wait out a short read or a virus scan of the file, but not a download of it.
 */
export function retryWhileBusy<Result>(call: () => Promise<Result>): Promise<Result> {
  return openFilesAreLocked() ? retryUntilDeadline(call) : call()
}

async function retryUntilDeadline<Result>(call: () => Promise<Result>): Promise<Result> {
  const deadline = performance.now() + BUSY_TIMEOUT_MS
  for (let attempt = 1; ; attempt++) {
    try {
      return await call()
    } catch (error) {
      if (!isBusy(error) || performance.now() > deadline) throw error
    }
    // Pause for a random time. With a fixed pause, every attempt could collide with a process that opens the file at
    // regular intervals.
    await sleep(Math.random() * Math.min(attempt, MAX_PAUSE_MS))
  }
}
