// node blob-writer.mjs <store> <task> [argument]: a second process for the blob store's tests.
import { cpSync } from 'node:fs'
import fs from 'node:fs/promises'
import { syncBuiltinESMExports } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'

const [dir, task, argument] = process.argv.slice(2)

/** Calls `before` ahead of each call that the store makes to the file system. */
function beforeEachStep(before) {
  for (const name of ['open', 'mkdir', 'rename', 'rm', 'rmdir', 'unlink', 'writeFile']) {
    const original = fs[name]
    fs[name] = async (...args) => {
      before()
      return original(...args)
    }
  }
  syncBuiltinESMExports()
}

const { blobStore } = await import('../../dist/stores/blob/store.js')
const store = blobStore(dir)

if (task.startsWith('die-in-')) {
  // A kill leaves on the disk what is there at that moment, so a copy for each step stands for a kill at each.
  let steps = 0
  beforeEachStep(() => cpSync(dir, `${argument}/${++steps}`, { recursive: true }))
  await (task === 'die-in-gc' ? store.gc() : store.put('key', 'new', { type: 'text/new' }))
  process.kill(process.pid, 'SIGKILL')
} else if (task === 'churn') {
  // All writers share their few bodies, so blobs keep losing their last key and gaining a new one.
  for (let round = 0; round < 60; round++) {
    const body = `body-${round % 3}`
    await store.put(round % 4 ? argument : 'shared', body, { type: `text/${body}` })
    const content = await store.open(argument)
    await content?.close()
    if (round % 4 && content.type !== `text/${body}`) throw new Error('a put was lost')
    if (round % 5 === 0) await store.delete(argument)
  }
} else if (task === 'collect') {
  process.stdin.on('end', () => process.exit()).resume()
  for (const deadline = Date.now() + 120_000; Date.now() < deadline; await sleep(5)) await store.gc()
}
