import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import os from 'node:os'
import path from 'node:path'
import { COMMAND, freePort, PROJECT, waitForPort } from '../support/processes.ts'
import { certify } from '../support/tls.ts'
import { zip } from '../support/zip.ts'

export const SERVER_CORE = '0'
export const CLIENT_CORE = '1'

const here = import.meta.dirname
export const isInstalled = (program) => spawnSync('sh', ['-c', `command -v ${program}`]).status === 0

const command = ({ project }, source, port, ...flags) => [
  process.execPath,
  path.join(project, 'dist/cli/main.js'),
  source,
  '--port',
  port,
  ...flags,
]
const withFlags =
  (...flags) =>
  (place, port) =>
    command(place, place.root, port, ...flags)
const peer = ({ project }, kind, source, port) => [
  process.execPath,
  path.join(project, 'test/bench/fastify-peer.mjs'),
  kind,
  source,
  port,
]

const folderIn = ({ scratch }) => fs.mkdtempSync(path.join(scratch, 'server-'))

function nginx({ root, scratch }, port, extra = '', outer = '') {
  const config = path.join(scratch, `nginx-${Number.parseInt(port, 10)}.conf`)
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((kind) => `${kind}_temp_path ${scratch};`)
  fs.writeFileSync(
    config,
    `daemon off; user ${os.userInfo().username}; master_process off; pid ${config}.pid; events { worker_connections 2048; }
     http { access_log off; sendfile on; keepalive_requests 100000000; ${temporary.join(' ')}
            default_type application/octet-stream; ${outer} server { listen 127.0.0.1:${port}; root ${root}; ${extra} } }`,
  )
  return ['nginx', '-e', 'stderr', '-c', config]
}

function nginxCache(place, port) {
  const outer = `proxy_cache_path ${folderIn(place)} levels=1:2 keys_zone=slices:16m inactive=1h use_temp_path=off;
    upstream origin { server ${new URL(place.origin).host}; keepalive 32; }`
  const location = `location / { slice 1m; proxy_cache slices; proxy_cache_key $uri$slice_range; proxy_pass http://origin;
    proxy_set_header Range $slice_range; proxy_http_version 1.1; proxy_set_header Connection ""; }`
  return nginx(place, port, location, outer)
}

function nginxTls(place, port, protocols = 'ssl') {
  const [, cert, , key] = certify(folderIn(place))
  return nginx(
    place,
    `${port} ${protocols}`,
    `ssl_certificate ${cert}; ssl_certificate_key ${key}; ssl_protocols TLSv1.3;`,
  )
}

function caddy(place, port) {
  const dir = folderIn(place)
  const [, cert, , key] = certify(dir)
  const global =
    'admin off\n auto_https off\n ocsp_stapling off\n log {\n output discard\n }\n servers {\n protocols h1 h2\n }'
  const site = `bind 127.0.0.1\n tls ${cert} ${key}\n root * ${place.root}\n file_server`
  fs.writeFileSync(path.join(dir, 'Caddyfile'), `{\n${global}\n}\nhttps://:${port} {\n${site}\n}\n`)
  return [
    'env',
    `XDG_DATA_HOME=${dir}`,
    `XDG_CONFIG_HOME=${dir}`,
    'sh',
    '-c',
    `exec caddy run --config ${dir}/Caddyfile 2>${dir}/log`,
  ]
}

function go({ root, scratch }, port) {
  const binary = path.join(scratch, 'file-server')
  if (!fs.existsSync(binary)) execFileSync('go', ['build', '-o', binary, path.join(here, 'file-server.go')])
  return [binary, root, port]
}

function blob(place, port) {
  const { root, scratch } = place
  const store = path.join(scratch, 'store')
  if (!fs.existsSync(store)) execFileSync(process.execPath, [COMMAND, 'add', store, path.join(root, '1k.bin')])
  return command(place, store, port)
}

function zipped(place, port) {
  const archive = path.join(folderIn(place), 'site.zip')
  fs.writeFileSync(archive, zip({ '1k.bin': fs.readFileSync(path.join(place.root, '1k.bin')) }, { method: 8 }))
  return command(place, archive, port)
}

