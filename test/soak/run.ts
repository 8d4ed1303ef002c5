// npm run soak -- [--seconds N]
// Runs clients against two gateways on loopback while they are reloaded, purged, deployed to and robbed of workers and
// of an origin. It checks every response, prints its figures, and exits 1 if any response was wrong. It needs Linux.
import http2 from 'node:http2'
import https from 'node:https'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { KiB, tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { jsonLines, runCommand, until } from '../support/processes.ts'
import {
  bytesOf,
  deploy,
  LOGIN,
  renewSecrets,
  SECRET_TEXT,
  SIZES,
  startGateway,
  startOrigin,
  TOKEN,
  usageOf,
  workersOf,
} from './world.ts'

const CLIENTS = 16
const MAX_SECONDS = 3600
const OUTAGE_MS = 4000
const REQUEST_TIMEOUT_MS = 30_000
/** A request that begins this soon after a kill may still be sent over a connection to the dead worker. */
const KILL_SHADOW_MS = 1000

const { values } = parseArgs({ options: { seconds: { type: 'string', default: '300' } } })
const durationMs = Math.min(Number(values.seconds), MAX_SECONDS) * 1000
const cleanups = []
const t = { after: (cleanup) => cleanups.push(cleanup) }

const dir = tempDir()
/** The current version of each object, and the oldest version that may still be served, since its purge has ended. */
const [versions, purgedVersions] = [new Map(), new Map()]
let release = 0
deploy(dir, release)
renewSecrets(dir)
const origins = [await startOrigin(t, versions), await startOrigin(t, versions)]
const gateways = [await startGateway(t, dir, origins), await startGateway(t, dir, origins)]
const endsAt = Date.now() + durationMs

const counts = {}
const faults = []
const latencies = []
/** The times at which something happened that may cut a response. */
const events = { kill: [], outage: [] }
let receivedBytes = 0
let peakWorkerMiB = 0
const count = (name) => {
  counts[name] = (counts[name] ?? 0) + 1
}
const pick = (list) => list[Math.floor(Math.random() * list.length)]
const keysOf = (kind) => [...SIZES.keys()].filter((key) => key.startsWith(kind))
const KEYS = { small: keysOf('small'), medium: keysOf('medium'), large: keysOf('large') }

/** One client. It keeps a connection for each host, and speaks HTTP/2 or HTTP/1.1. */
function connect(gateway, usesHttp2) {
  const agent = new https.Agent({ keepAlive: true })
  const sessions = new Map()
  t.after(() => [agent, ...sessions.values()].map((connection) => connection.destroy()))
  function open(host, path, headers, onHead) {
    const tls = { servername: host, rejectUnauthorized: false }
    if (!usesHttp2) {
      const options = { ...tls, agent, host: '127.0.0.1', port: gateway.port, path, headers: { host, ...headers } }
      return https.get(options, (response) => onHead(response.statusCode, response.headers, response))
    }
    if (sessions.get(host)?.destroyed !== false || sessions.get(host).closed)
      sessions.set(
        host,
        http2.connect(`https://127.0.0.1:${gateway.port}`, tls).on('error', () => {}),
      )
    const stream = sessions.get(host).request({ ':authority': host, ':path': path, ...headers })
    return stream.on('response', (head) => onHead(head[':status'], head, stream))
  }
  return (host, path, headers = {}) =>
    new Promise((resolve, reject) => {
      const startedAt = performance.now()
      const request = open(host, path, headers, (status, head, stream) => {
        latencies.push(performance.now() - startedAt)
        const chunks = []
        stream.on('data', (chunk) => chunks.push(chunk)).on('error', reject)
        stream.on('end', () => {
          const body = Buffer.concat(chunks)
          receivedBytes += body.length
          if (body.length < Number(head['content-length'])) reject(new Error('the body was cut'))
          else resolve({ status, headers: head, body })
        })
      })
      const timer = setTimeout(() => request.destroy(new Error('timed out')), REQUEST_TIMEOUT_MS)
      request.on('error', reject).on('close', () => {
        clearTimeout(timer)
        setImmediate(() => reject(new Error('the connection closed')))
      })
    })
}

// Each visit makes a request, and returns what is wrong with the response, if anything.

async function visitObject(get, kind, isRange) {
  const key = pick(KEYS[kind])
  const isPrivate = Math.random() < 0.25
  const first = isRange ? Math.floor(Math.random() * (SIZES.get(key) - 256 * KiB)) : 0
  const end = isRange ? first + 256 * KiB : SIZES.get(key)
  const headers = { ...(isRange && { range: `bytes=${first}-${end - 1}` }), ...(isPrivate && { authorization: LOGIN }) }
  const oldestVersion = purgedVersions.get(key) ?? 0
  const responding = isPrivate ? get('b.test', `/${key}`, headers) : get('a.test', `/media/${key}`, headers)
  const response = await responding.catch((error) => {
    // A response has to be cut if the origin replaces the version that it has begun to send.
    throw Object.assign(error, { hasChanged: versions.get(key) > oldestVersion, needsFirstOrigin: !isPrivate })
  })
  if (response.status !== (isRange ? 206 : 200)) return `${key} got ${response.status}`
  const version = Number(/\d+/.exec(response.headers.etag))
  if (version < oldestVersion) return `${key} was served in a version that had been purged`
  if (isPrivate && !/private/.test(response.headers['cache-control'])) return `${key} was not marked private`
  return response.body.equals(bytesOf(key, version).subarray(first, end)) ? undefined : `${key} had wrong bytes`
}

async function visitRelease(get) {
  const page = await get('a.test', '/')
  if (page.status !== 200) return `the page got ${page.status}`
  const chunk = await get('a.test', `/chunk-${page.body}.js`)
  const isRetired = Number(page.body) < release - 1
  return isRetired || `${chunk.body}` === `chunk ${page.body}` ? undefined : `a script got ${chunk.status}`
}

async function visitAsStaff(get) {
  const { status, body } = await get('a.test', '/staff/plan.txt', { authorization: LOGIN })
  return `${body}` === SECRET_TEXT ? undefined : `the right password got ${status}`
}

async function visitAsStranger(get) {
  const path = pick(['/staff/plan.txt', '/%73taff/plan.txt', '//staff/plan.txt', '/link.txt', '/?download=zip'])
  const { body } = await get('a.test', path, { authorization: `Basic ${btoa(`ann:${Math.random()}`)}` })
  return body.includes(SECRET_TEXT) ? `${path} leaked` : undefined
}

async function visitMissing(get) {
  const { status } = await get('a.test', '/media/none')
  return status === 404 || status >= 502 ? undefined : `a missing key got ${status}`
}

async function visitPlainPort(_, { httpPort, port }) {
  const { headers } = await ask(httpPort, '/a', { host: 'b.test' })
  return headers.location === `https://b.test:${port}/a` ? undefined : 'the plain port did not redirect'
}

const VISITS = [
  [100, (get) => visitObject(get, 'small', false)],
  [10, (get) => visitObject(get, 'medium', false)],
  [30, (get) => visitObject(get, 'large', true)],
  [1, (get) => visitObject(get, 'large', false)],
  [20, visitRelease],
  [20, visitAsStaff],
  [10, visitAsStranger],
  [4, visitMissing],
  [5, visitPlainPort],
].flatMap(([weight, visit]) => Array(weight).fill(visit))

/** Returns the event that explains a broken connection, if one happened to this gateway while the request ran. */
function excuseOf({ hasChanged, needsFirstOrigin }, gateway, startedAt) {
  if (events.kill.some(({ at, victim }) => victim === gateway && at > startedAt - KILL_SHADOW_MS))
    return 'a killed worker'
  // A download that began from the cache during an outage still needs the origin if its blocks are evicted meanwhile.
  if (needsFirstOrigin && events.outage.some((at) => at + OUTAGE_MS >= startedAt)) return 'the origin being down'
  return hasChanged ? 'a change at the origin' : undefined
}

async function runClient(index) {
  const gateway = gateways[index % 2]
  const usesHttp2 = index % 4 < 2
  const get = connect(gateway, usesHttp2)
  while (Date.now() < endsAt) {
    const startedAt = Date.now()
    count(usesHttp2 ? 'visits over HTTP/2' : 'visits over HTTP/1.1')
    try {
      const fault = await pick(VISITS)(get, gateway)
      if (fault) faults.push(fault)
    } catch (error) {
      const excuse = error.message === 'timed out' ? undefined : excuseOf(error, gateway, startedAt)
      if (excuse) count(`visits cut by ${excuse}`)
      else faults.push(`a request failed: ${error.message}`)
    }
  }
}

/** Repeats `action` until the end, with a pause of about `intervalMs`, and counts it under `name`. */
async function repeat(name, intervalMs, action) {
  for (;;) {
    await sleep(Math.min(intervalMs * (0.5 + Math.random()), Math.max(endsAt - Date.now(), 0)))
    if (Date.now() >= endsAt) return
    await action()
    if (name) count(name)
  }
}

async function changeAndPurge() {
  const keys = Object.values(KEYS).map(pick)
  for (const key of keys) versions.set(key, (versions.get(key) ?? 0) + 1)
  const flags = gateways.flatMap(({ adminPort }) => ['--gateway', `http://127.0.0.1:${adminPort}`])
  const { code } = await runCommand(['purge', ...flags, ...keys], { env: { SERVE_CONTENT_PURGE_TOKEN: TOKEN } })
  if (code === 0) for (const key of keys) purgedVersions.set(key, versions.get(key))
  else count('purges that reported a miss')
}

/** Reloads both gateways, and waits until they have read the new files. */
async function reload() {
  const outcomesOf = ({ stderr }) => stderr.match(/"reloaded"|the reload failed/g)?.length ?? 0
  const before = gateways.map(outcomesOf)
  renewSecrets(dir)
  for (const { child } of gateways) child.kill('SIGHUP')
  await until(() => gateways.every((gateway, index) => outcomesOf(gateway) > before[index]))
}

function killWorker() {
  const victim = pick(gateways)
  events.kill.push({ at: Date.now(), victim })
  process.kill(pick(workersOf(victim)), 'SIGKILL')
}

async function interruptOrigin() {
  events.outage.push(Date.now())
  origins[0].stop()
  await sleep(OUTAGE_MS)
  await origins[0].start()
}

function sampleMemory() {
  try {
    peakWorkerMiB = Math.max(peakWorkerMiB, ...gateways.flatMap(workersOf).map((pid) => usageOf(pid).mib))
  } catch {
    // A worker was killed just now.
  }
}

const usageNow = () => gateways.map((gateway) => [gateway.child.pid, ...workersOf(gateway)].map(usageOf))
const usageBefore = usageNow()
await Promise.all([
  ...Array.from({ length: CLIENTS }, (_, index) => runClient(index)),
  repeat('purges', 2000, changeAndPurge),
  repeat('reloads', 5000, reload),
  repeat('deploys', 7000, () => deploy(dir, ++release)),
  repeat('killed workers', 20_000, killWorker),
  repeat('outages of the first origin', 25_000, interruptOrigin),
  repeat(undefined, 2000, sampleMemory),
])
await sleep(5000)

const describeUsage = (usage) =>
  usage
    .flat()
    .map(({ mib, descriptors }) => `${mib}/${descriptors}`)
    .join(' ')
const percentile = (share) => Math.round(latencies[Math.floor((latencies.length - 1) * share)])
const tally = (list) => list.reduce((totals, name) => totals.set(name, (totals.get(name) ?? 0) + 1), new Map())
const withoutNumbers = (text) => text.replace(/\d{4,}|(?<=\/)\d+/g, 'N')
const logged = gateways.flatMap(({ stderr }) => jsonLines(stderr)).filter(({ level }) => level >= 40)
faults.push(...logged.map(({ msg }) => msg).filter((message) => /reload failed/.test(message)))
latencies.sort((a, b) => a - b)
console.log(counts)
console.log(`received ${(receivedBytes / 1024 ** 3).toFixed(1)} GiB in ${durationMs / 1000} s`)
console.log(`ms to the headers: median ${percentile(0.5)}, p99 ${percentile(0.99)}, longest ${percentile(1)}`)
console.log(`MiB/descriptors of each primary and its workers at the start: ${describeUsage(usageBefore)}`)
console.log(`the same at the end: ${describeUsage(usageNow())}; the largest worker had ${peakWorkerMiB} MiB`)
console.log('logged:', tally(logged.map(({ msg, err }) => withoutNumbers(`${msg} ${err?.code ?? ''}`.trim()))))
console.log('faults:', tally(faults.map(withoutNumbers)))
for (const cleanup of cleanups) await cleanup()
process.exit(faults.length > 0 ? 1 : 0)
