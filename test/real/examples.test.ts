import assert from 'node:assert/strict'
import fs from 'node:fs'
import path from 'node:path'
import { Readable } from 'node:stream'
import { it } from 'node:test'
import { MiB, noise, PAGE, SVG, TEN, tempDir } from '../support/app.ts'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { launchServer, PROJECT, run, startCommand } from '../support/processes.ts'

const EXAMPLES = path.join(PROJECT, 'examples')
const example = (t, name, args = [], env = {}) =>
  launchServer(t, process.execPath, [path.join(EXAMPLES, name), ...args], { env })

it('the sample site gets the types that its page says', async (t) => {
  const { port } = await startCommand(t, [path.join(EXAMPLES, 'site')])
  const claims = [...(await ask(port, '/')).text.matchAll(/<a href="(.*?)">.*?<td>(.*?)</gs)]
  assert.equal(claims.length, 5)
  for (const [, name, type] of claims) assert.equal((await ask(port, `/${name}`)).type, type)
})

it('database.js serves a range of a row', async (t) => {
  const { port } = await example(t, 'database.js')
  const response = await ask(port, '/attachments/1', { range: 'bytes=1-3' })
  assertSpans(response, fs.readFileSync(path.join(EXAMPLES, 'site/logo')), [1, 3])
  assert.deepEqual([response.type, (await ask(port, '/attachments/2')).status], ['image/png', 404])
})

it('authenticated-downloads.js needs its token', async (t) => {
  const { port } = await example(t, 'authenticated-downloads.js', [], { TOKEN: 'secret' })
  assert.equal((await ask(port, '/downloads/cars.csv', { authorization: 'Bearer guess' })).status, 401)
  const { headers } = await ask(port, '/downloads/cars.csv', { authorization: 'Bearer secret' })
  assert.equal(headers['content-disposition'], 'attachment; filename=cars.csv')
})

it('json-export.js streams every row', async (t) => {
  const { json } = await ask((await example(t, 'json-export.js')).port, '/export')
  assert.deepEqual([json.length, json.at(-1)], [100_000, { id: 99_999 }])
})

it('s3-gateway.js serves a prefix of a bucket', async (t) => {
  const { url } = await startOrigin(t, objectsUnder('/bucket/videos/', { a: TEN }))
  const { port } = await example(t, 's3-gateway.js', ['bucket', 'videos'], { AWS_ENDPOINT_URL: url })
  assertWhole(await ask(port, '/media/a'), TEN)
})

it('uploads.js goes by the bytes, and refuses too much with or without a length', async (t) => {
  const { port, url } = await example(t, 'uploads.js', [tempDir()])
  const put = async (body, headers) =>
    (await fetch(`${url}/files/a.png`, { method: 'PUT', body, headers, duplex: 'half' })).status
  assert.equal(await put(SVG, { 'content-type': 'image/png' }), 201)
  assert.equal(await put(PAGE, { 'content-type': 'image/png' }), 415)
  for (const body of [noise(11 * MiB), Readable.from(Array(11).fill(noise(MiB)))]) assert.equal(await put(body), 413)
  const picture = await ask(port, '/files/a.png')
  assertWhole(picture, SVG)
  assert.deepEqual([picture.type, picture.headers['content-security-policy']], ['image/svg+xml', 'sandbox'])
})

it('signed-links.js opens one key of a bucket until its link expires', async (t) => {
  const { url } = await startOrigin(
    t,
    objectsUnder('/bucket/', { 'a b': TEN, other: TEN }, { 'cache-control': 'max-age=999' }),
  )
  const [plugin, env] = [path.join(EXAMPLES, 'signed-links.js'), { LINK_SECRET: 's'.repeat(32), AWS_ENDPOINT_URL: url }]
  const { port } = await startCommand(t, ['s3://bucket', '--plugin', plugin], { env })
  const link = async (seconds) => (await run(process.execPath, [plugin, '/a b', seconds], { env })).stdout.trim()
  const [valid, expired] = [await link('600'), await link('0')]
  const response = await ask(port, valid)
  assertWhole(response, TEN)
  assert.equal(response.headers['cache-control'], 'private, no-cache')
  for (const target of [expired, '/a%20b', valid.replace('a%20b', 'other'), valid.replace('expires=', 'expires=9')]) {
    assert.equal((await ask(port, target)).status, 403, target)
  }
})
