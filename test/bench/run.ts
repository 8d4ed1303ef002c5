// npm run bench -- [workload or probe ...] [--rounds N] [--seconds N] [--servers a,b] [--against CHECKOUT] [--chart SVG]
// With --baseline SERVER, ratios are to that server and not to the workload's usual one.
// With --against, each of our servers is compared with the same one from another built checkout.
import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { PROJECT } from '../support/processes.ts'
import { drawChart } from './chart.ts'
import { MiB } from './fixtures.ts'
import { check, run } from './load.ts'
import { median } from './median.ts'
import { PROBES } from './probes.ts'
import { CLIENT_CORE, isInstalled, SERVERS, start } from './servers.ts'
import { WORKLOADS } from './workloads.ts'

const WARM_UP_SECONDS = 6
/** A system may drop a server's files from its cache while the others are being warmed. */
const UNTIMED_ROUNDS = 3
const CHARTED = ['small', 'medium', '304', 'many', 'ranges', 'large']

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    rounds: { type: 'string' },
    seconds: { type: 'string' },
    servers: { type: 'string' },
    against: { type: 'string' },
    baseline: { type: 'string' },
    chart: { type: 'string' },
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
console.log()
console.log('| workload | server | rate | slowest to fastest round | ratio | CPU µs | p99 ms | peak MiB |')
console.log('| --- | --- | ---: | ---: | ---: | ---: | ---: | ---: |')
const charted = []
for (const workload of WORKLOADS.filter(({ id }) => wanted(id)).filter(isAvailable)) {
  const field = await measure(workload)
  const ratios = report(workload, field)
  const bars = field.map(({ name }, index) => ({ name, title: SERVERS[name].title, ratio: ratios[index] }))
  if (CHARTED.includes(workload.id) && !ratios.includes(undefined)) charted.push({ title: workload.title, bars })
}
if (values.chart) fs.writeFileSync(values.chart, drawChart(charted))
console.log()
const rounds = values.rounds && Number(values.rounds)
for (const [id, probe] of Object.entries(PROBES)) {
  if (wanted(id)) for (const line of await probe({ root, scratch, rounds })) console.log(`- ${line}`)
}

function fail(message) {
  console.error(message)
  process.exit(1)
}

/** For a server or a workload. */
function isAvailable({ needs, title }) {
  if (!needs || isInstalled(needs)) return true
  console.error(`skipped ${title}: ${needs} is not installed`)
  return false
}

/** Who takes turns: each server under the workload, or ours under it and under the one `beside` it. */
function entrants({ title, servers, prepare, connections = 32, beside }) {
  const load = prepare(root)
  const isBaseline = (name) => (values.baseline ? name === values.baseline : SERVERS[name].baseline)
  const all = servers
    .filter((name) => values.servers?.split(',').includes(name) ?? true)
    .filter((name) => isAvailable(SERVERS[name]))
    .map((name) => ({ name, title, load, connections, baseline: isBaseline(name) || Boolean(beside) }))
  if (values.against) {
    return all.flatMap((ours) => [
      { ...ours, project: path.resolve(values.against), baseline: true },
      { ...ours, baseline: false },
    ])
  }
  if (!beside) return all
  return all.flatMap((base) => [base, { ...base, ...beside, load: beside.prepare?.(root) ?? load, baseline: false }])
}

/** Starts and warms a server. `time` gives the result of one more round. */
async function enter({ name, load, connections, project = PROJECT }, origin, unseen) {
  const server = await start(name, { project, root, scratch, origin: origin && `http://127.0.0.1:${origin.port}` })
  const headers = await check(server.port, root, load)
  const drive = (seconds, inOrderFrom) =>
    run(server.port, load, headers, { connections, scratch, seconds, inOrderFrom })
  // Files are walked in order, so that each has been asked for once before the timing, or, for `unseen`, never.
  let seen = (await drive(WARM_UP_SECONDS, 0)).requests
  while (!unseen && seen < load.count) seen += (await drive(2, seen)).requests
  // First requests run other code than later ones, which is thus still cold.
  if (!unseen && load.count) await drive(WARM_UP_SECONDS)
  async function time(seconds) {
    const before = server.cpuMicroseconds()
    const result = await drive(seconds, unseen ? seen + connections : undefined)
    result.cpu = server.cpuMicroseconds() - before
    seen += connections + result.requests
    if (unseen && seen > load.count) fail('too few files to time only first requests')
    return result
  }
  return { server, time }
}

/** Rounds are short and many, so that a machine whose speed drifts treats all servers alike. */
async function measure(workload) {
  const { rounds = 15, seconds = 1 } = { ...workload, ...values }
  const field = entrants(workload)
  // A file is remembered only once it is two seconds old.
  await sleep(2500)
  // On the client's core, which leaves the gateway one of its own.
  const origin =
    workload.id.startsWith('gateway') && field.length > 0 && (await start('origin', { root, scratch }, CLIENT_CORE))
  for (const entrant of field) Object.assign(entrant, await enter(entrant, origin, workload.unseen), { rounds: [] })
  // A request that still went to the origin would now fail the run.
  if (field[0]?.load.set) await origin.stop()
  execFileSync('sync')
  for (let round = 0; round < UNTIMED_ROUNDS && !workload.unseen; round++) {
    for (const entrant of field) await entrant.time(1)
  }
  for (let round = 0; round < Number(rounds); round++) {
    // In turn forwards and backwards, so that a drift within a round favours nobody.
    for (const entrant of round % 2 ? field.toReversed() : field) entrant.rounds.push(await entrant.time(seconds))
  }
  for (const entrant of field) {
    entrant.peak = entrant.server.peakMiB()
    await entrant.server.stop()
  }
  if (origin && !field[0].load.set) await origin.stop()
  return field
}

/** Prints a row for each entrant, and gives their ratios. */
function report({ byBytes }, field) {
  const whole = (figure) => Math.round(figure).toLocaleString('en')
  const ratesOf = ({ rounds }) => rounds.map(({ throughput, rate }) => (byBytes ? throughput / MiB : rate))
  const sum = ({ rounds }, figure) => rounds.reduce((total, round) => total + round[figure], 0)
  return field.map((entrant, index) => {
    const baseline = field.find(({ baseline, name }) => baseline && (!values.against || name === entrant.name))
    // A download may outlast a round, so large ones are counted by their bytes.
    const work = byBytes ? sum(entrant, 'bytes') / MiB : sum(entrant, 'requests')
    const rates = ratesOf(entrant)
    const ratio = baseline && median(ratesOf(baseline).map((rate, round) => rates[round] / rate))
    const cells = [
      entrant.title === field[index - 1]?.title ? '' : entrant.title,
      SERVERS[entrant.name].title + (entrant.project ? ', other checkout' : ''),
      whole(median(rates)) + (byBytes ? ' MiB/s' : '/s'),
      `${whole(Math.min(...rates))} to ${whole(Math.max(...rates))}`,
      baseline ? `${ratio.toFixed(2)}x` : '',
      whole(sum(entrant, 'cpu') / work) + (byBytes ? '/MiB' : ''),
      median(entrant.rounds.map(({ p99 }) => p99)).toFixed(1),
      whole(entrant.peak),
    ]
    console.log(`| ${cells.join(' | ')} |`)
    return ratio
  })
}
