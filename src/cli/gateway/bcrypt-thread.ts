// Runs bcrypt in a worker thread. A hash takes long by design, so it must block neither the event loop nor libuv's
// pool, where file reads would wait behind it.
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { Worker } from 'node:worker_threads'

/** Asks whether a password matches a bcrypt hash. */
export interface Comparison {
  /** The forms of the password to try, in order. */
  spellings: string[]
  hash: string
  /** A mismatch takes as long as a hash of this cost, even if `hash` has a lower cost. */
  mismatchCost: number
}

/**
 * The thread's program. It is text instead of a file, so that it runs in the same way from the source and from the
 * bundle. Each step of the cost doubles the time, so a mismatch at cost 5 followed by hashes of cost 5, 6 and 7 takes
 * as long as one hash of cost 8.
 */
const THREAD_PROGRAM = `
  const { parentPort, workerData: bcryptPath } = require('node:worker_threads')
  const bcrypt = require(bcryptPath)

  function matches(password, hash, mismatchCost) {
    if (bcrypt.compareSync(password, hash)) return true
    for (let cost = bcrypt.getRounds(hash); cost < mismatchCost; cost++) bcrypt.hashSync(password, cost)
    return false
  }

  parentPort.on('message', ({ spellings, hash, mismatchCost }) => {
    parentPort.postMessage(spellings.some((password) => matches(password, hash, mismatchCost)))
  })
`

/** The one thread of the process. It starts on first use, and starts again if it has failed. */
let thread: Worker | undefined

/** Resolves to whether any spelling matches the hash. The caller must wait for the result before it calls again. */
export async function compareInThread(comparison: Comparison): Promise<boolean> {
  thread ??= startThread()
  thread.postMessage(comparison)
  const answer = once(thread, 'message')
  // The thread must never keep the process alive. Adding a listener for its messages undoes an earlier `unref`.
  thread.unref()
  const [isMatch] = await answer
  return isMatch
}

function startThread(): Worker {
  const bcryptPath = createRequire(import.meta.url).resolve('bcryptjs')
  // An empty `execArgv` keeps the loaders and preloaded modules of the command line out of the thread.
  return new Worker(THREAD_PROGRAM, { eval: true, execArgv: [], workerData: bcryptPath }).on('error', () => {
    thread = undefined
  })
}
