import assert from 'node:assert/strict'
import { once } from 'node:events'
import { it } from 'node:test'
import { MiB, tempDir } from '../support/app.ts'
import { rawRequest } from '../support/client.ts'
import { jsonLines, startCommand, until } from '../support/processes.ts'

it('logs each pipelined request, also where its connection ends before its turn', async (t) => {
  const running = await startCommand(t, [tempDir({ large: Buffer.alloc(32 * MiB) }), '--log'])
  const paths = ['/large?1', '/large?2', '/large?3']
  const socket = rawRequest(running.port, ...paths)
  await once(socket, 'readable')
  socket.destroy()
  await until(() => jsonLines(running.stdout).length >= paths.length)
  const lines = jsonLines(running.stdout).map(({ url, complete }) => [url, complete])
  assert.deepEqual(
    lines.sort(),
    paths.map((path) => [path, false]),
  )
})