export const SERVERS = {
  ours: { title: 'the command', command: (place, port) => command(place, place.root, port) },
  crc32: {
    title: 'the command, with @node-rs/crc32',
    addons: true,
    command: (place, port) => command(place, place.root, port),
  },
  plugin: { title: 'the plugin', command: (place, port) => peer(place, 'plugin', place.root, port) },
  hooked: {
    title: 'the plugin, with an onSend hook',
    // The hook is part of the app and not of the package, so another checkout is run by this one's script.
    command: (place, port) => [...peer({ project: PROJECT }, 'hooked', place.root, port), place.project],
  },
  static: { title: '@fastify/static', command: (place, port) => peer(place, 'static', place.root, port) },
  go: { title: 'Go', baseline: true, needs: 'go', command: go },
  nginx: { title: 'nginx', needs: 'nginx', command: nginx },
  blob: { title: 'the command', command: blob },
  tls: { title: 'the command', command: (place, port) => withFlags(...certify(folderIn(place)))(place, port) },
  caddy: { title: 'Caddy', needs: 'caddy', baseline: true, command: caddy },
  'nginx-tls': { title: 'nginx', needs: 'nginx', command: nginxTls },
  'nginx-http2': { title: 'nginx', needs: 'nginx', command: (place, port) => nginxTls(place, port, 'ssl http2') },
  zipping: { title: 'the command', command: withFlags('--zip-folders', '--list') },
  ruled: { title: 'the command', command: withFlags('--site-files') },
  precompressed: { title: 'the command, `--precompressed`', baseline: true, command: withFlags('--precompressed') },
  compress: { title: 'the command, `--compress`', command: withFlags('--compress') },
  'nginx-gzip': {
    title: 'nginx, `gzip on`',
    needs: 'nginx',
    command: (place, port) => nginx(place, port, 'gzip on; gzip_types *;'),
  },
  'static-compress': {
    title: '@fastify/compress',
    command: (place, port) => peer(place, 'compress', place.root, port),
  },
  zipped: { title: 'the command', command: zipped },
  listing: { command: (place, port) => command(place, place.root, port, '--list') },
  uncached: {
    title: 'the command, no cache',
    needs: 'nginx',
    command: (place, port) => command(place, place.origin, port, '--cache-size', '0'),
  },
  'one-connection': {
    title: 'the same, `--origin-parallel 1`',
    needs: 'nginx',
    baseline: true,
    command: (place, port) => command(place, place.origin, port, '--cache-size', '0', '--origin-parallel', '1'),
  },
  cached: {
    title: 'the command, cached',
    needs: 'nginx',
    command: (place, port) => command(place, place.origin, port),
  },
  disk: {
    title: 'the command, `--cache-dir`',
    needs: 'nginx',
    command: (place, port) => command(place, place.origin, port, '--cache-dir', folderIn(place)),
  },
  'nginx-cache': { title: "nginx's cache", needs: 'nginx', baseline: true, command: nginxCache },
  proxy: {
    title: '@fastify/http-proxy',
    needs: 'nginx',
    command: (place, port) => peer(place, 'proxy', place.origin, port),
  },
  origin: { command: (place, port) => nginx(place, port, 'expires 1h; default_type application/x-noise;') },
}

export async function start(name, place, core = SERVER_CORE) {
  const port = await freePort()
  const child = spawn('taskset', ['-c', core, ...SERVERS[name].command({ project: PROJECT, ...place }, String(port))], {
    stdio: ['ignore', 'ignore', 'inherit'],
    // A default install has no @node-rs/crc32, but the project has.
    env: { ...process.env, NODE_OPTIONS: SERVERS[name].addons ? '' : '--no-addons' },
  })
  const kill = () => child.kill('SIGKILL')
  process.on('exit', kill)
  await waitForPort(port)
  const memory = (field) =>
    Number(new RegExp(`${field}:\\s+(\\d+)`).exec(fs.readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024
  return {
    port,
    /** Of all its threads, in the kernel too. */
    cpuMicroseconds() {
      const [user, system] = fs.readFileSync(`/proc/${child.pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 13)
      return (Number(user) + Number(system)) * 10_000
    },
    peakMiB: () => memory('VmHWM'),
    residentMiB: () => memory('VmRSS'),
    async stop() {
      process.off('exit', kill)
      kill()
      await once(child, 'exit')
    },
  }
}
