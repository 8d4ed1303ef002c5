import assert from 'node:assert/strict'
import { it } from 'node:test'
import { tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { answer, s3Error, startOrigin } from '../support/origin.ts'
import { runCommand, startCommand, until } from '../support/processes.ts'

it('refuses flags for a cache that is turned off', async () => {
  const { stderr } = await runCommand(['http://127.0.0.1/', '--cache-size', '0', '--cache-dir', 'cache'])
  assert.match(stderr, /--cache-dir needs the cache/)
})

it('shares a folder between workers, purges in all of them, and reports what it did', async (t) => {
  const origin = await startOrigin(t, (q, r, count) =>
    q.url === '/a%20b' ? answer(q, r, `v${count}`, { 'cache-control': 'max-age=60' }) : r.writeHead(500).end(),
  )
  const flags = ['--workers', '2', '--cache-dir', tempDir(), '--metrics-port', '0', '--origin-retries', '0', '--log']
  const server = await startCommand(t, [origin.url, ...flags])
  const monitor = (target, method) => ask(Number(/(\d+)\/metrics/.exec(server.stdout)[1]), target, {}, method)
  const metric = async (name) =>
    Number(new RegExp(`^serve_content_${name} (.*)`, 'm').exec((await monitor('/metrics')).text)[1])
  const get = async () => (await ask(server.port, '/a%20b')).text

  await get()
  await until(async () => (await metric('cache_disk_bytes')) >= 8192)
  assert.deepEqual([await get(), await get(), await get()], ['v1', 'v1', 'v1'])
  await ask(server.port, '/broken')
  await until(async () => (await metric('cache_requests_total{result="hit"}')) === 3)
  const expected = {
    'cache_requests_total{result="miss"}': 1,
    'origin_requests_total{status="500"}': 1,
    origin_errors_total: 1,
    origin_received_bytes_total: 2,
    origin_duration_seconds_count: 2,
  }
  for (const [name, value] of Object.entries(expected)) assert.equal(await metric(name), value, name)
  assert.ok((await metric('cache_memory_bytes')) > 0)
  await until(() =>
    /"cache":"serve-content; fwd=uri-miss; fwd-status=206; stored".*"cache":"serve-content; hit/s.test(server.stdout),
  )

  assert.deepEqual([(await monitor('/purge?key=a')).status, (await monitor('/purge', 'POST')).status], [405, 400])
  assert.equal((await monitor('/purge?key=/a%20b', 'POST')).status, 200)
  for (const _ of [1, 2, 3]) assert.notEqual(await get(), 'v1')
})

it("counts a revalidation as one, with the origin's 304 in Cache-Status", async (t) => {
  const origin = await startOrigin(t, (q, r) => answer(q, r, 'x'))
  const server = await startCommand(t, [origin.url, '--metrics-port', '0'])
  await ask(server.port, '/a')
  assert.equal(
    (await ask(server.port, '/a')).headers['cache-status'],
    'serve-content; fwd=stale; fwd-status=304; stored',
  )
  const metrics = async () => (await ask(Number(/(\d+)\/metrics/.exec(server.stdout)[1]), '/metrics')).text
  await until(async () => /result="miss"\} 1\n.*result="revalidated"\} 1\n/.test(await metrics()))
})

it('purges by prefix and by the lines of a body, and says how many entries went', async (t) => {
  const origin = await startOrigin(t, (q, r) => answer(q, r, 'x', { 'cache-control': 'max-age=60' }))
  const server = await startCommand(t, [origin.url, '--metrics-port', '0'])
  const [, port] = await until(() => /(\d+)\/metrics/.exec(server.stdout))
  const purge = async (query, body) =>
    (await fetch(`http://127.0.0.1:${port}/purge${query}`, { method: 'POST', body })).text()
  for (const path of ['/a/1', '/a/2', '/b', '/%C3%A9']) await ask(server.port, path)
  assert.equal(await purge('?prefix=a/'), 'purged 2\n')
  const absent = Array.from({ length: 5000 }, (_, index) => `absent/${index}`)
  assert.equal(await purge('', [...absent, '/b', 'é'].join('\r\n')), 'purged 2\n')
})

it('takes the flags for origins, and counts refused credentials as errors', async (t) => {
  const origin = await startOrigin(t, (q, r) =>
    q.url === '/expired' ? s3Error(r, 400, 'ExpiredToken') : answer(q, r, q.url, { 'x-seen': q.headers['x-key'] }),
  )
  const flags = ['--origin-header', 'X-Key: a, b', '--pass-header', 'x-*', '--forward-query', '--folder-pages']
  const server = await startCommand(t, [origin.url, ...flags, '--metrics-port', '0'])
  const [, port] = await until(() => /(\d+)\/metrics/.exec(server.stdout))
  const { text, headers } = await ask(server.port, '/docs/?page=2')
  assert.deepEqual([text, headers['x-seen']], ['/docs/?page=2', 'a, b'])
  await ask(server.port, '/expired')
  assert.match((await ask(Number(port), '/metrics')).text, /^serve_content_origin_errors_total 1$/m)
})
