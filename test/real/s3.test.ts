import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import { after, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { PutBucketVersioningCommand, PutObjectCommand, S3Client } from '@aws-sdk/client-s3'
import { Agent } from 'undici'
import { cachedStore, s3Store } from '../../src/index.ts'
import { MiB, noise, route, serve, TEN } from '../support/app.ts'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { runCommand, startCommand } from '../support/processes.ts'
import { gather, OBJECTS, storeContract } from '../support/store-contract.ts'
import { credentials, startCeph } from './ceph.ts'

const { endpoint, port, put } = await startCeph({ after })
await put('media')
for (const [key, bytes] of Object.entries(OBJECTS)) await put(`media/my site/${key}`, bytes)
await put('media/my site/sub/')
await put('media/my site-private', 'beside the prefix')
await put('media/open', TEN, { 'x-amz-acl': 'public-read' })

const bucket = (options) => s3Store({ bucket: 'media', endpoint, region: 'us-east-1', credentials, ...options })

storeContract('s3Store on Ceph', () => bucket({ prefix: 'my site' }))
storeContract('cachedStore(s3Store) on Ceph', () =>
  cachedStore(bucket({ prefix: 'my site/', credentials: async () => credentials })),
)

it('signs any legal key', async (t) => {
  const { ask } = await serve(t, { store: bucket({ prefix: 'keys' }) })
  for (const key of [
    'a//b',
    ' lead and trail ',
    '"<>\\^`{|}[]',
    'a%2Fb',
    '...',
    '.hidden',
    'tab\t',
    'k'.repeat(1019),
  ]) {
    await put(`media/keys/${key}`, key)
    assertWhole(await ask(`/${key.split('/').map(encodeURIComponent).join('/')}`), key)
  }
})

it('signs virtual-hosted requests', async (t) => {
  const lookup = (_host, { all }, done) =>
    all ? done(null, [{ address: '127.0.0.1', family: 4 }]) : done(null, '127.0.0.1', 4)
  const dispatcher = new Agent({ connect: { lookup } })
  t.after(() => dispatcher.destroy())
  const { ask } = await serve(t, {
    store: bucket({ endpoint: `http://s3.test:${port}`, forcePathStyle: false, dispatcher }),
  })
  assertWhole(await ask('/my%20site/ten.txt'), TEN)
})

it('carries stored metadata over', async (t) => {
  const stored = {
    'Content-Type': 'application/json',
    'Content-Encoding': 'gzip',
    'Cache-Control': 'max-age=5',
    'Content-Disposition': 'attachment; filename=a.json',
  }
  await put('media/described', gzipSync('{}'), stored)
  const { ask } = await serve(t, { store: bucket() })
  const { headers } = await ask('/described', { 'accept-encoding': 'gzip' })
  for (const [name, value] of Object.entries(stored)) assert.equal(headers[name.toLowerCase()], value)
  assertWhole(await ask('/described'), '{}')
})

it('reads a public object unsigned, and can take the 403 for the others as missing', async (t) => {
  for (const [forbiddenAsMissing, status] of [
    [false, 502],
    [true, 404],
  ]) {
    const { ask } = await serve(t, { store: bucket({ credentials: false, forbiddenAsMissing }) })
    assertWhole(await ask('/open'), TEN)
    assert.equal((await ask('/my%20site-private')).status, status)
  }
})

it('names a wrong secret in the log', async (t) => {
  const { ask, logs } = await serve(t, {
    store: bucket({ credentials: { ...credentials, secretAccessKey: 'wrong' }, forbiddenAsMissing: true }),
  })
  assert.equal((await ask('/open')).status, 502)
  assert.match(JSON.stringify(logs), /403 SignatureDoesNotMatch/)
})

it('refuses to read on once the object is replaced', async (t) => {
  const store = bucket()
  t.after(() => store.close())
  await put('media/changing', noise(MiB))
  const content = await store.open('changing', { hint: { offset: 0, length: 10 } })
  await put('media/changing', noise(MiB, 1))
  await assert.rejects(content.read(500_000, 10, { signal: new AbortController().signal }), {
    code: 'FST_CONTENT_ORIGIN_CHANGED',
  })
  content.close()
})

it('lists more keys than one answer holds', async (t) => {
  const names = Array.from({ length: 1050 }, (_, index) => `${index} +&`)
  for (let at = 0; at < names.length; at += 25)
    await Promise.all(names.slice(at, at + 25).map((name) => put(`media/many/${name}`)))
  const store = bucket()
  t.after(() => store.close())
  assert.deepEqual(
    (await gather(await store.browse('many/'))).map(({ name }) => name),
    names.sort(),
  )
})

it("lets a download move between two gateways, neither of which passes on the bucket's listing", async (t) => {
  const env = {
    AWS_ACCESS_KEY_ID: credentials.accessKeyId,
    AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
    AWS_ENDPOINT_URL: endpoint,
  }
  const [one, two] = await Promise.all(
    ['s3://media/my site', 's3://media'].map((source) => startCommand(t, [source], { env })),
  )
  const { etag } = (await ask(one.port, '/large', { range: 'bytes=0-99' })).headers
  const rest = await ask(two.port, '/my%20site/large', { range: 'bytes=100-', 'if-range': etag })
  assertSpans(rest, OBJECTS.large, [100, OBJECTS.large.length - 1])
  for (const target of ['/', '/?list-type=2', '/-private', '/sub/']) {
    for (const gateway of [one, two]) assert.equal((await ask(gateway.port, target)).status, 404)
  }
})

it('gives 502 for a missing bucket, and names the cause in the log', async (t) => {
  const { ask, logs } = await serve(t, { store: bucket({ bucket: 'mistyped' }) })
  assert.equal((await ask('/open')).status, 502)
  assert.match(JSON.stringify(logs), /404 NoSuchBucket/)
})

it('corrects for a clock that is an hour behind', async (t) => {
  const store = bucket()
  t.after(() => store.close())
  const { now } = Date
  t.mock.method(Date, 'now', () => now() - 3_600_000)
  assert.equal((await store.open('my site-private')).size, 17)
})

it('takes the marker of a folder for that folder', async (t) => {
  await put('media/marked', '', { 'Content-Type': 'application/x-directory' })
  await put('media/marked/index.html', TEN)
  assert.equal((await (await serve(t, { store: bucket() })).ask('/marked')).status, 301)
})

it("takes its settings from an SDK's client, and serves versions and objects under a customer's key", async (t) => {
  const client = new S3Client({
    endpoint,
    region: 'us-east-1',
    credentials,
    requestChecksumCalculation: 'WHEN_REQUIRED',
  })
  const Bucket = 'versions'
  await put(Bucket)
  await client.send(new PutBucketVersioningCommand({ Bucket, VersioningConfiguration: { Status: 'Enabled' } }))
  const write = (Key, Body, more) => client.send(new PutObjectCommand({ Bucket, Key, Body, ...more }))
  const [{ VersionId }] = [await write('a', TEN), await write('a', 'latest')]
  const key = noise(32)
  await write('secret', TEN, { SSECustomerAlgorithm: 'AES256', SSECustomerKey: key.toString('base64') })
  const headers = {
    'x-amz-server-side-encryption-customer-algorithm': 'AES256',
    'x-amz-server-side-encryption-customer-key': key.toString('base64'),
    'x-amz-server-side-encryption-customer-key-md5': createHash('md5').update(key).digest('base64'),
  }
  const versions = cachedStore(s3Store({ client, bucket: Bucket }), { ttl: 60_000 })
  t.after(() => versions.close())
  const app = await route(t, ({ query }, reply) =>
    reply.sendContent((context) => versions.open('a', { ...context, versionId: query.version })),
  )
  assertWhole(await app.ask('/'), 'latest')
  assertSpans(await app.ask(`/?version=${encodeURIComponent(VersionId)}`, { range: 'bytes=2-4' }), TEN, [2, 4])
  assertWhole(await app.ask('/'), 'latest')
  assert.equal((await app.ask('/?version=no%2Fsuch%2Bversion')).status, 404)
  const encrypted = await serve(t, { store: s3Store({ client, bucket: Bucket, headers }) })
  assertSpans(await encrypted.ask('/secret', { range: 'bytes=2-4' }), TEN, [2, 4])
})

it('packs a prefix into a ZIP, serves a site from inside that object, and checks the bucket and the keys', async (t) => {
  const env = { AWS_ACCESS_KEY_ID: credentials.accessKeyId, AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey }
  const flags = ['--s3-endpoint', endpoint]
  await put('media/built/_redirects', '/old /large 200')
  await put('media/built/large', OBJECTS.large)
  const packing = await startCommand(t, ['s3://media', '--zip-folders', ...flags], { env })
  await put('media/built.zip', (await ask(packing.port, '/built/?download=zip')).body)
  const site = await startCommand(t, ['s3://media/built.zip', '--site', ...flags], { env })
  assertWhole(await ask(site.port, '/old'), OBJECTS.large)

  const check = (source, more) => runCommand([source, '--check', ...flags], { env: { ...env, ...more } })
  assert.equal((await check('s3://media')).code, 0)
  assert.match((await check('s3://absent')).stderr, /NoSuchBucket \(request id /)
  assert.match((await check('s3://media', { AWS_SECRET_ACCESS_KEY: 'wrong' })).stderr, /SignatureDoesNotMatch/)
})
