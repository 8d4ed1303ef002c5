import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { linuxOnly, MiB, noise, TEN, tempDir } from '../support/app.ts'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { COMMAND, installWithoutPeers, launchServer, run, startCommand, until } from '../support/processes.ts'
import { credentials, startCeph } from './ceph.ts'
import { longVideo } from './producers.ts'

const workersOf = ({ child: { pid } }) =>
  fs.readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').trim().split(' ').map(Number)

it("two workers serve a video from Ceph, and again with seeks once they are restarted and Ceph's gateway is gone", async (t) => {
  const folder = tempDir()
  await longVideo(folder, 'movie')
  const video = fs.readFileSync(path.join(folder, 'movie'))
  const { endpoint, put, stopGateway } = await startCeph(t)
  await put('media')
  await put('media/movie', video)
  const env = {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_ENDPOINT_URL: endpoint,
  }
  const flags = ['--workers', '2', '--cache-dir', tempDir(), '--stale-if-error', '1h']
  const start = () => startCommand(t, ['s3://media', ...flags], { env })
  async function frameAt(input, seconds) {
    const frame = ['-ss', seconds, '-i', input, '-frames:v', '1', '-an', '-f', 'md5', '-']
    const { code, stdout, stderr } = await run('ffmpeg', ['-v', 'error', ...frame])
    assert.equal(code, 0, stderr)
    return stdout
  }

  const before = await start()
  for (const _ of [1, 2]) assertWhole(await ask(before.port, '/movie'), video)
  await stopGateway()
  before.child.kill('SIGTERM')
  await before.exit

  const { port, url } = await start()
  for (const share of [0.9, 0.1, 0.5, 0.3]) {
    const first = Math.floor(video.length * share)
    const response = await ask(port, '/movie', { range: `bytes=${first}-${first + 99_999}` })
    assertSpans(response, video, [first, first + 99_999])
    assert.match(`${response.type} ${response.headers['cache-status']}`, /^video\/.*stale-if-error/)
  }
  for (const seconds of ['50', '10']) {
    assert.equal(await frameAt(`${url}/movie`, seconds), await frameAt(path.join(folder, 'movie'), seconds))
  }
  assertWhole(await ask(port, '/movie'), video)
  assert.equal((await ask(port, '/other')).status, 502)
})

it('a full disk fails no request, and is used again once it has room', async (t) => {
  const disk = tempDir()
  const mounted = await run('mount', ['-t', 'tmpfs', '-o', 'size=3m', 'tmpfs', disk])
  if (mounted.code !== 0) return t.skip(`cannot mount a small file system: ${mounted.stderr.trim()}`)
  t.after(() => run('umount', ['-l', disk]))
  const bytes = noise(2 * MiB)
  fs.writeFileSync(path.join(disk, 'ballast'), bytes)
  const origin = await startOrigin(t, (q, r) => answer(q, r, bytes, { 'cache-control': 'max-age=600' }))
  const server = await startCommand(t, [origin.url, '--cache-dir', disk, '--cache-size', '100KiB'])
  for (const target of ['/a', '/a', '/b', '/a']) assertWhole(await ask(server.port, target), bytes)
  await until(() => /the cache on disk failed/.test(server.stderr))

  fs.rmSync(path.join(disk, 'ballast'))
  await until(async () => {
    const response = await ask(server.port, '/a')
    assertWhole(response, bytes)
    return /; hit/.test(response.headers['cache-status'])
  })
})

it('gateways with and without @node-rs/crc32 read what the other has cached', linuxOnly, async (t) => {
  const bytes = noise(MiB + 1)
  const origin = await startOrigin(t, (q, r) => answer(q, r, bytes, { 'cache-control': 'max-age=600' }))
  const commands = [COMMAND, installWithoutPeers(tempDir())]
  for (const [writing, reading] of [commands, commands.toReversed()]) {
    const args = [origin.url, '--cache-dir', tempDir()]
    const writer = await launchServer(t, process.execPath, [writing, ...args])
    assertWhole(await ask(writer.port, '/a'), bytes)
    writer.child.kill('SIGTERM')
    await writer.exit

    origin.requests.length = 0
    const reader = await launchServer(t, process.execPath, [reading, ...args])
    assertWhole(await ask(reader.port, '/a'), bytes)
    const usesPeer = /crc32.*\.node/.test(fs.readFileSync(`/proc/${reader.child.pid}/maps`, 'utf8'))
    assert.deepEqual([origin.requests.length, usesPeer], [0, reading === COMMAND])
  }
})

it('a connection on its way to a worker that is killed goes to another, or is closed', linuxOnly, async (t) => {
  const server = await startCommand(t, [tempDir({ a: TEN }), '--workers', '2'])
  async function askWhileKilling(workers) {
    for (const pid of workers) process.kill(pid, 'SIGSTOP')
    const answers = [1, 2, 3, 4].map(() =>
      ask(server.port, '/a').then(
        ({ text }) => text,
        ({ code }) => code,
      ),
    )
    // The workers hang for a while, in which the primary hands them connections. It does not tell when it has.
    await sleep(500)
    for (const pid of workers) process.kill(pid, 'SIGKILL')
    // Only a failing test waits for this timer, which keeps it from hanging.
    return Promise.race([Promise.all(answers), sleep(10_000, 'unanswered', { ref: false })])
  }
  assert.deepEqual(await askWhileKilling(workersOf(server).slice(0, 1)), [TEN, TEN, TEN, TEN])
  await until(() => workersOf(server).length === 2)
  assert.notEqual(await askWhileKilling(workersOf(server)), 'unanswered')
  await until(() =>
    ask(server.port, '/a').then(
      ({ text }) => text === TEN,
      () => false,
    ),
  )
})
