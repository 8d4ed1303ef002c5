import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { blobStore } from '../../src/index.ts'
import { KiB, noise, tempDir } from '../support/app.ts'
import { run } from '../support/processes.ts'
import { gather } from '../support/store-contract.ts'

it('a disk that fills at any point of a put leaves the old content or the new', async (t) => {
  const disk = tempDir()
  const mounted = await run('mount', ['-t', 'tmpfs', '-o', 'size=256k', 'tmpfs', disk])
  if (mounted.code !== 0) return t.skip(`cannot mount a small file system: ${mounted.stderr.trim()}`)
  t.after(() => run('umount', ['-l', disk]))
  const store = blobStore(path.join(disk, 'store'))
  const old = await store.put('key', 'old', { type: 'text/old' })
  const { bavail, bsize } = fs.statfsSync(disk)

  // The sizes come down a page at a time, so that first the data does not fit, and then only the record.
  let failures = 0
  for (let size = bavail * bsize + 8 * KiB; ; size -= bsize) {
    const stored = await store
      .put('key', noise(size), { type: 'text/new' })
      .catch((error) => assert.equal(error.code, 'ENOSPC'))
    assert.deepEqual(await gather(store.list()), [stored ?? old])
    assert.deepEqual((await store.verify()).damage, [])
    if (stored) break
    failures++
  }
  assert.equal(failures, 3)
})
