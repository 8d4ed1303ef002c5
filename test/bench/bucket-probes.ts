// Measures writing to a bucket and auditing it, on a real S3 server.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { credentials, startCeph } from '../real/ceph.ts'
import { COMMAND, PROJECT, run } from '../support/processes.ts'
import { numbered } from './fixtures.ts'
import { compare } from './paired-probes.ts'
import { isInstalled } from './servers.ts'

/** Runs a program that must succeed, and gives the milliseconds that it took. */
async function timeProgram(program, args, env) {
  const startedAt = performance.now()
  const { code, stderr } = await run(program, args, { env, maxBuffer: 2 ** 30, timeout: 900_000 })
  assert.equal(code, 0, stderr)
  return performance.now() - startedAt
}

function makeFolder(folder, count) {
  for (let index = 0; index < count; index++) {
    const target = path.join(folder, numbered(index))
    fs.mkdirSync(path.dirname(target), { recursive: true })
    fs.writeFileSync(target, String(index).padEnd(2048, '.'))
  }
  return folder
}

export async function bucketCommands({ scratch, rounds = 3 }) {
  if (!isInstalled('radosgw') || !isInstalled('rclone')) return ['skipped the bucket: it needs radosgw and rclone']
  const cleanUps = []
  const { endpoint, put } = await startCeph({ after: (cleanUp) => cleanUps.unshift(cleanUp) })
  await put('bench')
  const env = {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_ENDPOINT_URL: endpoint,
  }
  const ours = (...args) => timeProgram(process.execPath, [COMMAND, ...args], env)
  const rcloneFlags = ['--s3-provider', 'Ceph', '--s3-endpoint', endpoint, '--s3-env-auth', '--config', '/dev/null']
  const small = makeFolder(path.join(scratch, 'to-bucket'), 2000)
  let copies = 0
  const added = await compare(
    rounds,
    () => ours('add', `s3://bench/${copies++}`, small),
    () => timeProgram('rclone', ['copy', small, `:s3:bench/${copies++}`, ...rcloneFlags], env),
  )
  for (const count of [1000, 10_000]) {
    await ours('add', `s3://bench/of-${count}`, makeFolder(path.join(scratch, `of-${count}`), count))
  }
  const audited = await compare(
    rounds,
    () => ours('audit', 's3://bench/of-10000'),
    () => ours('audit', 's3://bench/of-1000'),
  )
  for (const cleanUp of cleanUps) await cleanUp()
  return [
    `add of 2,000 files of 2 KiB to a bucket: ${added.ours} ms, ${added.ratio} times as long as rclone copy (${added.theirs} ms)`,
    `audit of 10,000 objects: ${audited.ours} ms, ${audited.ratio} times as long as of 1,000 (${audited.theirs} ms)`,
  ]
}

/** The bucket is a mock that counts and discards the parts, because the real server here keeps its objects in memory. */
export async function largePut() {
  let receivedBytes = 0
  const server = http.createServer(async (request, response) => {
    for await (const chunk of request) receivedBytes += request.method === 'PUT' ? chunk.length : 0
    response.setHeader('etag', '"part"')
    response.end(request.method === 'POST' ? '<Result><UploadId>1</UploadId></Result>' : '')
  })
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve))
  const options = { bucket: 'bench', endpoint: `http://127.0.0.1:${server.address().port}`, credentials }
  const script = `import { s3Store } from './dist/index.js'
    async function* body() { for (let i = 0; i < 5 * 16384; i++) yield Buffer.alloc(65536, i) }
    const store = s3Store(${JSON.stringify(options)})
    await store.put('large', body())
    await store.close()
    console.log(String(Math.round(process.resourceUsage().maxRSS / 1024)))`
  const { stdout, stderr } = await run(process.execPath, ['--input-type=module', '-e', script], { cwd: PROJECT })
  server.close()
  assert.equal(receivedBytes, 5 * 1024 ** 3, stderr)
  return [`a put of a 5 GiB stream of unknown length to a bucket: peak ${stdout.trim()} MiB`]
}
