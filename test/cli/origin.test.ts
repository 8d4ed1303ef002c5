// Roles and proxies. S3, STS, the container's endpoint, instance metadata and the proxy are all servers on loopback.
import assert from 'node:assert/strict'
import { text } from 'node:stream/consumers'
import { it } from 'node:test'
import { readConfig } from '../../src/cli/config/config.ts'
import { openBucket, openHttp } from '../../src/cli/sources/origin.ts'
import { tempDir } from '../support/app.ts'
import { answer, s3Error, startOrigin } from '../support/origin.ts'

const ROLE = 'arn:aws:iam::123456789012:role/reader'
const role = (name, source) => `[profile ${name}]\nrole_arn = ${ROLE}\n${source}`
const HOME = tempDir({
  token: 'a-web-identity',
  '.aws/credentials': ['default', 'work']
    .map((name) => `[${name}]\naws_access_key_id = ${name.toUpperCase()}\naws_secret_access_key = s\n`)
    .join(''),
  '.aws/config': `
[profile work]
region = eu-west-3 # Paris
s3 =
  region = nested
${role('assumed', 'source_profile = work')}
${role('instance', 'credential_source = Ec2InstanceMetadata')}
${role('chained', 'source_profile = instance')}
${role('auto', 'source_profile = work')}
defaults_mode = auto
`,
})
const WEB_IDENTITY = { AWS_WEB_IDENTITY_TOKEN_FILE: `${HOME}/token`, AWS_ROLE_ARN: ROLE }
const NO_FILES = { HOME: tempDir() }

const session = (name) => ({
  AccessKeyId: name,
  SecretAccessKey: 's',
  Token: name,
  Expiration: new Date(Date.now() + 3_600_000).toISOString(),
})

async function sts(request, response) {
  const action = new URLSearchParams(await text(request)).get('Action')
  const fields = Object.entries({ ...session(action), SessionToken: action })
  const credentials = fields.map(([name, value]) => `<${name}>${value}</${name}>`).join('')
  response.end(
    `<${action}Response><${action}Result><Credentials>${credentials}</Credentials></${action}Result></${action}Response>`,
  )
}

const instanceMetadata = ({ url }, response) =>
  response.end(url.endsWith('/reader') ? JSON.stringify(session('INSTANCE')) : 'reader')
const aws = (request, response) => (request.method === 'POST' ? sts(request, response) : answer(request, response, 'x'))
const signerOf = ({ headers }) => /Credential=(\w+)\/\d+\/([\w-]+)\//.exec(headers.authorization)?.slice(1).join(' ')

/** Replaces the environment with one in which every endpoint is a mock. */
async function world(t, variables = {}, handler = aws) {
  const [cloud, metadata] = [await startOrigin(t, handler), await startOrigin(t, instanceMetadata)]
  for (const name of Object.keys(process.env))
    if (/^(AWS_|SERVE_CONTENT_)|_proxy$/i.test(name)) delete process.env[name]
  const endpoints = { AWS_ENDPOINT_URL: cloud.url, AWS_EC2_METADATA_SERVICE_ENDPOINT: metadata.url }
  Object.assign(process.env, { HOME, ...endpoints, ...variables })
  const open = async (source, ...flags) => {
    const store = await (source.startsWith('s3:') ? openBucket : openHttp)(
      (await readConfig([source, ...flags])).sites[0],
    )
    t.after(() => store.close())
    return store
  }
  return { cloud, metadata, open }
}

for (const [title, variables, flags, signer] of [
  ['nothing where no source is named', {}, [], undefined],
  ['a profile, in its region', { AWS_PROFILE: 'work' }, [], 'WORK eu-west-3'],
  ['a profile, in AWS_REGION', { AWS_PROFILE: 'work', AWS_REGION: 'sa-east-1' }, [], 'WORK sa-east-1'],
  [
    'keys before a profile',
    { AWS_PROFILE: 'work', AWS_ACCESS_KEY_ID: 'ENV', AWS_SECRET_ACCESS_KEY: 's' },
    [],
    'ENV eu-west-3',
  ],
  [
    "a site's own profile and region before the environment's",
    { AWS_ACCESS_KEY_ID: 'ENV', AWS_SECRET_ACCESS_KEY: 's', AWS_REGION: 'sa-east-1' },
    ['--s3-profile', 'work', '--s3-region', 'us-west-2'],
    'WORK us-west-2',
  ],
  ["a profile's role", { AWS_PROFILE: 'assumed' }, [], 'AssumeRole us-east-1'],
  ['a role whose defaults depend on the instance', { AWS_PROFILE: 'auto' }, [], 'AssumeRole us-east-1'],
  ['a web identity', { ...WEB_IDENTITY, ...NO_FILES }, [], 'AssumeRoleWithWebIdentity us-east-1'],
  ["the instance's role", NO_FILES, ['--instance-role'], 'INSTANCE us-east-1'],
  ['a role that the instance assumes', { AWS_PROFILE: 'instance' }, ['--instance-role'], 'AssumeRole us-east-1'],
]) {
  it(`signs with ${title}`, async (t) => {
    const { cloud, metadata, open } = await world(t, variables)
    await (await open('s3://b', ...flags)).open('a')
    assert.equal(signerOf(cloud.requests.at(-1)), signer)
    assert.equal(metadata.requests.length > 0, flags.includes('--instance-role'))
  })
}

