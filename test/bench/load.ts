import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import https from 'node:https'
import path from 'node:path'
import { promisify } from 'node:util'
import { gunzipSync } from 'node:zlib'
import { readRange } from '../../src/index.ts'
import { zipStore } from '../../src/zip/index.ts'
import { ask, partsOf } from '../support/client.ts'
import { KiB, numbered, readSlice } from './fixtures.ts'
import { bodyOverHttp2, runH2load } from './h2load.ts'
import { CLIENT_CORE } from './servers.ts'

const RANGE = 64 * KiB
const rangeHeader = (spans) => `bytes=${spans.map(([offset, length]) => `${offset}-${offset + length - 1}`)}`

/** Checks that a server answers the workload rightly, and gives the headers that its requests carry. */
export async function check(port, root, load) {
  const target = load.path ?? load.folder + numbered(load.count - 1)
  for (const each of load.set ?? load.passedFirst ?? [])
    assert.ok((await ask(port, each)).body.equals(readSlice(root, each)))
  if (load.http2) {
    assert.ok((await bodyOverHttp2(port, target)).equals(readSlice(root, target)))
    return {}
  }
  if (load.tls) {
    const [response] = await once(
      https.get({ host: '127.0.0.1', port, path: target, rejectUnauthorized: false }),
      'response',
    )
    assert.ok(Buffer.concat(await response.toArray()).equals(readSlice(root, target)))
    return {}
  }
  if (load.gzip) {
    const headers = { 'Accept-Encoding': 'gzip' }
    assert.ok(gunzipSync((await ask(port, target, headers)).body).equals(readSlice(root, target)))
    return headers
  }
  if (load.zipOf) {
    const store = zipStore((await ask(port, target)).body)
    for (const each of load.zipOf) {
      const member = await store.open(path.basename(each))
      assert.ok((await readRange(member, 0, member.size)).equals(readSlice(root, each)))
    }
    return {}
  }
  const spans = load.parts ?? (load.randomRangesOf && [[load.randomRangesOf - RANGE - 12345, RANGE]])
  if (spans) {
    const response = await ask(port, target, { range: rangeHeader(spans) })
    assert.equal(response.status, 206)
    const bodies = load.parts ? partsOf(response).map(({ body }) => body) : [response.body]
    assert.ok(Buffer.concat(bodies).equals(Buffer.concat(spans.map((span) => readSlice(root, target, ...span)))))
    return load.parts ? { Range: rangeHeader(spans) } : {}
  }
  const { status, headers, body } = await ask(port, target)
  assert.ok(status === 200 && body.equals(readSlice(root, target)), `wrong answer for ${target}`)
  if (load.head) assert.equal((await ask(port, target, {}, 'HEAD')).headers['content-length'], String(body.length))
  if (!load.revalidate) return {}
  // Go sends no ETag.
  const condition = headers.etag ? { 'If-None-Match': headers.etag } : { 'If-Modified-Since': headers['last-modified'] }
  assert.equal((await ask(port, target, condition)).status, 304)
  return condition
}

function script(load, headers, inOrderFrom) {
  const lines = Object.entries(headers).map(([name, value]) => `wrk.headers["${name}"] = [[${value}]]`)
  if (load.folder) {
    lines.push(`request = function()
      turn = (turn or ${inOrderFrom ?? 0} - 1) + 1
      local index = ${inOrderFrom === undefined ? `math.random(0, ${load.count - 1})` : `turn % ${load.count}`}
      return wrk.format(nil, string.format("${load.folder}%d/%d.bin", math.floor(index / 100), index % 100))
    end`)
  }
  if (load.randomRangesOf) {
    lines.push(`request = function()
      local first = math.floor(math.random() * ${load.randomRangesOf - RANGE})
      wrk.headers["Range"] = string.format("bytes=%.0f-%.0f", first, first + ${RANGE - 1})
      return wrk.format(${load.set ? `nil, "/set/" .. math.random(0, ${load.set.length - 1}) .. ".bin"` : ''})
    end`)
  }
  lines.push(`done = function(summary, latency)
    local e = summary.errors
    print(string.format("RESULT %.0f %.0f %.0f %.0f %.0f", summary.requests, summary.bytes, summary.duration,
      latency:percentile(99), e.connect + e.read + e.write + e.status + e.timeout))
  end`)
  return lines.join('\n')
}

/** One timed run. wrk waits for a body after every HEAD, so those come from a small client of our own. */
export async function run(port, load, headers, { connections, seconds, scratch, inOrderFrom }) {
  if (load.http2) return runH2load(port, load.path, { connections, seconds, scratch })
  const lua = path.join(scratch, 'load.lua')
  fs.writeFileSync(lua, script(load, headers, inOrderFrom))
  const client = load.head
    ? [process.execPath, path.join(import.meta.dirname, 'head-client.mjs'), port, load.path, connections, seconds]
    : [
        'wrk',
        '-t1',
        `-c${connections}`,
        `-d${seconds}s`,
        '--timeout',
        '60s',
        '-s',
        lua,
        `${load.tls ? 'https' : 'http'}://127.0.0.1:${port}${load.path ?? '/'}`,
      ]
  const { stdout } = await promisify(execFile)('taskset', ['-c', CLIENT_CORE, ...client.map(String)])
  const [requests, bytes, microseconds, p99, errors] = /RESULT (.*)/.exec(stdout)[1].split(' ').map(Number)
  assert.equal(errors, 0, `the client saw errors:\n${stdout}`)
  return {
    requests,
    bytes,
    rate: (requests / microseconds) * 1e6,
    throughput: (bytes / microseconds) * 1e6,
    p99: p99 / 1000,
  }
}
