// Whether signatures are right is for a real server to say: see real/s3.test.ts.
import assert from 'node:assert/strict'
import { it } from 'node:test'
import { MockAgent } from 'undici'
import { s3Store } from '../../src/index.ts'
import { serve } from '../support/app.ts'
import { answer, startOrigin } from '../support/origin.ts'

for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name]

const keys = (accessKeyId, more) => ({ accessKeyId, secretAccessKey: 'secret', ...more })
const signerOf = ({ headers }) => /Credential=(\w+)\/\d+\/([\w-]+)\/s3/.exec(headers.authorization ?? '')?.slice(1)
const bucket = (t) => startOrigin(t, (q, r) => answer(q, r, 'x'))

function setEnv(t, variables) {
  Object.assign(process.env, variables)
  t.after(() => {
    for (const name of Object.keys(variables)) delete process.env[name]
  })
}

for (const [options, url] of [
  [{ bucket: 'media' }, 'https://media.s3.us-east-1.amazonaws.com/a%20b'],
  [{ bucket: 'media', region: 'eu-west-1', prefix: '/x/y' }, 'https://media.s3.eu-west-1.amazonaws.com/x/y/a%20b'],
  [{ bucket: 'my.media', prefix: 'x/' }, 'https://s3.us-east-1.amazonaws.com/my.media/x/a%20b'],
  [{ bucket: 'media', endpoint: 'http://store.test:9000/' }, 'http://store.test:9000/media/a%20b'],
  [{ bucket: 'media', endpoint: 'https://store.test', forcePathStyle: false }, 'https://media.store.test/a%20b'],
]) {
  it(`asks a mock for ${url}`, async () => {
    const dispatcher = new MockAgent()
    dispatcher.disableNetConnect()
    const { origin, pathname } = new URL(url)
    dispatcher
      .get(origin)
      .intercept({ path: pathname })
      .reply(200, 'found', { headers: { 'content-length': '5' } })
    const content = await s3Store({ ...options, dispatcher }).open('a b')
    assert.equal(content.size, 5)
    content.close()
  })
}

it('takes credentials, region and endpoint from the environment, unless told to go unsigned', async (t) => {
  const { url, requests } = await bucket(t)
  setEnv(t, {
    AWS_ACCESS_KEY_ID: 'ENV',
    AWS_SECRET_ACCESS_KEY: 's',
    AWS_SESSION_TOKEN: 'token',
    AWS_REGION: 'eu-north-1',
    AWS_ENDPOINT_URL: url,
  })
  for (const credentials of [undefined, keys('OWN'), false])
    await (await serve(t, { store: s3Store({ bucket: 'b', credentials }) })).ask('/a')
  assert.deepEqual(requests.map(signerOf), [['ENV', 'eu-north-1'], ['OWN', 'eu-north-1'], undefined])
  assert.deepEqual(
    requests.map(({ headers }) => headers['x-amz-security-token']),
    ['token', undefined, undefined],
  )
})

it('refuses half of a key pair', (t) => {
  setEnv(t, { AWS_ACCESS_KEY_ID: 'ENV' })
  assert.throws(() => s3Store({ bucket: 'b' }), /AWS_SECRET_ACCESS_KEY/)
})

it('asks a provider again after a failure and shortly before its credentials expire', async (t) => {
  const { url, requests } = await bucket(t)
  const inMinutes = (minutes) => ({ expiration: new Date(Date.now() + minutes * 60_000) })
  const answers = [undefined, keys('BRIEF', inMinutes(1)), keys('LASTING', inMinutes(60))]
  const { ask } = await serve(t, {
    store: s3Store({ bucket: 'b', endpoint: url, credentials: async () => answers.shift() }),
  })
  const statuses = []
  for (const _ of [1, 2, 3, 4]) statuses.push((await ask('/a')).status)
  assert.deepEqual(statuses, [502, 200, 200, 200])
  assert.deepEqual(
    requests.map((request) => signerOf(request)[0]),
    ['BRIEF', 'LASTING', 'LASTING'],
  )
})

it("never asks for the bucket's root", async (t) => {
  const { url, requests } = await bucket(t)
  const { ask } = await serve(t, { store: s3Store({ bucket: 'b', endpoint: url }), index: false })
  for (const target of ['/', '//', '/?list-type=2', '/.', '/a/..', '/%2F'])
    assert.equal((await ask(target)).status, 404)
  assert.deepEqual(requests, [])
})
