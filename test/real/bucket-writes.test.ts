// Writes to a real S3 server, and mends the types of its objects.
import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import http from 'node:http'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { after, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { S3 } from '@aws-sdk/client-s3'
import { blobStore, cachedStore, s3Store, toStream } from '../../src/index.ts'
import { MiB, noise, PAGE, PNG, serve, TEN, tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { startOrigin } from '../support/origin.ts'
import { jsonLines, runCommand, startCommand } from '../support/processes.ts'
import { credentials, startCeph } from './ceph.ts'

const { endpoint, port } = await startCeph({ after })
const s3 = new S3({ endpoint, region: 'us-east-1', credentials, requestChecksumCalculation: 'WHEN_REQUIRED' })
const Bucket = 'media'
await s3.createBucket({ Bucket })

const env = {
  AWS_ACCESS_KEY_ID: credentials.accessKeyId,
  AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
  AWS_ENDPOINT_URL: endpoint,
}
const LARGE = Buffer.concat([PNG, noise(20 * MiB)])
const head = (Key) => s3.headObject({ Bucket, Key })
const streamOf = (bytes) => Readable.from(new Blob([bytes]).stream())

function bucket(t, options) {
  const store = s3Store({ bucket: Bucket, endpoint, credentials, ...options })
  t.after(() => store.close())
  return store
}

/** A proxy in front of Ceph. `intercept` runs before each request is passed on, and may answer it instead. */
function startProxy(t, intercept) {
  return startOrigin(t, async (request, response) => {
    await intercept(request, response)
    if (response.writableEnded) return request.resume()
    const { method, url: path, headers } = request
    const upstream = http.request({ host: '127.0.0.1', port, method, path, headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode, answer.headers))
    })
    request.pipe(upstream.on('error', () => response.destroy()))
  })
}

it('put and delete give what the blob store gives, and are served alike', async (t) => {
  const lastModified = new Date('2020-02-03T04:05:06Z')
  const puts = [
    ['a b+ü%/7', LARGE, { name: 'Grüße.jpg', accept: ['image/*'], cacheControl: 'max-age=5' }],
    ['empty.txt', '', {}],
    ['avatar.png', PAGE, {}],
    ['page.html', PAGE, {}],
    ['given', TEN, { type: 'text/x-digits' }],
    ['data.json', gzipSync('{}'), { encoding: 'gzip', accept: ({ type }) => type.startsWith('application/json') }],
  ]
  async function observe(store) {
    const { ask } = await serve(t, { store, download: true })
    const seen = []
    for (const [key, bytes, options] of puts) {
      const entry = await store.put(key, streamOf(bytes), { lastModified, ...options })
      const { headers, body } = await ask(`/${encodeURI(key)}`, { 'accept-encoding': 'gzip' })
      assert.ok(body.equals(Buffer.from(bytes)), key)
      const names = ['type', 'encoding', 'disposition', 'security-policy'].map((name) => `content-${name}`)
      const sent = [...names, 'cache-control', 'last-modified'].map((name) => headers[name])
      seen.push([entry, sent, await store.delete(key), await store.delete(key)])
    }
    return seen
  }
  const expected = await observe(blobStore(tempDir()))
  assert.deepEqual(await observe(bucket(t, { prefix: 'alike' })), expected)
  assert.deepEqual(await observe(bucket(t, { client: s3, endpoint: undefined, credentials: undefined })), expected)
})

it('a page that only its bytes revealed stays sandboxed in a cache on disk, across a restart', async (t) => {
  await bucket(t).put('revealed.png', PAGE, { cacheControl: 'max-age=600' })
  const dir = tempDir()
  for (const status of [/fwd=/, /hit/]) {
    const { ask, app } = await serve(t, { store: cachedStore(bucket(t), { dir }) })
    const { headers } = await ask('/revealed.png')
    assert.match(headers['cache-status'], status)
    assert.equal(headers['content-security-policy'], 'sandbox')
    await app.close()
  }
})

it('a refused, truncated or broken upload leaves the old object and no parts', async (t) => {
  const store = bucket(t)
  await store.put('kept', PNG)
  async function* breaking() {
    yield LARGE
    throw new Error('gone')
  }
  const failing = await startProxy(
    t,
    ({ url }, response) => url.includes('partNumber=2') && response.writeHead(403).end(),
  )
  const sha256 = createHash('sha256').update('other').digest('hex')
  for (const [put, error] of [
    [() => store.put('kept', streamOf(noise(9 * MiB)), { accept: ['image/*'] }), { statusCode: 415 }],
    [() => store.put('kept', streamOf(LARGE), { accept: () => false }), { statusCode: 415 }],
    [() => store.put('kept', streamOf(LARGE), { maxSize: 18 * MiB }), { statusCode: 413 }],
    [() => store.put('kept', Object.assign(streamOf(LARGE), { truncated: true })), { statusCode: 413 }],
    [() => store.put('kept', Object.assign(streamOf(TEN), { truncated: true })), { statusCode: 413 }],
    [() => store.put('kept', streamOf(LARGE), { sha256 }), { statusCode: 400 }],
    [() => store.put('kept', breaking()), { message: 'gone' }],
    [() => store.put('a/../kept', TEN), { code: 'FST_CONTENT_INVALID_KEY' }],
    [() => bucket(t, { endpoint: failing.url }).put('kept', streamOf(LARGE)), { statusCode: 502 }],
    [() => bucket(t, { bucket: 'missing' }).put('kept', TEN), { statusCode: 502 }],
  ]) {
    await assert.rejects(put, error)
    assert.deepEqual((await s3.listMultipartUploads({ Bucket })).Uploads ?? [], [], String(put))
    assert.deepEqual(await buffer(toStream(await store.open('kept'))), PNG)
  }
})

