// Whether signatures are right is for a real server to say: see real/s3.test.ts.
import assert from 'node:assert/strict'
import { it } from 'node:test'
import { Agent, MockAgent } from 'undici'
import { s3Store } from '../../src/index.ts'
import { serve } from '../support/app.ts'
import { answer, s3Error, startOrigin } from '../support/origin.ts'
import { gather } from '../support/store-contract.ts'

for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) delete process.env[name]

const keys = (accessKeyId, more) => ({ accessKeyId, secretAccessKey: 'secret', ...more })
const inMinutes = (minutes) => ({ expiration: new Date(Date.now() + minutes * 60_000) })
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
  [{ bucket: 'media', region: 'cn-north-1' }, 'https://media.s3.cn-north-1.amazonaws.com.cn/a%20b'],
  [{ bucket: 'media', region: 'eusc-de-east-1' }, 'https://media.s3.eusc-de-east-1.amazonaws.eu/a%20b'],
  [{ bucket: 'media', region: 'us-iso-east-1' }, 'https://media.s3.us-iso-east-1.c2s.ic.gov/a%20b'],
  [{ bucket: 'media', region: 'us-isob-east-1' }, 'https://media.s3.us-isob-east-1.sc2s.sgov.gov/a%20b'],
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

async function storeAt(t, handler, options) {
  const { url, requests } = await startOrigin(t, handler)
  const store = s3Store({ bucket: 'b', endpoint: url, credentials: keys('OWN'), ...options })
  t.after(() => store.close())
  return { store, requests, signers: () => requests.map((request) => signerOf(request)[0]) }
}

it('keeps credentials that still hold while their renewal fails or hangs, and none that have expired', async (t) => {
  const expiration = new Date(Date.now() + 60_000)
  const down = () => Promise.reject(new Error('down'))
  const answers = [() => keys('BRIEF', { expiration }), down, () => new Promise(() => {})]
  const credentials = () => (answers.shift() ?? down)()
  const { store, signers } = await storeAt(t, (q, r) => answer(q, r, 'x'), { credentials })
  for (const _ of [1, 2, 3]) await store.open('a')
  assert.deepEqual(signers(), ['BRIEF', 'BRIEF', 'BRIEF'])
  t.mock.method(Date, 'now', () => Number(expiration))
  await assert.rejects(store.open('a'), { statusCode: 502 })
})

it('renews credentials once where S3 says that they have expired, for all who used them', async (t) => {
  const asked = []
  const credentials = (options) => {
    const name = asked.push(options) === 1 ? 'OLD' : 'NEW'
    return keys(name, { sessionToken: name, ...inMinutes(60) })
  }
  const handler = (q, r) => (signerOf(q)[0] === 'OLD' ? s3Error(r, 400, 'ExpiredToken') : answer(q, r, 'x'))
  const { store, signers } = await storeAt(t, handler, { credentials })
  await Promise.all([store.open('a'), store.open('b')])
  assert.deepEqual(signers().sort(), ['NEW', 'NEW', 'OLD', 'OLD'])
  assert.deepEqual(asked, [undefined, { forceRefresh: true }])
})

it('corrects a request only once for one cause', async (t) => {
  for (const code of ['ExpiredToken', 'RequestTimeTooSkewed']) {
    const { store, requests } = await storeAt(t, (_, r) => s3Error(r, 403, code), { credentials: () => keys('OWN') })
    await assert.rejects(store.open('a'), { statusCode: 502 })
    assert.equal(requests.length, 2)
  }
})

it("signs by the server's clock once it is told that ours is wrong", async (t) => {
  const date = 'Mon, 05 May 2025 05:00:00 GMT'
  const { store, requests } = await storeAt(t, (q, r) =>
    q.headers['x-amz-date'].startsWith('20250505T05')
      ? answer(q, r, 'x')
      : s3Error(r, 403, 'RequestTimeTooSkewed', { date }),
  )
  for (const _ of [1, 2]) assert.equal((await store.open('a')).size, 1)
  assert.equal(requests.length, 3)
})

it('tells a missing bucket from a missing key', async (t) => {
  const { store } = await storeAt(t, (q, r) => s3Error(r, 404, q.url === '/b/a' ? 'NoSuchKey' : 'NoSuchBucket'))
  const { ask, logs } = await serve(t, { store, list: true, index: false })
  assert.equal(await store.open('a'), undefined)
  assert.deepEqual([(await ask('/other')).status, (await ask('/')).status], [502, 502])
  assert.match(JSON.stringify(logs), /404 NoSuchBucket/)
})

/** Sends every request to a server on loopback, which learns from `x-meant-for` where it was bound. */
function loopback(t, url) {
  const agent = new Agent()
  t.after(() => agent.destroy())
  return {
    dispatch: (request, handler) =>
      agent.dispatch(
        { ...request, origin: url, headers: { ...request.headers, 'x-meant-for': request.origin } },
        handler,
      ),
  }
}

