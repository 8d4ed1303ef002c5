// What Windows does and Wine does not, by simulation. test/real/windows.test.ts runs the rest under Wine.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { describe, it } from 'node:test'
import { directoryStore } from '../../../src/index.ts'
import { retryWhileBusy } from '../../../src/stores/shared/windows.ts'
import { linuxOnly, MiB, noise, openFilesUnder, serve, settleFiles, tempDir } from '../../support/app.ts'
import { assertWhole } from '../../support/client.ts'
import { until } from '../../support/processes.ts'

function pretendWindows(t) {
  const { platform } = process
  Object.defineProperty(process, 'platform', { value: 'win32' })
  t.after(() => Object.defineProperty(process, 'platform', { value: platform }))
}

/** Lets `change` alter every result of `fs.stat` or `fs.fstat`. */
function alterStats(t, method, change) {
  const original = fs[method]
  t.mock.method(fs, method, (file, options, done) =>
    original(file, options, (error, stats) => done(error, stats && Object.assign(stats, change(stats)))),
  )
}

describe('a path that has another device than its open file', () => {
  const DEVICES = { 0: () => ({ dev: 0n }), 'a number of 64 bits': ({ dev }) => ({ dev: dev + (0xabcdn << 32n) }) }

  for (const [name, change] of Object.entries(DEVICES)) {
    it(`is served, and kept in memory, where the device is ${name}`, async (t) => {
      const dir = tempDir({ 'www/sub/a': 'old', secret: 'outside' })
      fs.symlinkSync('../secret', path.join(dir, 'www/link'))
      pretendWindows(t)
      settleFiles(t)
      alterStats(t, 'stat', change)
      const { ask } = await serve(t, { root: path.join(dir, 'www') })
      assertWhole(await ask('/sub/a'), 'old')
      const opens = t.mock.method(fs, 'open').mock
      assertWhole(await ask('/sub/a'), 'old')
      assert.equal(opens.callCount(), 0)

      fs.writeFileSync(path.join(dir, 'www/sub/a'), 'newer')
      assertWhole(await ask('/sub/a'), 'newer')
      assert.equal((await ask('/link')).status, 404)
    })
  }

  it('is refused if a link led to the same inode on another volume while it was opened', async (t) => {
    const dir = tempDir({ 'www/a': 'inside', secret: 'outside' })
    const [inside, outside, link] = ['www/a', 'secret', 'www/link'].map((name) => path.join(dir, name))
    const [insideIno, outsideIno] = [inside, outside].map((file) => fs.statSync(file, { bigint: true }).ino)
    fs.symlinkSync(outside, link)
    pretendWindows(t)
    alterStats(t, 'stat', DEVICES[0])
    alterStats(t, 'fstat', ({ dev, ino }) => {
      if (ino !== outsideIno) return {}
      fs.rmSync(link)
      fs.symlinkSync(inside, link)
      return { dev: dev + 1n, ino: insideIno }
    })
    const store = directoryStore(path.join(dir, 'www'))
    assert.equal(await store.open('link'), undefined)
    const content = await store.open('link')
    await content.close()
    assert.equal(content.size, 'inside'.length)
  })
})

it('keeps no file open between requests on Windows', linuxOnly, async (t) => {
  const bytes = noise(MiB)
  const root = tempDir({ a: bytes })
  pretendWindows(t)
  settleFiles(t)
  const { ask } = await serve(t, { root })
  assertWhole(await ask('/a'), bytes)
  // A kept descriptor would stay for at least five seconds.
  await until(() => openFilesUnder(root).length === 0, 4000)
})

describe('a call that is refused', () => {
  const refusing = (t, code) => t.mock.fn(() => Promise.reject(Object.assign(new Error(code), { code })))

  it('is repeated on Windows for ten seconds, and then fails with its own error', async (t) => {
    pretendWindows(t)
    const call = refusing(t, 'EPERM')
    t.mock.method(performance, 'now', () => call.mock.callCount() * 3000)
    await assert.rejects(retryWhileBusy(call), { code: 'EPERM' })
    assert.equal(call.mock.callCount(), 4)
  })

  it('is not repeated on Linux, nor for another cause', linuxOnly, async (t) => {
    const [forbidden, full] = [refusing(t, 'EPERM'), refusing(t, 'ENOSPC')]
    await assert.rejects(retryWhileBusy(forbidden))
    pretendWindows(t)
    await assert.rejects(retryWhileBusy(full))
    assert.deepEqual([forbidden.mock.callCount(), full.mock.callCount()], [1, 1])
  })
})
