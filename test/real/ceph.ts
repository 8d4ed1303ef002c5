// A real S3 server on loopback: Ceph's monitor, one in-memory OSD and its gateway, from Debian's packages.
import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { text } from 'node:stream/consumers'
import aws4 from 'aws4'
import { tempDir } from '../support/app.ts'
import { freePort, launch, run, until } from '../support/processes.ts'

export const credentials = { accessKeyId: 'gateway', secretAccessKey: 'not/a+real=secret' }

const section = (name, settings) =>
  `[${name}]\n${Object.entries(settings)
    .map(([key, value]) => `${key} = ${value}\n`)
    .join('')}`

function configure(dir, monitorPort, port) {
  const data = (daemon) => fs.mkdtempSync(path.join(dir, daemon))
  const noAuth = Object.fromEntries(['cluster', 'service', 'client'].map((party) => [`auth_${party}_required`, 'none']))
  return [
    section('global', {
      fsid: randomUUID(),
      mon_host: `v2:127.0.0.1:${monitorPort}`,
      ms_bind_msgr1: false,
      ms_mon_client_mode: 'crc',
      ...noAuth,
      run_dir: dir,
      log_file: `${dir}/$name.log`,
      // One copy of everything, on the one disk there is.
      osd_pool_default_size: 1,
      osd_pool_default_pg_num: 1,
      osd_pool_default_pgp_num: 1,
      osd_crush_chooseleaf_type: 0,
    }),
    section('mon', { mon_data: data('mon'), mon_data_avail_crit: 0, mon_cluster_log_file: `${dir}/cluster.log` }),
    section('osd', {
      osd_data: data('osd'),
      osd_objectstore: 'memstore',
      public_addr: '127.0.0.1',
      cluster_addr: '127.0.0.1',
    }),
    section('client', {
      rgw_data: data('rgw'),
      rgw_frontends: `beast endpoint=127.0.0.1:${port}`,
      rgw_dns_name: 's3.test',
      rgw_crypt_require_ssl: false,
    }),
  ].join('')
}

/** Gives the endpoint, `put` for signed writes to it, and `stopGateway` for an outage. The server ends with `t`. */
export async function startCeph(t) {
  const dir = tempDir()
  const port = await freePort()
  const env = { CEPH_CONF: path.join(dir, 'ceph.conf') }
  fs.writeFileSync(env.CEPH_CONF, configure(dir, await freePort(), port))
  const step = async (program, ...args) => {
    const { code, stderr } = await run(program, args, { env })
    assert.equal(code, 0, `${program} (Debian: ceph-mon, ceph-osd, radosgw): ${stderr}`)
  }
  const daemon = (program, ...args) => launch(t, program, ['--foreground', ...args], { env })

  await step('ceph-mon', '--id', 'only', '--mkfs')
  daemon('ceph-mon', '--id', 'only')
  await step('ceph', 'osd', 'create')
  await step('ceph-osd', '--id', '0', '--mkfs')
  daemon('ceph-osd', '--id', '0')
  const keys = ['--access-key', credentials.accessKeyId, '--secret', credentials.secretAccessKey]
  await step('radosgw-admin', 'user', 'create', '--uid', 'gateway', '--display-name', 'gateway', ...keys)
  const gateway = daemon('radosgw')
  const endpoint = `http://127.0.0.1:${port}`
  await until(
    () =>
      fetch(endpoint, { method: 'HEAD' }).then(
        ({ ok }) => ok,
        () => false,
      ),
    120_000,
  )

  async function put(target, content = '', extra = {}) {
    const encoded = `/${target.split('/').map(encodeURIComponent).join('/')}`
    const body = Buffer.from(content)
    const request = { service: 's3', host: `127.0.0.1:${port}`, method: 'PUT', path: encoded, body }
    const { headers } = aws4.sign(
      { ...request, headers: { 'Content-Type': 'binary/octet-stream', ...extra } },
      credentials,
    )
    const [response] = await once(
      http.request({ host: '127.0.0.1', port, method: 'PUT', path: encoded, headers }).end(body),
      'response',
    )
    assert.equal(response.statusCode, 200, await text(response))
  }
  async function stopGateway() {
    gateway.child.kill('SIGKILL')
    await gateway.exit
  }
  return { endpoint, port, put, stopGateway }
}