const moved = (status, region, more) => (r) => s3Error(r, status, 'Moved', { 'x-amz-bucket-region': region, ...more })
const IRELAND = 's3.eu-west-1.amazonaws.com'
for (const [title, options, refuse, host] of [
  ['a 301', {}, moved(301, 'eu-west-1'), `b.${IRELAND}`],
  ['a 307', {}, moved(307, 'eu-west-1', { location: 'https://elsewhere.test/' }), `b.${IRELAND}`],
  ['a 400', { bucket: 'b.c' }, (r) => r.writeHead(400).end('<Region>eu-west-1</Region>'), IRELAND],
  ['the global endpoint', { endpoint: 'https://s3.amazonaws.com' }, moved(301, 'eu-west-1'), IRELAND],
  ["another's endpoint", { endpoint: 'https://s3.us-east-1.store.test' }, moved(301, 'eu-west-1')],
  ['another partition', {}, moved(301, 'cn-north-1')],
  ['a name that is no region', {}, moved(301, 'elsewhere.test/')],
]) {
  it(`${host ? 'follows' : 'does not follow'} the region for ${title}`, async (t) => {
    const arrived = (q) => q.headers['x-meant-for'] === `https://${host}` && q.headers.host === host
    const { url, requests } = await startOrigin(t, (q, r) =>
      arrived(q) && signerOf(q)[1] === 'eu-west-1' ? answer(q, r, 'x') : refuse(r),
    )
    const store = s3Store({ bucket: 'b', credentials: keys('OWN'), dispatcher: loopback(t, url), ...options })
    if (host) {
      await Promise.all([store.open('a'), store.open('b')])
      assert.equal((await store.open('c')).size, 1)
    } else await assert.rejects(store.open('a'), ({ cause }) => /the bucket is in/.test(cause.message))
    assert.equal(requests.length, host ? 5 : 1)
  })
}

it('reads on past empty pages of a listing, but not for ever', async (t) => {
  const page = (key, token) =>
    `<ListBucketResult>${key ? `<Contents><Key>${key}</Key><Size>1</Size></Contents>` : ''}
     <IsTruncated>${Boolean(token)}</IsTruncated><NextContinuationToken>${token}</NextContinuationToken></ListBucketResult>`
  const listings = {
    'gaps/': (at) => page([2, 5].includes(at) && `gaps/${at}`, at < 6 && at + 1),
    'none/': (at) => page(undefined, at < 2 && at + 1),
    'endless/': (at) => page(undefined, at + 1),
    'stuck/': () => page('stuck/a', 1),
  }
  const handler = ({ url }, r) => {
    const query = new URLSearchParams(url.split('?')[1])
    r.end(listings[query.get('prefix')](Number(query.get('continuation-token'))))
  }
  const { store } = await storeAt(t, handler, { credentials: false })
  assert.deepEqual(
    (await gather(await store.browse('gaps/'))).map(({ name }) => name),
    ['2', '5'],
  )
  assert.equal(await store.browse('none/'), undefined)
  await assert.rejects(store.browse('endless/'), ({ cause }) => /200 empty pages/.test(cause.message))
  await assert.rejects(gather(await store.browse('stuck/')), ({ cause }) => /same page/.test(cause.message))
})

it('takes application/x-directory for a folder', async (t) => {
  const { store } = await storeAt(t, (q, r) =>
    q.url === '/b/docs'
      ? answer(q, r, '', { 'content-type': 'application/x-directory; charset=UTF-8' })
      : answer(q, r, 'index'),
  )
  const { ask } = await serve(t, { store })
  for (const headers of [{}, { range: 'bytes=5-9' }]) assert.equal((await ask('/docs', headers)).status, 301)
  assert.equal(await store.open('docs'), undefined)
})

it('has an id for each endpoint, bucket, prefix and key, which outlasts a session', () => {
  const idOf = (options) => s3Store({ bucket: 'b', credentials: keys('OWN'), ...options }).id
  const others = [{ bucket: 'c' }, { prefix: 'p' }, { endpoint: 'http://store.test' }, { headers: { a: 'secret' } }]
  const ids = [{}, ...others, { credentials: keys('OTHER') }, { credentials: false }].map(idOf)
  assert.equal(new Set(ids).size, ids.length)
  assert.doesNotMatch(ids.join(), /secret|OWN/)
  const [one, two] = ['A', 'B'].map((name) => idOf({ credentials: keys(name, { sessionToken: name }) }))
  assert.equal(one, two)
})

it('follows the variables for FIPS and dual-stack endpoints', async (t) => {
  setEnv(t, { AWS_USE_FIPS_ENDPOINT: 'true', AWS_USE_DUALSTACK_ENDPOINT: 'TRUE' })
  const dispatcher = new MockAgent()
  dispatcher.disableNetConnect()
  dispatcher.get('https://media.s3-fips.dualstack.us-east-1.amazonaws.com').intercept({ path: '/a' }).reply(404)
  assert.equal(await s3Store({ bucket: 'media', dispatcher }).open('a'), undefined)
  dispatcher.assertNoPendingInterceptors()
})
