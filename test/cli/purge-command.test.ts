// `serve-content purge` against real gateways and against servers that are none. Names are resolved by a mock.
import assert from 'node:assert/strict'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import https from 'node:https'
import { it } from 'node:test'
import { sendBatch, toBatches } from '../../src/cli/commands/purge-client.ts'
import { tempDir } from '../support/app.ts'
import { ask } from '../support/client.ts'
import { answer, startOrigin } from '../support/origin.ts'
import { COMMAND, freePort, PROJECT, run, startCommand } from '../support/processes.ts'
import { certify } from '../support/tls.ts'

const TOKEN = 'the-secret-token'

/** Runs the command with the token, and checks that it does not print that. */
async function purge(args, names = {}, env = {}) {
  const preload = ['--import', `${PROJECT}/test/support/mock-network.mjs`]
  const result = await run(process.execPath, [...preload, COMMAND, 'purge', ...args], {
    env: { MOCK_NAMES: JSON.stringify(names), SERVE_CONTENT_PURGE_TOKEN: TOKEN, ...env },
  })
  assert.ok(!(result.stdout + result.stderr).includes(TOKEN), result.stderr)
  return result
}

/** Starts an origin that answers every key with its current `text`. */
async function startChangingOrigin(t) {
  const origin = await startOrigin(t, (request, response) =>
    answer(request, response, origin.text, { etag: `"${origin.text}"`, 'cache-control': 'max-age=600' }),
  )
  return Object.assign(origin, { text: 'old' })
}

async function startGateway(t, args, address = '127.0.0.1', adminPort = 0) {
  const flags = ['--metrics-host', address, '--metrics-port', String(adminPort), '--purge-token', TOKEN]
  const server = await startCommand(t, [...args, ...flags])
  const admin = Number(/(\d+)\/metrics/.exec(server.stdout)[1])
  const get = async (key, headers = {}) =>
    (await ask(server.port, `/${key.split('/').map(encodeURIComponent).join('/')}`, headers)).text
  return Object.assign(server, { admin, adminUrl: `http://127.0.0.1:${admin}`, get })
}

async function listen(t, server, address, port = 0) {
  await once(server.listen(port, address), 'listening')
  t.after(() => server.close().closeAllConnections())
  return server.address().port
}

it('tells every address of every gateway, and names those that it missed', async (t) => {
  const origin = await startChangingOrigin(t)
  const port = await freePort()
  const fleet = [
    await startGateway(t, [origin.url], '127.0.0.2', port),
    await startGateway(t, [origin.url, '--workers', '2'], '127.0.0.4', port),
    await startGateway(t, [origin.url]),
  ]
  const texts = () => Promise.all(fleet.map(({ get }) => get('videos/a')))
  await texts()
  origin.text = 'new'
  const [named, single] = [`http://fleet.test:${port}`, fleet[2].adminUrl]
  const gateways = [named, 'http://gone.test', 'http://flaky.test', `${single}/metrics`, `${single}/`]
  const missed = await purge([...gateways.flatMap((url) => ['--gateway', url]), '--prefix', 'videos/'], {
    'fleet.test': ['127.0.0.4', '127.0.0.3', '127.0.0.2', '127.0.0.2'],
    'flaky.test': 'EAI_AGAIN',
  })
  assert.deepEqual(missed, {
    code: 1,
    stdout: `${named} at 127.0.0.2: purged 1\n${named} at 127.0.0.4: purged 1\n${single}: purged 1\n`,
    stderr: `serve-content: missed ${named} at 127.0.0.3: nothing listens on that port
serve-content: missed http://gone.test: there is no such name
serve-content: missed http://flaky.test: the name could not be looked up: getaddrinfo EAI_AGAIN flaky.test\n`,
  })
  assert.deepEqual(await texts(), ['new', 'new', 'new'])
  const whole = await purge(['--gateway', named, 'videos/a'], { 'fleet.test': ['127.0.0.2', '127.0.0.4'] })
  assert.deepEqual([whole.code, whole.stderr], [0, ''])
})

it('needs a listener on only one address of localhost', async (t) => {
  const { admin } = await startGateway(t, [(await startChangingOrigin(t)).url])
  const names = { localhost: ['::1', '127.0.0.1'] }
  const url = `http://localhost:${admin}`
  const done = await purge(['--gateway', url, 'a'], names)
  assert.deepEqual(done, { code: 0, stdout: `${url} at 127.0.0.1: purged 0\n`, stderr: '' })
  const refused = await purge(['--gateway', url, 'a'], names, { SERVE_CONTENT_PURGE_TOKEN: 'wrong' })
  assert.match(refused.stderr, /^[^\n]*at 127.0.0.1: it refused the token[^\n]*\n$/)
  const neither = await purge(['--gateway', `http://localhost:${await freePort()}`, 'a'], names)
  assert.deepEqual([refused.code, neither.code, neither.stderr.match(/missed/g).length], [1, 1, 2])
})

