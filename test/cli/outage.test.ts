// A local source that has gone is an outage of its site, and of no other.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { blobStore } from '../../src/index.ts'
import { tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { rawCid, writeCar } from '../support/ipfs.ts'
import { jsonLines, runCommand, startCommand, until } from '../support/processes.ts'
import { zip } from '../support/zip.ts'

const FILES = { 'a.txt': 'a', 'index.html': 'home', '404.html': 'lost', _redirects: '/old /a.txt' }
const CID = rawCid(Buffer.from('a'))
const messagesOf = ({ stderr }) => jsonLines(stderr).map(({ msg }) => msg)

/** Each makes a source at a path, and gives the target under which it serves "a". */
const SOURCES = {
  async folder(path) {
    fs.renameSync(tempDir(FILES), path)
    return '/a.txt'
  },
  async blobs(path) {
    const store = blobStore(path)
    await store.put('a.txt', 'a')
    await store.close()
    return '/a.txt'
  },
  async 'site.zip'(path) {
    fs.writeFileSync(path, zip(FILES))
    return '/a.txt'
  },
  async 'site.car'(path) {
    await writeCar(path, [CID], (add) => add(CID, Buffer.from('a')))
    return `/ipfs/${CID}`
  },
}

async function assertOutage(port, targets, headers = {}) {
  for (const target of targets) {
    const response = await ask(port, target, { accept: 'text/html', ...headers })
    assert.deepEqual([target, response.status, response.headers['retry-after']], [target, 503, '5'])
  }
}

for (const [name, flags] of [
  ['folder', '--site --list --zip-folders'],
  ['folder', '--spa --thread-pool'],
  ['folder', '--not-found 404.html'],
  ['blobs', '--list'],
  ['site.zip', '--site'],
  ['site.car', '--list'],
]) {
  it(`${name} with ${flags} answers 503 while it is gone, and logs that once`, async (t) => {
    const path = `${tempDir()}/${name}`
    const target = await SOURCES[name](path)
    const server = await startCommand(t, [path, ...flags.split(' ')])
    assertWhole(await ask(server.port, target), 'a')
    assert.equal((await ask(server.port, '/absent.txt')).status, 404)
    fs.renameSync(path, `${path}.away`)
    // An unmounted volume leaves its folder behind.
    if (name === 'blobs') fs.mkdirSync(path)
    await assertOutage(server.port, [target, '/', '/absent', '/?download=zip', target])
    fs.renameSync(`${path}.away`, path)
    assertWhole(await ask(server.port, target), 'a')
    await until(() => server.stderr.includes('is back'))
    assert.match(messagesOf(server).join('\n'), /^the source is unavailable.*\nthe source .* is back$/)
  })
}

it('starts and reloads beside sources that are missing, and serves each once it is there', async (t) => {
  const names = Object.keys(SOURCES)
  const sites = [{ source: 'here' }, ...names.map((name) => ({ source: name, hosts: name }))]
  const dir = tempDir({ 'here/a.txt': 'a', 'gateway.json': JSON.stringify({ sites }) })
  const flags = ['--config', `${dir}/gateway.json`]
  assert.equal((await runCommand([...flags, '--check'])).code, 1)
  const server = await startCommand(t, flags)
  server.child.kill('SIGHUP')
  await until(() => messagesOf(server).includes('reloaded'))
  assertWhole(await ask(server.port, '/a.txt'), 'a')
  for (const host of names) {
    await assertOutage(server.port, ['/a.txt'], { host })
    assertWhole(await ask(server.port, await SOURCES[host](`${dir}/${host}`), { host }), 'a')
  }
})

it('does not start without its only source, but replaces a worker during an outage', async (t) => {
  const path = `${tempDir()}/site`
  const plugin = tempDir({ 'p.mjs': "export default async (app) => app.get('/pid', async () => process.pid)" })
  const args = [path, '--workers', '2', '--plugin', `${plugin}/p.mjs`]
  assert.equal((await runCommand(args)).code, 1)
  await SOURCES.folder(path)
  const server = await startCommand(t, args)
  const pids = new Set()
  const seePids = (count) => until(async () => pids.add((await ask(server.port, '/pid')).json).size === count)
  await seePids(2)
  fs.renameSync(path, `${path}.away`)
  process.kill([...pids][0], 'SIGKILL')
  await until(() => server.stderr.includes('starting another'))
  await seePids(3)
  await assertOutage(server.port, ['/a.txt', '/a.txt'])
})
