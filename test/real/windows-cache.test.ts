// Processes on Windows that share a cache folder. They run under Wine, as in windows.test.ts.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { after, before, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { MiB, noise, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { until } from '../support/processes.ts'
import { onWindows, startNode, startWine, stopWine, WINDOWS_COMMAND } from './wine.ts'

before(startWine)
after(stopWine)

it('processes on Windows fetch a cold object once, and leave no claim file', async (t) => {
  const film = noise(6 * MiB)
  const origin = await startOrigin(t, async (request, response) => {
    if (request.url !== '/film') return response.writeHead(404).end()
    // The origin is slow, so that the requests of all three processes overlap.
    await sleep(2000)
    return answer(request, response, film, { 'cache-control': 'max-age=600' })
  })
  const dir = tempDir()
  const args = [WINDOWS_COMMAND, origin.url, '--cache-dir', onWindows(dir), '--origin-parallel', '1']
  const ports = []
  for (const _ of [1, 2, 3]) ports.push((await startNode(t, args)).port)
  for (const port of ports) assert.equal((await ask(port, '/missing')).status, 404)
  for (const response of await Promise.all(ports.map((port) => ask(port, '/film')))) assertWhole(response, film)
  assert.equal(origin.requests.filter(({ url }) => url === '/film').length, 1)
  await until(() => !fs.readdirSync(dir, { recursive: true }).some((name) => name.endsWith('.claims')))
})
