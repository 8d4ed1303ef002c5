import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { linuxOnly, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { runCommand, startCommand, until } from '../support/processes.ts'
import { zip } from '../support/zip.ts'

const SITE = zip({ 'my dist/index.html': 'home', 'my dist/_redirects': '/was /', 'notes.txt': 'no' })
const root = tempDir({ 'site.zip': SITE, 'folder.zip/dist/index.html': 'folder' })

it('serves a folder inside a ZIP, from a file, an origin and a bucket', async (t) => {
  const origin = await startOrigin(t, objectsUnder('/in/', { 'site.zip': SITE }))
  const sources = [`${root}/site.zip/my dist`, `${origin.url}/in/site.zip/my%20dist/`, 's3://in/site.zip/my dist']
  for (const source of sources) {
    const { port } = await startCommand(t, [source, '--site'], { env: { AWS_ENDPOINT_URL: origin.url } })
    assertWhole(await ask(port, '/'), 'home')
    assert.deepEqual([(await ask(port, '/was')).status, (await ask(port, '/notes.txt')).status], [301, 404])
  }
  assert.match((await runCommand([`${root}/site.zip/dist`])).stderr, /no folder "dist".*my dist/)
})

it('still serves a folder or a prefix whose name ends in .zip', async (t) => {
  const origin = await startOrigin(t, objectsUnder('/', { 'folder.zip/dist/index.html': 'folder' }))
  for (const source of [`${root}/folder.zip/dist`, `${origin.url}/folder.zip/dist`]) {
    assertWhole(await ask((await startCommand(t, [source])).port, '/'), 'folder')
  }
})

it('suggests the folder that holds the site', async (t) => {
  const running = await startCommand(t, [`${root}/site.zip`])
  await until(() => running.stderr.includes('site.zip/my dist'))
  assert.match((await runCommand([`${root}/site.zip`, '--check'])).stderr, /so \/ is a 404.*site\.zip\/my dist/)
  assert.equal((await runCommand([`${root}/site.zip/my dist`, '--check'])).stderr, '')
})

it('--check names the members that cannot be served', async () => {
  const archive = zip(
    { 'index.html': 'a', b: 'b', c: 'c' },
    (name) => ({ b: { size: 0 }, c: { flags: 1 } })[name] ?? {},
  )
  const { stderr } = await runCommand([`${tempDir({ 'a.zip': archive })}/a.zip`, '--check'])
  assert.match(stderr, /"b" cannot be served.*\n.*"c" cannot be served: it is encrypted/)
})

it('--zip-encoding reads names in a code page', async (t) => {
  const archive = Buffer.from(
    zip({ 'XXXX.txt': 'a' }).toString('latin1').replaceAll('XXXX', '\x93\xfa\x96\x7b'),
    'latin1',
  )
  const file = `${tempDir({ 'a.zip': archive })}/a.zip`
  assertWhole(
    await ask((await startCommand(t, [file, '--zip-encoding', 'shift_jis'])).port, encodeURI('/日本.txt')),
    'a',
  )
  assert.match((await runCommand([file, '--zip-encoding', 'none'])).stderr, /name of a code page/)
  assert.match((await runCommand([root, '--zip-encoding', 'gbk', '--check'])).stderr, /has no effect/)
})

it('--cache-size reaches a local ZIP', linuxOnly, async (t) => {
  const file = `${tempDir({ 'a.zip': zip({ a: 'x'.repeat(200_000), padding: 'y'.repeat(400_000) }) })}/a.zip`
  fs.utimesSync(file, 1e9, 1e9)
  const { port, child } = await startCommand(t, [file, '--cache-size', '0'])
  const bytesRead = () => Number(/rchar: (\d+)/.exec(fs.readFileSync(`/proc/${child.pid}/io`, 'utf8'))[1])
  // A file that was written in the last two seconds is read anew in any case, its directory too.
  await until(async () => {
    const before = bytesRead()
    await ask(port, '/absent')
    return bytesRead() - before < 10_000
  })
  await ask(port, '/a')
  const before = bytesRead()
  await ask(port, '/a')
  assert.ok(bytesRead() - before >= 200_000)
})
