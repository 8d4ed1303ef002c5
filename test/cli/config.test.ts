import assert from 'node:assert/strict'
import fs from 'node:fs'
import { describe, it } from 'node:test'
import { readConfig } from '../../src/cli/config/config.ts'
import { TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { answer, s3Error, startOrigin } from '../support/origin.ts'
import { jsonLines, PROJECT, runCommand, startCommand, until } from '../support/processes.ts'

const SECRET = 's'.repeat(32)
const fileOf = (text) => `${tempDir({ 'gateway.yaml': text, 'a/who': 'a', 'b/who': 'b' })}/gateway.yaml`
const adminOf = ({ stdout }) => Number(/(\d+)\/metrics/.exec(stdout)[1])

describe('the file', () => {
  it('gives a site its own settings, then the flags, then those at the top', async () => {
    const yaml = `max-age: 1h\nlist: true\nheader:\n  - X-A: 1\nsites:\n  - { hosts: Bücher.Test, source: a, max-age: 5 }\n  - source: s3://b`
    const json = JSON.stringify(
      {
        'max-age': '1h',
        list: true,
        header: ['X-A: 1'],
        sites: [{ hosts: ['bücher.test'], source: 'a', 'max-age': 5 }, { source: 's3://b' }],
      },
      null,
      '\t',
    )
    for (const text of [
      yaml,
      `\ufeff${yaml.replaceAll('\n', '\r\n')}`,
      Buffer.from(`\ufeff${yaml}`, 'utf16le'),
      json,
    ]) {
      const file = fileOf(text)
      const { sites } = await readConfig(['--config', file, '--max-age', '9'])
      assert.deepEqual(
        sites.map(({ name, source, maxAge, list, header }) => [name, source, maxAge, list, header[0].value]),
        [
          ['xn--bcher-kva.test', file.replace('gateway.yaml', 'a'), 5000, true, '1'],
          ['default', 's3://b', 9000, true, '1'],
        ],
      )
    }
  })

  it('names the line of a mistake, and the nearest name', async () => {
    for (const [text, message] of [
      ['source: a\ncache-tll: 1h', /line 2: cache-tll is unknown; the nearest is cache-ttl/],
      ['source: a\n\nmax-age: long', /line 3: max-age must be/],
      ['source: a\nlink-secret:', /line 2: link-secret needs a value/],
      ['source: a\nlink-secret: short', /line 2: link-secret must have at least 32 characters; try/],
      ['source: a\nsource: b', /line 2: .*unique/],
      ['sites:\n  - source: a\n    port: 1', /line 3: port is a setting of the server/],
      ['sites:\n  - hosts: [a.test]', /line 2: the site needs a source/],
      ['sites:\n  - { source: a, hosts: [*.test] }', /line 2: .*needs quotes/],
      ['sites:\n  - { source: a, hosts: ["a.test:80"] }', /line 2: hosts must be names/],
      ['sites:\n  - source: a\n  - source: b', /line 3: an earlier site also has no hosts/],
      ['source: a\nheader: "/[a X: 1"', /line 2: header: .*bad glob/],
      ['source: a\ntls-cert: a/who', /line 2: tls-cert needs tls-key too/],
    ]) {
      const { code, stderr } = await runCommand(['--config', fileOf(text)])
      assert.match(stderr, message)
      assert.equal(code, 2, text)
    }
  })
})

describe('a variable in the file', () => {
  const variable = (name) => `\${${name}}`
  const check = (text, env) => runCommand(['--check', '--config', fileOf(text)], { env })

  it('is filled in once, as text, and can be escaped', async (t) => {
    const value = `a: [b] # $& ${variable('ROOT')}`
    const file = fileOf(`source: ${variable('ROOT')}\nheader:\n  X-A: ${variable('A')}\n  X-B: $${variable('A')} $5`)
    const server = await startCommand(t, ['--config', file], { env: { ROOT: 'b', A: value } })
    const { text, headers } = await ask(server.port, '/who')
    assert.deepEqual([text, headers['x-a'], headers['x-b'], server.stderr], ['b', value, `${variable('A')} $5`, ''])
  })

  it('is an error in a secret if it is unset, empty or malformed', async () => {
    for (const [text, message] of [
      [`source: a\npurge-token: hush${variable('UNSET')}`, /line 2: purge-token: the variable UNSET is not set/],
      [`source: a\nlink-secret: ${SECRET}${variable('EMPTY')}`, /the variable EMPTY is not set/],
      [`source: a\norigin-header:\n  X-Key: ${variable('A:-hush')}`, /line 2: origin-header: write/],
      [`source: http://hush:${variable('UNSET')}@127.0.0.1:1/`, /line 1: source: the variable UNSET/],
      [`source: a\nmax-age: ${variable('A')}`, /max-age must be .*, not "\$\{A\}"/],
    ]) {
      const { code, stderr } = await check(text, { EMPTY: '', A: 'hush' })
      assert.match(stderr, message)
      assert.deepEqual([code, stderr.includes('hush')], [2, false])
    }
  })

  it('gets a warning elsewhere, and is not needed where its line is not used', async () => {
    const { code, stderr } = await check(`source: a\nheader: 'X-A: ${variable('UNSET')}'`)
    assert.match(stderr, /warning: .*line 2: header: the variable UNSET is not set/)
    const file = fileOf(`source: a\npurge-token: ${variable('UNSET')}\nlink-secret: ${variable('KEY')}`)
    const env = { KEY: SECRET }
    const outranked = await runCommand(['--check', '--config', file, '--purge-token', 'x'], { env })
    const signed = await runCommand(['sign', '/who', '--config', file], { env })
    assert.deepEqual([code, outranked.code, signed.code], [0, 0, 0])
  })
})

it('--check asks every source, and lists the rules that are skipped', async (t) => {
  const codes = { gone: [404, 'NoSuchBucket'], locked: [403, 'InvalidAccessKeyId'], fine: [404, 'NoSuchKey'] }
  const { url } = await startOrigin(t, (request, response) => s3Error(response, ...codes[request.url.split('/')[1]]))
  const folder = tempDir({ _redirects: '/a /b\n/c https://x.test 200' })
  const fine = await runCommand([folder, '--site', '--check'], { env: { SERVE_CONTENT_CACHE_TLL: '1' } })
  assert.equal(fine.code, 0)
  assert.match(
    fine.stderr,
    /SERVE_CONTENT_CACHE_TLL is unknown; the nearest is SERVE_CONTENT_CACHE_TTL\n.*_redirects, line 2/,
  )

  const sites = ['s3://gone', 's3://locked', 's3://fine', 'absent'].map((source, at) => ({
    source,
    hosts: `${at}.test`,
  }))
  const { code, stdout, stderr } = await runCommand([
    '--check',
    '--config',
    fileOf(JSON.stringify({ 's3-endpoint': url, sites })),
  ])
  assert.deepEqual([code, stdout], [1, '2.test: s3://fine is ready\n'])
  assert.match(stderr, /0.test: .*NoSuchBucket\n.*1.test: .*InvalidAccessKeyId.*\n.*3.test: .*there is no folder/)
})

it('serves sites by host from one cache, and names them in logs, metrics and purges', async (t) => {
  const origin = await startOrigin(t, (q, r, count) => answer(q, r, `v${count}`, { 'cache-control': 'max-age=60' }))
  const file = fileOf(`log: true\nmetrics-port: 0\npurge-token: token\ncache-dir: cache\nsites:
  - { hosts: [a.test, '*.a.test'], source: a }
  - { hosts: [b.a.test], source: b }
  - { hosts: [one.test], source: '${origin.url}' }
  - { hosts: [two.test], source: '${origin.url}' }`)
  const server = await startCommand(t, ['--config', file])
  const who = async (...hosts) => {
    const seen = []
    for (const host of hosts) seen.push((await ask(server.port, '/who', { host })).text)
    return seen.join()
  }
  assert.equal(await who('A.test.:80', 'x.y.a.test', 'b.a.test', 'one.test', 'two.test', 'one.test'), 'a,a,b,v1,v2,v1')
  assert.equal((await ask(server.port, '/who', { host: 'xa.test' })).status, 421)

  const purge = async (query, authorization = 'Bearer token') =>
    (await ask(adminOf(server), `/purge?key=who${query}`, { authorization }, 'POST')).status
  assert.deepEqual(
    [await purge('', 'Bearer x'), await purge('&host=x'), await purge('&host=a.test'), await purge('&host=two.test')],
    [401, 404, 409, 200],
  )
  assert.equal(await who('one.test', 'two.test'), 'v1,v3')
  await until(() =>
    jsonLines(server.stderr).some(({ msg, site, purged }) => msg === 'purged' && site === 'two.test' && purged === 1),
  )
  await until(() => jsonLines(server.stdout).length === 9)
  assert.deepEqual(
    jsonLines(server.stdout)
      .map(({ site }) => site)
      .slice(1, 4),
    ['a.test', 'b.a.test', 'one.test'],
  )
  const { text } = await ask(adminOf(server), '/metrics')
  assert.match(text, /^serve_content_cache_served_bytes_total\{site="one.test"\} 4$/m)
  assert.match(text, /^serve_content_origin_requests_total\{.*site="two.test".*\} 2$/m)
})

it('reloads all of the file or none of it, and keeps what an unchanged source has cached', async (t) => {
  const origin = await startOrigin(t, (q, r) => answer(q, r, TEN, { 'cache-control': 'max-age=60' }))
  const text = (source, more = '') =>
    `${more}\nsites:\n  - source: ${source}\n  - { hosts: o.test, source: '${origin.url}' }`
  const file = fileOf(text('a'))
  const server = await startCommand(t, ['--config', file])
  for (const [next, message, served] of [
    [text('absent'), /old settings stay.*line 3: there is no folder/, 'a'],
    [text('b', 'workers: 2'), /a change of workers needs a restart/, 'a'],
    [text('b'), /^reloaded$/, 'b'],
  ]) {
    assertWhole(await ask(server.port, '/x', { host: 'o.test' }), TEN)
    fs.writeFileSync(file, next)
    server.child.kill('SIGHUP')
    await until(() => message.test(jsonLines(server.stderr).at(-1)?.msg))
    assertWhole(await ask(server.port, '/who'), served)
  }
  assertWhole(await ask(server.port, '/x', { host: 'o.test' }), TEN)
  assert.equal(origin.requests.length, 1)
})

it('explains a failure in one line, under an id that only a trusted proxy may give', async (t) => {
  const origin = await startOrigin(t, (_, response) => response.writeHead(500, { 'x-amz-request-id': 'R1' }).end())
  const headers = { 'x-forwarded-for': '198.51.100.9, 203.0.113.7, 10.1.1.1', 'x-request-id': 'abc', 'user-agent': 'u' }
  for (const [ranges, client, isTrusted] of [
    [['127.0.0.1', '10.0.0.0/8'], '203.0.113.7', true],
    [['10.0.0.0/8'], '127.0.0.1', false],
  ]) {
    const server = await startCommand(t, [
      origin.url,
      '--log',
      '--origin-retries',
      '0',
      ...ranges.flatMap((range) => ['--trust-proxy', range]),
    ])
    const id = (await ask(server.port, '/a', headers)).headers['x-request-id']
    const [line, failure] = [
      await until(() => jsonLines(server.stdout)[0]),
      await until(() => jsonLines(server.stderr)[0]),
    ]
    assert.deepEqual([line.client, line.id, failure.id, id === 'abc', line.userAgent], [client, id, id, isTrusted, 'u'])
    assert.ok(line.originMs > 0 && line.ttfbMs >= line.originMs && !failure.err.stack)
    for (const said of [line.error, failure.err.message]) assert.match(said, /answered 500 \(request id R1\)/)
  }
})

it('signs links for the site of a URL, and logs none of their signatures', async (t) => {
  const file = fileOf(
    `sites:\n  - { hosts: a.test, source: a, link-secret: ${SECRET} }\n  - { source: b, link-secret: ${'x'.repeat(32)} }`,
  )
  const server = await startCommand(t, ['--config', file, '--log'])
  const { pathname } = new URL((await runCommand(['sign', 'https://a.test/who', '--config', file])).stdout)
  assertWhole(await ask(server.port, pathname, { host: 'a.test' }), 'a')
  assert.equal((await ask(server.port, pathname)).status, 403)
  assert.equal((await until(() => jsonLines(server.stdout)[0])).url, '/_s.signed/who')
  assert.match((await runCommand(['sign', '/who', '--config', file])).stderr, /different secrets/)
})

it('lets only the named origins read, beside a plugin that registers @fastify/cors', async (t) => {
  const root = tempDir({
    a: TEN,
    'p.mjs': `export default (app) => app.register(import('${PROJECT}/node_modules/@fastify/cors/index.js'))`,
  })
  const { port } = await startCommand(t, [root, '--cors-origin', 'https://A.test/'])
  const allowed = async (origin) => {
    const { headers } = await ask(port, '/a', { origin })
    return [headers['access-control-allow-origin'], headers.vary]
  }
  assert.deepEqual(
    [await allowed('https://a.test'), await allowed('https://b.test')],
    [
      ['https://a.test', 'Origin'],
      [undefined, 'Origin'],
    ],
  )
  assertWhole(await ask((await startCommand(t, [root, '--cors', '--plugin', `${root}/p.mjs`])).port, '/a'), TEN)
})