it('purges exactly the keys given, whatever they contain', async (t) => {
  const origin = await startChangingOrigin(t)
  const gateway = await startGateway(t, [origin.url])
  const keys = ['\ufeffmarked', 'a b', ' padded ', 'größe/日本.txt', 'a+b&c=%41#?', 'one\ntwo', 'cr\r', '-dash']
  const others = ['marked', 'padded', 'one', 'two', 'cr']
  const texts = (names) => Promise.all(names.map((name) => gateway.get(name)))
  assert.deepEqual(new Set(await texts([...keys, ...others])), new Set(['old']))
  origin.text = 'new'
  const { stdout } = await purge(['--gateway', gateway.adminUrl, '--', ...keys])
  assert.equal(stdout, `${gateway.adminUrl}: purged ${keys.length}\n`)
  assert.deepEqual([new Set(await texts(keys)), new Set(await texts(others))], [new Set(['new']), new Set(['old'])])
})

it('splits more than a gateway takes in one request', async (t) => {
  const gateway = await startGateway(t, [(await startChangingOrigin(t)).url])
  const filler = (count, text) => Array.from({ length: count }, (_, index) => `${index}${text}`)
  const keys = ['first', ...filler(20_000, 'é'.repeat(450)), 'last', ...filler(100, '\n'.repeat(100)), 'a\nb']
  for (const key of ['first', 'last', 'a\nb']) await gateway.get(key)
  const target = { url: new URL(`${gateway.adminUrl}/purge`), address: '127.0.0.1', token: TOKEN }
  const batches = toBatches(keys, [], undefined)
  let purged = 0
  for (const batch of batches) purged += await sendBatch(target, batch)
  assert.equal(purged, 3)
  await assert.rejects(sendBatch({ ...target, token: 'wrong' }, batches[0]), /refused the token/)
})

it('says so when only some of the requests succeeded', async (t) => {
  const server = await startOrigin(t, (_, response, count) =>
    count === 1
      ? response.end('purged 1\n')
      : response.writeHead(500, { 'content-type': 'text/plain' }).end('no disk\n'),
  )
  const { code, stdout, stderr } = await purge(['--gateway', server.url, 'a', 'b\nc'])
  assert.deepEqual([code, stdout], [1, ''])
  assert.match(stderr, /only a part of the purge was done: it answered 500: no disk\n$/)
})

it('purges one host, and explains what a gateway refuses', async (t) => {
  const origin = await startChangingOrigin(t)
  const dir = tempDir({
    'www/a': 'local',
    'gateway.yaml': `sites:
      - { hosts: [bücher.test], source: '${origin.url}' }
      - { hosts: [other.test], source: '${origin.url}' }
      - { hosts: [other.test], prefix: /media, source: '${origin.url}' }
      - { hosts: [local.test, 127.0.0.1], source: www }`,
  })
  const gateway = await startGateway(t, ['--config', `${dir}/gateway.yaml`])
  const texts = () => Promise.all(['xn--bcher-kva.test', 'other.test'].map((host) => gateway.get('a', { host })))
  await texts()
  origin.text = 'new'
  assert.equal((await purge(['--gateway', gateway.adminUrl, '--host', 'Bücher.test', 'a'])).code, 0)
  assert.deepEqual(await texts(), ['new', 'old'])
  await gateway.get('media/a', { host: 'other.test' })
  const nested = await purge(['--gateway', gateway.adminUrl, '--host', 'Other.test/media', 'a'])
  assert.deepEqual([nested.stdout, await texts()], [`${gateway.adminUrl}: purged 1\n`, ['new', 'old']])

  const secure = await startCommand(t, [`${dir}/www`, ...certify(dir)])
  for (const [args, reason, token = TOKEN] of [
    [[gateway.adminUrl], /refused the token in SERVE_CONTENT_PURGE_TOKEN/, 'wrong'],
    [[gateway.adminUrl], /wants a token; set SERVE_CONTENT_PURGE_TOKEN/, ''],
    [[gateway.adminUrl, '--host', 'local.test'], /no cache/],
    [[gateway.adminUrl, '--host', 'none.test'], /No site has this host/],
    [[gateway.url], /405, as the port for content does/],
    [[`http://alias.test:${gateway.port}`], /421, as the port for content does/],
    [[secure.url], /is this the port of --metrics-port/],
    [[gateway.adminUrl.replace('http', 'https')], /speaks plain http/],
  ]) {
    const names = { 'alias.test': ['127.0.0.1'] }
    const { code, stdout, stderr } = await purge(['--gateway', ...args, 'a'], names, {
      SERVE_CONTENT_PURGE_TOKEN: token,
    })
    assert.deepEqual([code, stdout], [1, ''])
    assert.match(stderr, reason)
  }
})