it("add and type work on a bucket, and contact nothing that the SDK's variables name", async (t) => {
  const trap = await startOrigin(t, (_request, response) => response.writeHead(500).end())
  const steering = {
    ...env,
    AWS_ENDPOINT_URL: trap.url,
    AWS_EC2_METADATA_DISABLED: 'false',
    AWS_EC2_METADATA_SERVICE_ENDPOINT: trap.url,
    AWS_DEFAULTS_MODE: 'auto',
  }
  const folder = tempDir({ 'index.html': PAGE, 'a/app.mjs': 'export {}', logo: LARGE })
  const added = await runCommand(['add', 's3://media/site', folder, '--s3-endpoint', endpoint], { env: steering })
  assert.deepEqual([added.code, added.stderr, trap.requests], [0, '', []])
  const { stdout } = await runCommand(['type', 's3://media/site/logo', 's3://media/site/a/app.mjs'], { env })
  assert.match(stdout, /logo\timage\/png\tstored.*\n.*app.mjs\ttext\/javascript/)
  assert.equal((await runCommand(['audit', 's3://media/site'], { env })).code, 0)
  assert.match((await runCommand(['audit', 's3://media/sight'], { env })).stderr, /no objects in the folder/)
})

it('audit --fix changes the type and nothing else, and a cache on disk sees that', async (t) => {
  const kept = {
    CacheControl: 'no-cache',
    ContentDisposition: 'inline; filename="a.png"',
    ContentLanguage: 'de',
    Metadata: { owner: 'ann' },
    ACL: 'public-read',
  }
  const objects = { 'old/a b+ü?.png': {}, 'old/tagged': { Tagging: 'keep=yes&and=a%20b' } }
  for (const [Key, more] of Object.entries(objects)) {
    await s3.putObject({ Bucket, Key, Body: PNG, ContentType: 'text/plain', ...kept, ...more })
  }
  await s3.putObject({ Bucket, Key: 'old/folder/', Body: '' })
  await s3.putObject({ Bucket, Key: 'old/page', Body: PAGE, ContentType: 'binary/octet-stream' })
  async function describeObject(Key) {
    const { $metadata, LastModified, ContentType, ...rest } = await head(Key)
    const { Grants } = await s3.getObjectAcl({ Bucket, Key })
    return [ContentType, rest, Grants, (await s3.getObjectTagging({ Bucket, Key })).TagSet]
  }
  const before = await Promise.all(Object.keys(objects).map(describeObject))
  const gateway = await startCommand(t, ['s3://media/old', '--cache-dir', tempDir()], { env })
  assert.equal((await ask(gateway.port, '/tagged')).type, 'text/plain')

  const { code, stderr } = await runCommand(['audit', 's3://media/old', '--fix'], { env })
  assert.deepEqual([code, stderr], [1, '3 objects checked, 3 with a wrong type, 2 fixed\n'])
  assert.deepEqual(
    await Promise.all(Object.keys(objects).map(describeObject)),
    before.map(([, ...rest]) => ['image/png', ...rest]),
  )
  assert.equal((await head('old/page')).ContentType, 'binary/octet-stream')
  const mended = await ask(gateway.port, '/tagged')
  assert.deepEqual([mended.type, mended.body], ['image/png', PNG])
})

it('audit --fix leaves an object that is replaced at the last moment', async (t) => {
  await s3.putObject({ Bucket, Key: 'race/plain', Body: PNG, ContentType: 'text/plain' })
  await s3.putObject({ Bucket, Key: 'race/tagged', Body: PNG, ContentType: 'text/plain', Tagging: 'a=b' })
  const proxy = await startProxy(t, async ({ method, url }) => {
    const Key = url.slice('/media/'.length).split('?')[0]
    if (method === 'PUT') await s3.putObject({ Bucket, Key, Body: TEN, ContentType: 'text/x-new' })
  })
  const { stdout } = await runCommand(['audit', 's3://media/race', '--fix', '--json', '--s3-endpoint', proxy.url], {
    env,
  })
  assert.deepEqual(
    jsonLines(stdout).map(({ reason }) => reason),
    Array(2).fill('it has changed since it was read'),
  )
  for (const key of ['race/plain', 'race/tagged']) assert.equal((await head(key)).ContentType, 'text/x-new')
})
