import assert from 'node:assert/strict'
import { it } from 'node:test'
import { withCache } from '../../src/cli/serve/cache.ts'
import { readConfig } from '../../src/cli/serve/config.ts'
import { tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { startCommand, until } from '../support/processes.ts'

it('refuses flags for a cache that is turned off', () => {
  const config = readConfig(['http://127.0.0.1/', '--cache-size', '0', '--cache-dir', 'cache'])
  assert.throws(() => withCache({ open() {} }, config), /--cache-dir needs the cache/)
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
  await until(() => /"cache":"serve-content; fwd=uri-miss; stored".*"cache":"serve-content; hit/s.test(server.stdout))

  assert.deepEqual([(await monitor('/purge?key=a')).status, (await monitor('/purge', 'POST')).status], [405, 400])
  assert.equal((await monitor('/purge?key=/a%20b', 'POST')).status, 200)
  for (const _ of [1, 2, 3]) assert.notEqual(await get(), 'v1')
})
