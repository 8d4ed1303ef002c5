// Workers, signals and timeouts, which take real time.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import { describe, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { MiB, noise, TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole, rawRequest } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { isListening, jsonLines, startCommand, until } from '../support/processes.ts'

const LARGE = noise(32 * MiB)
const root = tempDir({ 'ten.txt': TEN, large: LARGE })

const monitorOf = ({ stdout }) => Number(/(\d+)\/metrics/.exec(stdout)[1])

async function metric(server, name) {
  const { text } = await ask(monitorOf(server), '/metrics')
  return Number(
    text
      .split('\n')
      .find((line) => line.startsWith(`serve_content_${name} `))
      ?.split(' ')[1],
  )
}

async function stalledDownload(port) {
  const socket = rawRequest(port, '/large')
  await once(socket, 'readable')
  return socket
}

async function bytesUntilClosed(socket) {
  let received = 0
  socket.on('data', (chunk) => {
    received += chunk.length
  })
  await new Promise((resolve) => socket.resume().on('close', resolve))
  return received
}

it('sums metrics over workers, and replaces a dead one without losing its counts', async (t) => {
  const server = await startCommand(t, [root, '--workers', '2', '--metrics-port', '0', '--log-level', 'debug'])
  const workers = () =>
    new Set(
      jsonLines(server.stderr)
        .filter(({ step }) => step)
        .map(({ pid }) => pid),
    )
  const served = () => metric(server, 'requests_total{method="GET",status="200"}')
  let count = 0
  const askUntilSeen = (wanted) =>
    until(async () => {
      assertWhole(await ask(server.port, '/ten.txt'), TEN)
      count++
      return workers().size === wanted
    })
  await askUntilSeen(2)
  await until(async () => (await served()) === count)
  process.kill([...workers()][0], 'SIGKILL')
  await until(() => /ended with SIGKILL/.test(server.stderr))
  await askUntilSeen(3)
  await until(async () => (await served()) === count)
  assert.deepEqual(
    [(await ask(monitorOf(server), '/healthz')).status, (await ask(server.port, '/healthz')).status],
    [200, 404],
  )
})

for (const workers of ['1', '2']) {
  describe(`SIGTERM with ${workers} worker(s)`, () => {
    it('takes no new connections, finishes a download, and exits 0', async (t) => {
      const server = await startCommand(t, [root, '--workers', workers, '--metrics-port', '0', '--grace', '1h'])
      const idle = rawRequest(server.port, '/ten.txt')
      await once(idle, 'data')
      const download = await stalledDownload(server.port)
      server.child.kill('SIGTERM')
      await until(async () => !(await isListening(server.port)))
      assert.equal(await isListening(monitorOf(server)), false)
      // The client stays stalled for a while after the shutdown has begun.
      await sleep(200)
      assert.ok((await bytesUntilClosed(download)) > LARGE.length)
      assert.deepEqual(await server.exit, [0, null])
    })

    it('cuts what is left after the grace period, and still exits 0', async (t) => {
      const server = await startCommand(t, [root, '--workers', workers, '--grace', '100ms'])
      const download = await stalledDownload(server.port)
      server.child.kill('SIGTERM')
      assert.deepEqual(await server.exit, [0, null])
      assert.ok((await bytesUntilClosed(download)) < LARGE.length)
    })
  })
}

it('drops a client that stalls in sending a request, even one that keeps trickling', async (t) => {
  const { port } = await startCommand(t, [root, '--request-timeout', '300ms', '--idle-timeout', '1h'])
  const socket = net.connect(port, '127.0.0.1').on('error', () => {})
  socket.write('GET / HTTP/1.1\r\nX: ')
  const trickle = setInterval(() => socket.write('a'), 50)
  t.after(() => clearInterval(trickle))
  assert.match(`${await once(socket, 'data')}`, /^HTTP\/1.1 408/)
})

it('drops a client that stalls in reading a body', async (t) => {
  const server = await startCommand(t, [root, '--idle-timeout', '300ms', '--metrics-port', '0'])
  const download = await stalledDownload(server.port)
  await until(async () => (await metric(server, 'incomplete_responses_total')) === 1)
  assert.ok((await bytesUntilClosed(download)) < LARGE.length)
})

it('keeps a client whose download outlasts the idle timeout, and its connection afterwards', async (t) => {
  const { port } = await startCommand(t, [root, '--idle-timeout', '1s'])
  const agent = new http.Agent({ keepAlive: true })
  t.after(() => agent.destroy())
  const get = (path) => http.get({ host: '127.0.0.1', port, path, agent })

  const [download] = await once(get('/large'), 'response')
  let received = 0
  for await (const chunk of download) {
    // The client is slow, so that the download takes longer than the idle timeout.
    if ((received % MiB) + chunk.length >= MiB) await sleep(100)
    received += chunk.length
  }
  assert.equal(received, LARGE.length)

  // The connection rests for longer than the idle timeout, which the server measures in real time.
  await sleep(2500)
  const again = get('/ten.txt')
  const [response] = await once(again, 'response')
  assert.deepEqual([response.statusCode, again.reusedSocket], [200, true])
})

it('does not take a slow origin for a stalled client', async (t) => {
  // The origin takes longer to answer than the idle timeout.
  const origin = await startOrigin(t, (q, r) => sleep(900).then(() => answer(q, r, TEN)))
  assertWhole(await ask((await startCommand(t, [origin.url, '--idle-timeout', '200ms'])).port, '/a'), TEN)
})

it('goes on serving when nobody reads its logs any more', async (t) => {
  const { child, port } = await startCommand(t, [root, '--log', '--log-level', 'debug'])
  child.stdout.destroy()
  child.stderr.destroy()
  for (const _ of [1, 2, 3]) assertWhole(await ask(port, '/ten.txt'), TEN)
})

for (const workers of ['1', '2']) {
  it(`logs an error while closing ${workers} worker(s), closes the rest and exits`, async (t) => {
    const plugin = `export default async (app) => {
      app.addHook('onClose', async () => console.log('closed all the same'))
      app.addHook('onClose', async () => { throw new Error('stuck') })
    }`
    const flags = ['--workers', workers, '--plugin', `${tempDir({ 'p.mjs': plugin })}/p.mjs`]
    const server = await startCommand(t, [root, ...flags])
    server.child.kill('SIGTERM')
    assert.equal((await server.exit)[0], 0)
    assert.equal(jsonLines(server.stderr)[0].err.message, 'stuck')
    assert.match(server.stdout, /closed all the same/)
  })
}
