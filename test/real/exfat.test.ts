// A real file system that ignores case, on a loop device. It is also a FUSE mount.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { KiB, noise, serve, settleFiles, tempDir } from '../support/app.ts'
import { assertWhole } from '../support/client.ts'
import { run } from '../support/processes.ts'
import { make } from './producers.ts'

it('exFAT has one spelling for each file, and is never read on the event loop', async (t) => {
  const [dir, root] = [tempDir(), tempDir()]
  await make(dir, 'sh', '-c', 'truncate -s 16M image && mkfs.exfat image')
  const loop = await run('losetup', ['--find', '--show', path.join(dir, 'image')])
  if (loop.code !== 0) return t.skip(`cannot make a loop device: ${loop.stderr.trim()}`)
  t.after(() => run('sh', ['-c', 'umount -l "$1"; losetup -d "$2"', 'sh', root, loop.stdout.trim()]))
  await make(dir, 'mount.exfat-fuse', loop.stdout.trim(), root)
  const files = { 'private/key.txt': 'private', Äöß: 'private', 'Open/Large.bin': noise(300 * KiB) }
  for (const [name, bytes] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(root, name)), { recursive: true })
    fs.writeFileSync(path.join(root, name), bytes)
  }
  assert.ok(
    ['PRIVATE/KEY.TXT', 'äöß'].every((name) => fs.existsSync(path.join(root, name))),
    'it ignores case',
  )

  settleFiles(t)
  const allowedPath = (pathName, _, { headers }) => headers.admin || !/^\/(private\/|Äöß)/.test(pathName)
  const { ask } = await serve(t, { root, allowedPath, list: true })
  await ask('/Open/Large.bin')
  const inline = ['statSync', 'fstatSync', 'readSync'].map((name) => t.mock.method(fs, name).mock)
  for (const _ of [1, 2, 3]) {
    for (const target of [
      '/PRIVATE/key.txt',
      '/Private/',
      '/Private',
      '/private/key.txt',
      '/äöß',
      '/open/Large.bin',
      '/Open/large.bin',
    ]) {
      assert.equal((await ask(encodeURI(target))).status, 404, target)
    }
    for (const [name, bytes] of Object.entries(files))
      assertWhole(await ask(encodeURI(`/${name}`), { admin: '1' }), bytes)
  }
  assert.deepEqual(
    inline.map((mock) => mock.callCount()),
    [0, 0, 0],
  )
})
