import assert from 'node:assert/strict'
import { describe, it } from 'node:test'
import { tempDir } from '../support/app.ts'
import { runCommand } from '../support/processes.ts'

// Every site here is refused before it makes a request.
const ORIGIN = 'http://127.0.0.1:1/'

function check(lines, ...flags) {
  const cwd = tempDir({ 'g.yaml': lines.join('\n'), 'a/file': 'a', 'a.zip': '' })
  return runCommand(['--check', '--config', 'g.yaml', ...flags], { cwd, env: { AWS_EC2_METADATA_DISABLED: 'true' } })
}

async function assertRefused(running, start, exitCode = 2) {
  const { code, stderr } = await running
  const expected = `serve-content: ${start}`
  assert.deepEqual([stderr.slice(0, expected.length), code], [expected, exitCode], stderr)
}

describe('an error from opening a site', () => {
  it("tells the store's headers from the plugin's", async () => {
    const source = `source: ${ORIGIN}`
    await assertRefused(
      check([source, 'header: "X-A: 1"', 'origin-header: "Connection: close"']),
      'g.yaml, line 3: origin-header: Option "headers"',
    )
    await assertRefused(
      check([source, 'header: "/[a X: 1"', 'origin-header: "X-A: 1"']),
      'g.yaml, line 2: header: Option "headers"',
    )
  })

  it("tells a bucket's prefix from the plugin's", async () => {
    const lines = ['source: s3://bucket/a/../b', 'prefix: /files', `s3-endpoint: ${ORIGIN}`]
    await assertRefused(check(lines), 'g.yaml, line 1: Option "prefix"')
    await assertRefused(check(['source: a', 'prefix: /a*']), 'g.yaml, line 2: prefix: Option "prefix"')
  })

  it('names a setting whose option has another name', async () => {
    await assertRefused(check(['source: a.zip', 'zip-encoding: none']), 'g.yaml, line 2: zip-encoding: ')
    const bucket = ['source: s3://bucket', `s3-endpoint: ${ORIGIN}`]
    await assertRefused(check([...bucket, 's3-region: a b']), 'g.yaml, line 3: s3-region: ')
    await assertRefused(check([`source: ${ORIGIN}`], '--pass-header', 'set-cookie'), '--pass-header: ')
  })

  it('names a line only once', async () => {
    const lines = [`source: ${ORIGIN}`, 'cache-size: 0', 'missing-ttl: 1s']
    await assertRefused(check(lines), 'g.yaml, line 3: missing-ttl needs the cache')
  })

  it('names the line of the source otherwise, whatever the message says', async () => {
    await assertRefused(check(['list: true', 'source: "gone, line 9"']), 'g.yaml, line 2: there is no folder', 1)
    const lines = ['source: ipfs://nonsense', `ipfs-gateway: ${ORIGIN}`]
    await assertRefused(check(lines), 'g.yaml, line 1: ipfs:// takes a CID or nothing')
  })
})