it("does not lend one site the instance's role that another has", async (t) => {
  await world(t, { AWS_PROFILE: 'mistyped' })
  await assert.rejects(openBucket((await readConfig(['s3://b'])).sites[0], true), /the profile mistyped is missing/)
})

for (const [variables, cause] of [
  [{ AWS_PROFILE: 'instance' }, /needs --instance-role/],
  [{ AWS_PROFILE: 'chained' }, /needs --instance-role/],
  [{ AWS_PROFILE: 'mistyped', AWS_EC2_METADATA_DISABLED: 'false' }, /the profile mistyped/],
  [{ AWS_WEB_IDENTITY_TOKEN_FILE: `${HOME}/token`, ...NO_FILES }, /AWS_WEB_IDENTITY_TOKEN_FILE/],
]) {
  it(`neither asks instance metadata nor goes unsigned with ${Object.keys(variables)[0]}, and says ${cause}`, async (t) => {
    const { cloud, metadata, open } = await world(t, variables)
    await assert.rejects((await open('s3://b')).open('a'), (error) => cause.test(error.cause.cause.message))
    assert.deepEqual([metadata.connections, cloud.connections], [0, 0])
  })
}

it("keeps a container's credentials until S3 says that they have expired", async (t) => {
  const container = await startOrigin(t, (_, r, count) => r.end(JSON.stringify(session(`TASK${count}`))))
  const variables = { AWS_CONTAINER_CREDENTIALS_FULL_URI: container.url, ...NO_FILES }
  const { cloud, open } = await world(t, variables, (q, r, count) =>
    count === 3 ? s3Error(r, 400, 'ExpiredToken') : aws(q, r),
  )
  const store = await open('s3://b')
  for (const _ of [1, 2, 3]) await store.open('a')
  assert.deepEqual(
    cloud.requests.map((request) => signerOf(request).split(' ')[0]),
    ['TASK1', 'TASK1', 'TASK1', 'TASK2'],
  )
})

it("takes a profile's endpoint_url", async (t) => {
  const own = await startOrigin(t, aws)
  const dir = tempDir({ config: `[profile work]\nendpoint_url = ${own.url}` })
  // Should the profile be ignored, the request for Amazon goes no further than this proxy.
  const { open } = await world(t, { AWS_PROFILE: 'work', AWS_CONFIG_FILE: `${dir}/config`, AWS_ENDPOINT_URL: '' })
  await (await open('s3://b', '--proxy', own.url)).open('a')
  assert.equal(own.requests[0].url, `${own.url}/b/a`)
})

it('reaches S3 and STS through --proxy, with its password', async (t) => {
  const proxy = await startOrigin(t, aws)
  const { cloud, open } = await world(t, { ...WEB_IDENTITY, ...NO_FILES, NO_PROXY: '127.0.0.1' })
  await (await open('s3://b', '--proxy', `http://me:p%40ss@127.0.0.1:${proxy.port}`)).open('a')
  const basic = `Basic ${btoa('me:p@ss')}`
  assert.deepEqual(
    proxy.requests.map(({ url, headers }) => [url, headers['proxy-authorization']]),
    [
      [`${cloud.url}/`, basic],
      [`${cloud.url}/b/a`, basic],
    ],
  )
  assert.equal(cloud.connections, 0)
})

for (const [variables, proxied] of [
  [{}, 0],
  [{ NODE_USE_ENV_PROXY: '1' }, 1],
  [{ NODE_USE_ENV_PROXY: '1', no_proxy: '127.0.0.1' }, 0],
]) {
  it(`${proxied ? 'uses' : 'passes by'} HTTP_PROXY with ${JSON.stringify(variables)}`, async (t) => {
    const proxy = await startOrigin(t, aws)
    const { cloud, open } = await world(t, { HTTP_PROXY: `127.0.0.1:${proxy.port}`, ...variables })
    await (await open(cloud.url)).open('a')
    assert.deepEqual([proxy.requests.length, cloud.requests.length], [proxied, 1 - proxied])
  })
}

it('refuses a proxy of another kind, without showing its password', async (t) => {
  const { cloud, open } = await world(t)
  await assert.rejects(
    open(cloud.url, '--proxy', 'ftp://me:secret@127.0.0.1'),
    /--proxy must be .* not "ftp:\/\/127.0.0.1\/"/,
  )
})
