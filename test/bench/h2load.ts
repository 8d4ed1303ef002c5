// Load over HTTP/2 with TLS, which wrk does not speak.
import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import http2 from 'node:http2'
import path from 'node:path'
import { promisify } from 'node:util'
import { CLIENT_CORE } from './servers.ts'

/** The requests in flight are spread over connections, with so many on each. */
const STREAMS = 8

export async function bodyOverHttp2(port, target) {
  const session = http2.connect(`https://127.0.0.1:${port}`, { rejectUnauthorized: false })
  const stream = session.request({ ':path': target })
  const [headers] = await once(stream, 'response')
  assert.equal(headers[':status'], 200)
  const body = Buffer.concat(await stream.toArray())
  session.close()
  return body
}

/** One timed run, with the same figures as one of wrk. */
export async function runH2load(port, target, { connections, seconds, scratch }) {
  const log = path.join(scratch, 'h2load.log')
  fs.rmSync(log, { force: true })
  const flags = [`-c${connections / STREAMS}`, `-m${STREAMS}`, `-D${seconds}`, `--log-file=${log}`]
  const args = ['-c', CLIENT_CORE, 'h2load', ...flags, `https://127.0.0.1:${port}${target}`]
  const { stdout } = await promisify(execFile)('taskset', args)
  assert.match(stdout, /Application protocol: h2\n.* 0 failed, 0 errored, 0 timeout/s)
  const requests = Number(/(\d+) succeeded/.exec(stdout)[1])
  const bytes = Number(/traffic: \S+ \((\d+)\)/.exec(stdout)[1])
  // The third column of the log has the microseconds that each request took.
  const lines = fs.readFileSync(log, 'utf8').trim().split('\n')
  const times = Float64Array.from(lines, (line) => Number(line.split('\t')[2])).sort()
  const p99 = times[Math.floor(times.length * 0.99)] / 1000
  return { requests, bytes, rate: requests / seconds, throughput: bytes / seconds, p99 }
}