it('takes only the answer of a gateway for done, and sends the token nowhere else', async (t) => {
  const elsewhere = await startOrigin(t, (_, response) => response.end('purged 1\n'))
  const text = { 'content-type': 'text/plain' }
  const cases = {
    page: [(response) => response.end('<html>ok</html>'), '200, but not as a gateway does'],
    empty: [(response) => response.end(), '200, but not as a gateway does'],
    endless: [(response) => response.write('purged 1\n'.repeat(1000)), '200, but not as a gateway does'],
    cut: [(response) => response.write('purged 1\n', () => response.destroy()), 'without a whole HTTP answer'],
    moved: [(response) => response.writeHead(307, { location: elsewhere.url }).end(), 'redirect is not followed'],
    echo: [(response) => response.writeHead(400, text).end(`\x1b${TOKEN}`), '400: \\x1b[token]'],
    silent: [() => {}, 'no answer within 90 s'],
    stalled: [(response) => response.write('pur'), 'no answer within 90 s'],
  }
  const server = await startOrigin(t, ({ url }, response) => cases[url.split('/')[1]][0](response))
  const gateways = Object.keys(cases).flatMap((name) => ['--gateway', `${server.url}/${name}`])
  const proxies = { HTTP_PROXY: elsewhere.url, http_proxy: elsewhere.url, NO_PROXY: '', no_proxy: '' }
  const env = { ...proxies, NODE_USE_ENV_PROXY: '1', NODE_NO_WARNINGS: '1', MOCK_SPEEDUP: '30' }
  const { code, stdout, stderr } = await purge([...gateways, 'a'], {}, env)
  assert.deepEqual([code, stdout, elsewhere.connections], [1, '', 0])
  const lines = stderr.split('\n')
  for (const [index, [, reason]] of Object.values(cases).entries()) assert.ok(lines[index].includes(reason), stderr)
})

it('tells the addresses at once, under the name of the gateway', async (t) => {
  const dir = tempDir()
  const [, cert, , key] = certify(dir, 'fleet.test')
  const waiting = []
  const handle = (request, response) => {
    waiting.push({ response, seen: [request.headers.host, request.socket.servername, request.headers.authorization] })
    // Neither address answers before both have been asked.
    if (waiting.length === 2) for (const held of waiting) held.response.end('purged 2\n')
  }
  const createServer = () => https.createServer({ cert: fs.readFileSync(cert), key: fs.readFileSync(key) }, handle)
  const port = await listen(t, createServer(), '127.0.0.2')
  await listen(t, createServer(), '127.0.0.3', port)
  // The certificate also names 127.0.0.1, which must not make up for a wrong name.
  const otherPort = await listen(t, createServer(), '127.0.0.1')
  const names = { 'fleet.test': ['127.0.0.2', '127.0.0.3'], 'other.test': ['127.0.0.1'] }
  const env = { NODE_EXTRA_CA_CERTS: cert, SERVE_CONTENT_PURGE_TOKEN: `${TOKEN}\n` }
  const done = await purge(['--gateway', `https://fleet.test:${port}`, 'a'], names, env)
  assert.equal(done.code, 0, done.stderr)
  const misnamed = await purge(['--gateway', `https://other.test:${otherPort}`, 'a'], names, env)
  assert.match(misnamed.stderr, /missed .*does not match certificate/)
  const expected = [`fleet.test:${port}`, 'fleet.test', `Bearer ${TOKEN}`]
  assert.deepEqual(
    waiting.map(({ seen }) => seen),
    [expected, expected],
  )
})

it('takes an IPv6 address', async (t) => {
  const server = http.createServer((_, response) => response.end('purged 1\n'))
  const port = await listen(t, server, '::1').catch(() => undefined)
  if (!port) return t.skip('this machine has no IPv6 loopback')
  assert.equal((await purge(['--gateway', `http://[::1]:${port}`, 'a'])).stdout, `http://[::1]:${port}: purged 1\n`)
})

it('refuses a wrong command line before it tells anyone', async (t) => {
  const server = await startOrigin(t, (_, response) => response.end('purged 1\n'))
  const gateway = ['--gateway', server.url]
  for (const [args, message, env] of [
    [['a'], /usage: serve-content purge/],
    [gateway, /usage: serve-content purge/],
    [[...gateway, 'a', '--prefix', 'b'], /not both/],
    [[...gateway, 'http://second.test', 'a'], /its own --gateway/],
    [[...gateway, 'a', ''], /is empty/],
    [[...gateway, '--prefix', ''], /is empty/],
    [[...gateway, '--prefix', 'é'.repeat(2000)], /may have 7000 bytes/],
    [[...gateway, 'a', '--host', ''], /--host must be/],
    [[...gateway, 'a', '--host', 'a.test', '--host', 'b.test'], /one --host/],
    [[...gateway, '--gateway', 'localhost:9090', 'a'], /must be a URL such as/],
    [[...gateway, '--gateway', `http://user:${TOKEN}@a.test`, 'a'], /no password or query/],
    [[...gateway, 'a'], /PURGE_TOKEN must be of ASCII/, { SERVE_CONTENT_PURGE_TOKEN: `${TOKEN} é` }],
  ]) {
    const { code, stderr } = await purge(args, {}, env)
    assert.equal(code, 2, stderr)
    assert.match(stderr, message)
  }
  assert.equal(server.connections, 0)
})
