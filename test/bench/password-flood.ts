// Measures how a flood of wrong passwords from one client delays the other clients of a gateway. Run it after a build:
//
//   node --import tsx test/bench/password-flood.ts
import http from 'node:http'
import path from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import bcrypt from 'bcryptjs'
import { TEN, tempDir } from '../support/app.ts'
import { startCommand } from '../support/processes.ts'

const FLOOD_CONNECTIONS = Number(process.argv[2] ?? 500)
const SAMPLES = 15
const CONFIG = `
trust-proxy: 127.0.0.1
sites:
  - { hosts: [public.test], source: www }
  - { hosts: [staff.test], source: www, password-file: passwords }
`

/** Resolves to the status of one request. The gateway takes `client` for the request's address. */
function statusOf({ port, agent }, host, client, auth) {
  return new Promise((resolve, reject) => {
    const headers = { host, 'x-forwarded-for': client }
    const onResponse = (response) => response.resume().on('end', () => resolve(response.statusCode))
    http.get({ host: '127.0.0.1', port, path: '/a.txt', agent, headers, auth }, onResponse).on('error', reject)
  })
}

/** Returns the median and the longest time of a request, which must get `expectedStatus`. */
async function latencyOf(expectedStatus, request) {
  const times = []
  for (let sample = 0; sample < SAMPLES; sample++) {
    await sleep(Math.random() * 200)
    const startedAt = performance.now()
    const status = await request()
    if (status !== expectedStatus) throw new Error(`expected ${expectedStatus}, but got ${status}`)
    times.push(performance.now() - startedAt)
  }
  times.sort((a, b) => a - b)
  return `${times[SAMPLES >> 1].toFixed(1)} (${times.at(-1).toFixed(1)})`
}

async function measure(cost) {
  const passwords = `ann:${bcrypt.hashSync('tulip', cost)}\ncheap:${bcrypt.hashSync('tulip', 4)}\n`
  const dir = tempDir({ 'www/a.txt': TEN, 'gateway.yaml': CONFIG, passwords })
  const cleanUps = []
  const { port } = await startCommand({ after: (cleanUp) => cleanUps.push(cleanUp) }, [
    '--config',
    path.join(dir, 'gateway.yaml'),
  ])
  const visitor = { port, agent: new http.Agent({ keepAlive: true }) }
  const flooder = { port, agent: new http.Agent({ keepAlive: true }) }
  const logIn = (client, auth) => statusOf(visitor, 'staff.test', client, auth)
  let newClients = 0
  const latencies = async () => ({
    'public site': await latencyOf(200, () => statusOf(visitor, 'public.test', '192.0.2.1')),
    'logged-in user': await latencyOf(200, () => logIn('192.0.2.1', 'ann:tulip')),
    'first login': await latencyOf(200, () => logIn(`198.51.100.${++newClients}`, 'ann:tulip')),
  })

  await logIn('192.0.2.1', 'ann:tulip')
  const refusals = {
    'known user': await latencyOf(401, () => logIn('192.0.2.1', 'ann:wrong')),
    'user of cost 4': await latencyOf(401, () => logIn('192.0.2.1', 'cheap:wrong')),
    'unknown user': await latencyOf(401, () => logIn('192.0.2.1', 'eve:wrong')),
  }
  const quiet = await latencies()
  let isFlooding = true
  let guesses = 0
  async function guessRepeatedly() {
    while (isFlooding) await statusOf(flooder, 'staff.test', '203.0.113.1', `ann:${guesses++}`)
  }
  const flood = Promise.allSettled(Array.from({ length: FLOOD_CONNECTIONS }, guessRepeatedly))
  await sleep(2000)
  const flooded = await latencies()
  isFlooding = false
  for (const cleanUp of cleanUps) await cleanUp()
  await flood

  console.log(`Cost ${cost}, ${guesses} guesses on ${FLOOD_CONNECTIONS} connections; median (longest) in milliseconds`)
  console.table({ quiet, flooded })
  console.table({ 'wrong password': refusals })
}

for (const cost of [10, 12]) await measure(cost)
