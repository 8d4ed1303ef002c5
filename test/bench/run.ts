// npm run bench -- [workload or probe ...] [--rounds N] [--seconds N] [--servers a,b]
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { MiB } from './fixtures.ts'
import { check, run } from './load.ts'
import { PROBES } from './probes.ts'
import { CLIENT_CORE, isInstalled, SERVERS, start } from './servers.ts'
import { WORKLOADS } from './workloads.ts'

const WARM_UP_SECONDS = 6

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string', default: '3' },
    seconds: { type: 'string', default: '5' },
    servers: { type: 'string' },
  },
})
const known = [...WORKLOADS.map(({ id }) => id), ...Object.keys(PROBES)]
const unknown = positionals.find((id) => !known.includes(id))
if (unknown) fail(`there is no workload "${unknown}"; there are ${known.join(', ')}`)
if (!isInstalled('wrk') || !isInstalled('taskset') || os.availableParallelism() < 2) {
  fail('the benchmark needs Linux, two cores, wrk and taskset')
}
const wanted = (id) => positionals.length === 0 || positionals.includes(id)

const scratch = fs.mkdtempSync(path.join(os.tmpdir(), 'serve-content-bench-'))
const root = path.join(scratch, 'root')
process.on('exit', () => fs.rmSync(scratch, { recursive: true, force: true }))
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

console.log(
  `${os.cpus()[0].model}, ${os.availableParallelism()} cores, Linux ${os.release()}, Node.js ${process.version}`,
)
console.log(`Medians of ${values.rounds} rounds of ${values.seconds} s\n`)
console.log('| workload | server | rate | slowest to fastest round | ratio | p99 ms | peak MiB |')
console.log('| --- | --- | ---: | ---: | ---: | ---: | ---: |')
for (const workload of WORKLOADS.filter(({ id }) => wanted(id))) report(workload, await measure(workload))
console.log()
for (const [id, probe] of Object.entries(PROBES)) {
  if (wanted(id)) for (const line of await probe({ root, scratch })) console.log(`- ${line}`)
}

function fail(message) {
  console.error(message)
  process.exit(1)
}

function isAvailable(name) {
  const { needs, title } = SERVERS[name]
  if (!needs || isInstalled(needs)) return true
  console.error(`skipped ${title}: ${needs} is not installed`)
  return false
}

/** The servers take turns, each in a new process for every round. */
async function measure({ prepare, servers, connections = 32, unseen }) {
  const load = prepare(root)
  const names = servers.filter((name) => values.servers?.split(',').includes(name) ?? true).filter(isAvailable)
  // A file is remembered only once it is two seconds old.
  await sleep(2500)
  // On the client's core, which leaves the gateway one of its own.
  const origin =
    servers.includes('proxy') && names.length > 0 && (await start('origin', { root, scratch }, CLIENT_CORE))
  const results = new Map(names.map((name) => [name, []]))
  for (let round = 0; round < Number(values.rounds); round++) {
    for (const name of names) {
      const server = await start(name, { root, scratch, origin: origin && `http://127.0.0.1:${origin.port}` })
      const headers = await check(server.port, root, load)
      const drive = (seconds, inOrderFrom) =>
        run(server.port, load, headers, { connections, scratch, seconds, inOrderFrom })
      // Files are walked in order, so that each has been asked for once before the timing, or, for `unseen`, never.
      let seen = (await drive(WARM_UP_SECONDS, 0)).requests
      while (!unseen && seen < load.count) seen += (await drive(2, seen)).requests
      const result = await drive(values.seconds, unseen ? seen + connections : undefined)
      if (unseen && seen + result.requests > load.count) fail('too few files to time only first requests')
      results.get(name).push({ ...result, peak: server.peakMiB() })
      await server.stop()
    }
  }
  if (origin) await origin.stop()
  return results
}

function report({ title, byBytes }, results) {
  const sorted = (name, field) =>
    results
      .get(name)
      .map((round) => round[field])
      .sort((a, b) => a - b)
  const median = (figures) => figures[Math.floor(figures.length / 2)]
  const rates = (name) => (byBytes ? sorted(name, 'throughput').map((bytes) => bytes / MiB) : sorted(name, 'rate'))
  const whole = (figure) => Math.round(figure).toLocaleString('en')
  const baseline = [...results.keys()].find((name) => SERVERS[name].baseline)
  for (const [index, name] of [...results.keys()].entries()) {
    const cells = [
      index === 0 ? title : '',
      SERVERS[name].title,
      whole(median(rates(name))) + (byBytes ? ' MiB/s' : '/s'),
      `${whole(rates(name)[0])} to ${whole(rates(name).at(-1))}`,
      baseline ? `${(median(rates(name)) / median(rates(baseline))).toFixed(2)}x` : '',
      median(sorted(name, 'p99')).toFixed(1),
      whole(sorted(name, 'peak').at(-1)),
    ]
    console.log(`| ${cells.join(' | ')} |`)
  }
}
