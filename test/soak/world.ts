// The servers and files of the soak test: two origins, and two gateways with every feature of a whole host turned on.
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { crc32 } from 'node:zlib'
import { hashSync } from 'bcryptjs'
import { KiB, MiB, noise, tempDir } from '../support/app.ts'
import { answer } from '../support/origin.ts'
import { freePort, startCommand } from '../support/processes.ts'
import { certify } from '../support/tls.ts'

export const TOKEN = 'soak'
export const SECRET_TEXT = 'only for staff'
export const LOGIN = `Basic ${btoa('ann:tulip')}`

const sized = (name, count, sizeOf) => Array.from({ length: count }, (_, index) => [`${name}/${index}`, sizeOf(index)])
/** The objects of the origins by key, with their sizes. Together they are larger than a gateway's cache. */
export const SIZES = new Map([
  ...sized('small', 200, (index) => 100 + index * 250),
  ...sized('medium', 30, (index) => 300 * KiB + index * 60 * KiB),
  ...sized('large', 6, () => 16 * MiB),
])
const NOISE = noise(17 * MiB)

/** The bytes of one version of an object. Any two differ almost everywhere, so a mix of two cannot pass for either. */
export function bytesOf(key, version) {
  const start = crc32(`${key} ${version}`) % MiB
  return NOISE.subarray(start, start + SIZES.get(key))
}

/** Starts an origin that serves the current `versions`. It can be stopped and started again on the same port. */
export async function startOrigin(t, versions) {
  const origin = {}
  const server = http.createServer((request, response) => {
    const key = request.url.slice(1)
    if (!SIZES.has(key)) return response.writeHead(404).end()
    const version = versions.get(key) ?? 0
    const headers = { etag: `"${version}"`, 'content-type': 'application/x-soak' }
    return answer(request, response, bytesOf(key, version), headers)
  })
  const port = await freePort()
  origin.url = `http://127.0.0.1:${port}/`
  origin.start = () => once(server.listen(port, '127.0.0.1'), 'listening')
  origin.stop = () => server.close().closeAllConnections()
  t.after(origin.stop)
  await origin.start()
  return origin
}

/** Writes a release with its own script, and switches to it as the deploy of the docs does. */
export function deploy(dir, release) {
  const folder = `${dir}/releases/${release}`
  fs.mkdirSync(`${folder}/staff`, { recursive: true })
  fs.writeFileSync(`${folder}/index.html`, `${release}`)
  fs.writeFileSync(`${folder}/chunk-${release}.js`, `chunk ${release}`)
  fs.writeFileSync(`${folder}/staff/plan.txt`, SECRET_TEXT)
  fs.symlinkSync('staff/plan.txt', `${folder}/link.txt`)
  for (const [link, target] of [
    ['previous', Math.max(release - 1, 0)],
    ['current', release],
  ]) {
    fs.symlinkSync(`releases/${target}`, `${dir}/next`)
    fs.renameSync(`${dir}/next`, `${dir}/${link}`)
  }
}

/** Writes new certificates and a new hash of the same password, for the next reload to find. */
export function renewSecrets(dir) {
  for (const host of ['a.test', 'b.test']) {
    fs.mkdirSync(`${dir}/${host}`, { recursive: true })
    certify(`${dir}/${host}`, host)
  }
  fs.writeFileSync(`${dir}/htpasswd`, `ann:${hashSync('tulip', 5)}\n`)
}

export async function startGateway(t, dir, [first, second]) {
  const [httpPort, adminPort] = [await freePort(), await freePort()]
  const certificateOf = (host) => ({ 'tls-cert': `${dir}/${host}/cert.pem`, 'tls-key': `${dir}/${host}/key.pem` })
  const passwordFile = { 'password-file': `${dir}/htpasswd` }
  const settings = {
    workers: 2,
    'http-port': httpPort,
    'acme-webroot': dir,
    'metrics-port': adminPort,
    'purge-token': TOKEN,
    'cache-size': '32MiB',
    'cache-dir': tempDir(),
    'cache-dir-size': '128MiB',
    'cache-ttl': '1h',
    sites: [
      {
        hosts: 'a.test',
        ...certificateOf('a.test'),
        source: [`${dir}/current`, `${dir}/previous`],
        site: true,
        'zip-folders': true,
      },
      { hosts: 'a.test', prefix: '/staff', source: `${dir}/current/staff`, ...passwordFile },
      { hosts: 'a.test', prefix: '/media', source: [first.url, second.url] },
      { hosts: 'b.test', ...certificateOf('b.test'), source: second.url, ...passwordFile },
    ],
  }
  const file = `${tempDir({ 'gateway.json': JSON.stringify(settings) })}/gateway.json`
  return Object.assign(await startCommand(t, ['--config', file]), { httpPort, adminPort })
}

export function workersOf({ child }) {
  return execFileSync('pgrep', ['-P', `${child.pid}`], { encoding: 'utf8' })
    .trim()
    .split('\n')
    .map(Number)
}

/** The resident memory of a process in MiB, and its open descriptors. */
export function usageOf(pid) {
  const residentKiB = /VmRSS:\s*(\d+)/.exec(fs.readFileSync(`/proc/${pid}/status`, 'utf8'))[1]
  return { mib: Math.round(residentKiB / 1024), descriptors: fs.readdirSync(`/proc/${pid}/fd`).length }
}
