// A purge that answers 200 has put the old version out of reach, whatever else was going on.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { it } from 'node:test'
import { tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { jsonLines, startCommand, until } from '../support/processes.ts'
import { zip } from '../support/zip.ts'

const FRESH = { 'cache-control': 'max-age=600' }

/** A plugin by which a test makes the cache's file calls misbehave, for as long as a file of that name exists. */
const FAULTS = `
import fs from 'node:fs'
import { syncBuiltinESMExports } from 'node:module'
import { setTimeout as sleep } from 'node:timers/promises'
const { unlink, rename } = fs.promises
const flag = (name) => new URL(name, import.meta.url)
async function pause(name) {
  if (fs.existsSync(flag(name))) fs.writeFileSync(flag('paused'), '')
  while (fs.existsSync(flag(name))) await sleep(10)
}
fs.promises.unlink = async (path) => {
  if (fs.existsSync(flag('die'))) process.kill(process.pid, 'SIGKILL')
  if (fs.existsSync(flag('refuse'))) throw new Error('the disk is read-only')
  await pause('hold-deletion')
  return unlink(path)
}
fs.promises.rename = (...paths) => pause('hold-write').then(() => rename(...paths))
syncBuiltinESMExports()
export default async (app) => app.addHook('onRequest', async (_, reply) => void reply.header('x-pid', process.pid))`

async function start(t, flags = [], handler = undefined) {
  const state = { text: 'old' }
  const origin = await startOrigin(
    t,
    handler ?? ((q, r) => answer(q, r, state.text, { ...FRESH, etag: `"${state.text}"` })),
  )
  const dir = tempDir({ 'faults.mjs': FAULTS })
  const configure = (more = '') =>
    fs.writeFileSync(`${dir}/gateway.yaml`, `source: ${origin.url}\ncache-dir: cache\nplugin: faults.mjs\n${more}`)
  configure()
  const server = await startCommand(t, ['--config', `${dir}/gateway.yaml`, '--metrics-port', '0', ...flags])
  const admin = Number(/(\d+)\/metrics/.exec(server.stdout)[1])
  return Object.assign(state, {
    server,
    origin,
    configure,
    get: () => ask(server.port, '/a'),
    purge: async () => (await ask(admin, '/purge?key=a', {}, 'POST')).status,
    stored: () =>
      until(() => fs.readdirSync(`${dir}/cache`, { recursive: true }).some((name) => /segment$/.test(name))),
    paused: () => until(() => fs.existsSync(`${dir}/paused`)),
    set: (name) => fs.writeFileSync(`${dir}/${name}`, ''),
    clear: (name) => fs.rmSync(`${dir}/${name}`),
  })
}

it('reaches a request that began before a reload', async (t) => {
  const gateway = await start(t, [], (q, r, count) => count > 1 && answer(q, r, 'new', FRESH))
  const early = gateway.get()
  await until(() => gateway.origin.requests.length === 1)
  gateway.configure('cache-ttl: 1h')
  gateway.server.child.kill('SIGHUP')
  await until(() => gateway.server.stderr.includes('reloaded'))
  assert.equal(await gateway.purge(), 200)
  await until(() => gateway.origin.requests.length === 2)
  assert.deepEqual([(await early).text, (await gateway.get()).text], ['new', 'new'])
})

for (const [what, fault, flags] of [
  ['every worker dies while it deletes', 'die', ['--workers', '2']],
  ['a file cannot be deleted', 'refuse', []],
]) {
  it(`fails if ${what}, and can be repeated`, async (t) => {
    const gateway = await start(t, flags)
    await gateway.get()
    await gateway.stored()
    gateway.text = 'new'
    gateway.set(fault)
    assert.equal(await gateway.purge(), 500)
    await until(() => jsonLines(gateway.server.stderr).some(({ msg }) => msg.startsWith('a purge failed')))
    gateway.clear(fault)
    await until(async () => (await gateway.purge()) === 200)
    assert.equal((await gateway.get()).text, 'new')
  })
}

it('fails while a write that hangs could bring the entry back', async (t) => {
  const gateway = await start(t)
  gateway.set('hold-write')
  await gateway.get()
  await gateway.paused()
  gateway.text = 'new'
  assert.equal(await gateway.purge(), 500)
  gateway.clear('hold-write')
  assert.deepEqual([await gateway.purge(), (await gateway.get()).text], [200, 'new'])
})

it('reaches a worker that starts during the deletion, and reads the old files', async (t) => {
  const gateway = await start(t, ['--workers', '2'])
  const first = await gateway.get()
  await gateway.stored()
  const pids = new Set([first.headers['x-pid']])
  await until(async () => pids.add((await gateway.get()).headers['x-pid']).size === 2)
  gateway.text = 'new'
  gateway.set('hold-deletion')
  const purging = gateway.purge()
  await gateway.paused()
  process.kill(Number(first.headers['x-pid']), 'SIGKILL')
  await until(() => gateway.server.stderr.includes('starting another'))
  const fromNewWorker = () =>
    until(async () => {
      const { headers, text } = await gateway.get()
      return !pids.has(headers['x-pid']) && text
    })
  await fromNewWorker()
  gateway.clear('hold-deletion')
  assert.deepEqual([await purging, await fromNewWorker()], [200, 'new'])
})

it('drops a remote ZIP for the key of one of its members', async (t) => {
  let text = 'old'
  const origin = await startOrigin(t, (q, r) => answer(q, r, zip({ a: text }), { ...FRESH, etag: `"${text}"` }))
  const server = await startCommand(t, [`${origin.url}/site.zip`, '--metrics-port', '0'])
  assert.equal((await ask(server.port, '/a')).text, 'old')
  text = 'new'
  await ask(Number(/(\d+)\/metrics/.exec(server.stdout)[1]), '/purge?key=a', {}, 'POST')
  assert.equal((await ask(server.port, '/a')).text, 'new')
})
