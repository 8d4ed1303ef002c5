// Several sites on one host, lists of sources, and what the command says in its first minute.
import assert from 'node:assert/strict'
import fs from 'node:fs'
import { describe, it } from 'node:test'
import { TEN, tempDir } from '../support/app.ts'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { answer, objectsUnder, startOrigin } from '../support/origin.ts'
import { freePort, jsonLines, runCommand, startCommand, until } from '../support/processes.ts'

const [SECRET, OTHER_SECRET] = ['s', 'o'].map((letter) => letter.repeat(32))
const HTML = { accept: 'text/html' }

/** Writes `settings` as the configuration file into a new folder with `files`, and gives the flags that name it. */
function configure(settings, files = {}) {
  const dir = tempDir({ ...files, 'gateway.json': JSON.stringify(settings) })
  return Object.assign(['--config', `${dir}/gateway.json`], { dir })
}

describe('sites that share a host', () => {
  const files = {
    'www/who': 'www',
    'www/a/who': 'shadowed',
    'www/ab': 'www',
    'a/who': 'a',
    'a/b/who': 'shadowed',
    'b/who': 'b',
  }

  it('get the paths under their prefixes, the longest first, with their own settings', async (t) => {
    const sites = [
      { prefix: 'a/b/', source: 'b', 'max-age': 2 },
      { source: 'www', list: true },
      { prefix: '/a', source: 'a', 'max-age': 1, list: true },
      { prefix: '/bü ro', source: 'b', 'max-age': 2 },
    ]
    const server = await startCommand(t, configure({ log: true, sites }, files))
    for (const [path, text, cacheControl] of [
      ['/ab', 'www', 'no-cache'],
      ['/a/who', 'a', 'public, max-age=1'],
      ['/%61/who?/b/', 'a', 'public, max-age=1'],
      ['http://test/a/b/who', 'b', 'public, max-age=2'],
      ['/b%C3%BC%20ro/who', 'b', 'public, max-age=2'],
    ]) {
      const response = await ask(server.port, path)
      assert.deepEqual([response.text, response.headers['cache-control']], [text, cacheControl], path)
    }
    await until(() => jsonLines(server.stdout).length === 5)
    assert.deepEqual(
      jsonLines(server.stdout).map(({ site }) => site),
      ['default', 'default/a', 'default/a', 'default/a/b', 'default/bü ro'],
    )
    for (const path of ['//a/who', '/./a/who', '/a%2Fwho'])
      assert.equal((await ask(server.port, path)).headers.location, '/a/who', path)
    for (const path of ['/a%5Cwho', '/x/../a/who', '/A/who'])
      assert.equal((await ask(server.port, path)).status, 404, path)
    assert.equal((await ask(server.port, '/a')).headers.location, './a/')
    const listings = [(await ask(server.port, '/')).json, (await ask(server.port, '/a/')).json]
    assert.deepEqual(
      listings.map(({ dirs, files }) => [dirs, files]),
      [
        [[], ['ab', 'who']],
        [[], ['who']],
      ],
    )
  })

  it('are nested only on the hosts that they share, but a closed source is left out on all', async (t) => {
    const sites = [
      { hosts: ['one.test', 'two.test'], source: 'www' },
      { hosts: 'one.test', prefix: '/a', source: 'a' },
      { hosts: 'one.test', prefix: '/signed', source: 'www/closed', 'link-secret': SECRET },
      { hosts: 'three.test', prefix: '/b', source: 'b' },
      { source: 'www' },
    ]
    const { port } = await startCommand(t, configure({ sites }, { ...files, 'www/closed/who': 'closed' }))
    assertWhole(await ask(port, '/a/who', { host: 'one.test' }), 'a')
    assertWhole(await ask(port, '/a/who', { host: 'two.test' }), 'shadowed')
    for (const host of ['one.test', 'two.test']) assert.equal((await ask(port, '/closed/who', { host })).status, 404)
    assert.equal((await ask(port, '/who', { host: 'three.test' })).status, 404)
  })

  it('follow a link that names a closed source when it gets a new target', async (t) => {
    const sites = [{ source: 'www' }, { prefix: '/signed', source: 'closed', 'link-secret': SECRET }]
    const flags = configure({ sites }, { 'www/1/who': '', 'www/2/who': '' })
    fs.symlinkSync('www/1', `${flags.dir}/closed`)
    const { port } = await startCommand(t, flags)
    assert.deepEqual([(await ask(port, '/1/who')).status, (await ask(port, '/2/who')).status], [404, 200])
    fs.symlinkSync('www/2', `${flags.dir}/next`)
    fs.renameSync(`${flags.dir}/next`, `${flags.dir}/closed`)
    await until(async () => (await ask(port, '/2/who')).status === 404)
  })

  it('sign links with their own secrets', async (t) => {
    const sites = [
      { source: 'www', 'link-secret': SECRET },
      { prefix: '/a', source: 'a', 'link-secret': OTHER_SECRET },
    ]
    const flags = configure({ sites }, files)
    const { port } = await startCommand(t, flags)
    for (const [path, text] of [
      ['/who', 'www'],
      ['/a/who', 'a'],
    ])
      assertWhole(await ask(port, (await runCommand(['sign', path, ...flags])).stdout.trim()), text)
  })

  it('are purged together by their host, or one by one', async (t) => {
    let version = 1
    const { url } = await startOrigin(t, (request, response) =>
      answer(request, response, `v${version}`, { etag: `"${version}"` }),
    )
    const sites = ['/', '/a', '/b'].map((prefix) => ({ hosts: 'one.test', prefix, source: url }))
    const admin = await freePort()
    const { port } = await startCommand(t, configure({ 'cache-ttl': '1h', 'metrics-port': admin, sites }))
    const versions = () =>
      Promise.all(['/k', '/a/k', '/b/k'].map(async (path) => (await ask(port, path, { host: 'one.test' })).text))
    await versions()
    for (const [query, expected] of [
      ['host=one.test/a&key=k', ['v1', 'v2', 'v1']],
      ['host=one.test/&key=k', ['v3', 'v2', 'v1']],
      ['key=/b/k', ['v3', 'v2', 'v4']],
      ['prefix=/a/', ['v3', 'v5', 'v4']],
      ['host=one.test&key=k', ['v6', 'v6', 'v6']],
      ['prefix=/b', ['v6', 'v6', 'v7']],
    ]) {
      version++
      assert.equal((await ask(admin, `/purge?${query}`, {}, 'POST')).status, 200)
      assert.deepEqual(await versions(), expected, query)
    }
    assert.equal((await ask(admin, '/purge?host=one.test/c&key=k', {}, 'POST')).status, 404)
  })

  it('need plain prefixes that differ', async () => {
    for (const [prefixes, message] of [
      [['/a', 'a/'], /an earlier site also has one.test; .* different prefixes/],
      [['/', '/:user'], /must be a plain path/],
      [['/a%20b', '/c'], /must be a plain path/],
      [['/', '/a/../b'], /must be a plain path/],
    ]) {
      const sites = prefixes.map((prefix) => ({ hosts: 'one.test', prefix, source: '.' }))
      const { code, stderr } = await runCommand(configure({ sites }))
      assert.match(stderr, message)
      assert.equal(code, 2)
    }
  })
})

describe('a list of sources', () => {
  const files = { 'new/page': 'new', 'old/page': 'old', 'old/chunk': 'chunk' }

  it('can be given in the file, as arguments, or in the variable', async (t) => {
    const flags = configure({ source: ['new', 'old'] }, files)
    const sources = [`${flags.dir}/new`, `${flags.dir}/old`]
    for (const [args, env] of [[flags], [sources], [[], { SERVE_CONTENT_SOURCE: sources.join('\n') }]]) {
      const { port, stdout } = await startCommand(t, args, { env })
      assert.deepEqual([(await ask(port, '/page')).text, (await ask(port, '/chunk')).text], ['new', 'chunk'])
      assert.match(stdout, /serving .*new, then .*old/)
    }
  })

  it('starts without one of its folders, and has no 404 until that is back', async (t) => {
    const flags = configure({ source: ['later', 'old'] }, files)
    const { port } = await startCommand(t, flags)
    assert.deepEqual([(await ask(port, '/page')).text, (await ask(port, '/none')).status], ['old', 503])
    fs.renameSync(`${flags.dir}/new`, `${flags.dir}/later`)
    await until(async () => (await ask(port, '/page')).text === 'new')
    assert.equal((await ask(port, '/none')).status, 404)
  })

  it("keeps a failed origin's rules in an idle worker and across a reload", async (t) => {
    let isDown = false
    const objects = objectsUnder('/', { _headers: '/staff/*\n  Basic-Auth: ann:tulip' })
    const first = await startOrigin(t, (request, response) =>
      isDown ? response.destroy() : objects(request, response),
    )
    const second = await startOrigin(t, objectsUnder('/', { page: 'page', 'staff/plan': 'secret' }))
    const server = await startCommand(t, [first.url, second.url, '--site', '--workers', '2', '--origin-retries', '0'])
    await until(() => first.requests.filter(({ url }) => url === '/_headers').length === 2 && first.busy === 0)
    isDown = true
    for (const reloads of [1, 2]) {
      for (const [path, status] of [
        ['/page', 200],
        ['/page', 200],
        ['/staff/plan', 401],
        ['/staff/plan', 401],
      ])
        assert.equal((await ask(server.port, path)).status, status)
      server.child.kill('SIGHUP')
      await until(() => server.stderr.match(/"reloaded"/g)?.length === reloads)
    }
  })

  it('is checked and purged source by source', async (t) => {
    const [first, second] = [
      await startOrigin(t, objectsUnder('/', { a: 'a' })),
      await startOrigin(t, objectsUnder('/', { b: 'b' })),
    ]
    const dead = `http://127.0.0.1:${await freePort()}/`
    const checked = await runCommand([dead, first.url, '--check', '--origin-retries', '0'])
    assert.deepEqual(
      [checked.code, checked.stderr.includes(dead), checked.stdout.match(/is ready/g).length],
      [1, true, 1],
    )

    const admin = await freePort()
    const { port, stderr } = await startCommand(t, [
      tempDir(),
      first.url,
      second.url,
      '--cache-ttl',
      '1h',
      '--metrics-port',
      `${admin}`,
    ])
    for (const key of ['a', 'b']) assertWhole(await ask(port, `/${key}`), key)
    assert.deepEqual([(await ask(admin, '/purge?prefix=/', {}, 'POST')).text, stderr], ['purged 2\n', ''])
  })
})

describe('the first minute', () => {
  it('serves a single file under its name and at the root, and nothing beside it', async (t) => {
    const dir = tempDir({
      '.my file.txt': TEN,
      '.my file.txt.gz': 'other',
      'index.html': 'other',
      _redirects: '/* /gone 410!',
    })
    const { port } = await startCommand(t, [`${dir}/.my file.txt`, '--site', '-p', '0'])
    assertWhole(await ask(port, '/', { 'accept-encoding': 'gzip' }), TEN)
    assertSpans(await ask(port, '/.my%20file.txt', { range: 'bytes=1-2' }), TEN, [1, 2])
    for (const path of ['/index.html', '/_redirects', '/.my%20file.txt.gz'])
      assert.equal((await ask(port, path)).status, 404)
    fs.rmSync(`${dir}/.my file.txt`)
    assert.equal((await ask(port, '/')).status, 503)
  })

  it('gives each site a line, and suggests --list for a folder without an index', async (t) => {
    const sites = [
      { hosts: ['one.test', 'two.test'], source: 'www' },
      { prefix: '/files', source: 'files' },
      { prefix: '/listed', source: 'files', list: true },
    ]
    const flags = configure({ sites }, { 'www/index.html': '', 'files/a': '' })
    const server = await startCommand(t, flags)
    assert.deepEqual(server.stdout.replaceAll(flags.dir, '').split('\n'), [
      `Listening on ${server.url} and serving 3 sites`,
      '  one.test/, two.test/  /www',
      '  */files/              /files (there is no index.html; add --list to list the files)',
      '  */listed/             /files',
      '',
    ])
  })

  it("shows the request's id on the page of a 5xx", async (t) => {
    const server = await startCommand(t, [
      `http://127.0.0.1:${await freePort()}/`,
      '--origin-retries',
      '0',
      '--trust-proxy',
      '127.0.0.1',
    ])
    const { status, text } = await ask(server.port, '/a', { ...HTML, 'x-request-id': '<b>7' })
    assert.deepEqual([status, /Request ID: <code>(.*?)<\/code>/.exec(text)[1].replace(/&\S+?;/g, '_')], [502, '_b_7'])
    await until(() => jsonLines(server.stderr).some(({ id }) => id === '<b>7'))
  })

  it('suggests a name only where it is near', async () => {
    for (const [name, nearest] of [
      ['basic-auth'],
      ['gzip'],
      ['prot', 'port'],
      ['password', 'password-file'],
      ['maxAge', 'max-age'],
    ]) {
      for (const args of [['.', `--${name}`], configure({ source: '.', [name]: 'x' })])
        assert.equal(/the nearest is -*([\w-]+)/.exec((await runCommand(args)).stderr)?.[1], nearest, name)
    }
  })

  it('names the likely mistake', async () => {
    const closed = { hosts: 'one.test', source: 'www/staff', 'link-secret': SECRET }
    for (const [args, message] of [
      [['purg', '--gateway', 'http://127.0.0.1:1'], /meant as a command, the nearest is purge/],
      [['help'], /the nearest is --help/],
      [['.', '-p', '8000', '--metrics-port', '8000', '--check'], /--metrics-port must be a port of its own/],
      [configure({ sites: [{ source: '.', host: 'one.test' }] }), /the names of a site are its "hosts"/],
      [[...configure({ source: '.', 'password-file': 'none' }, { none: '' }), '--check'], /none has no users/],
      [
        [...configure({ sites: [{ source: 'www' }, closed] }, { 'www/staff/a': '' }), '--check'],
        /serves the same files to anyone/,
      ],
    ])
      assert.match((await runCommand(args)).stderr, message)
  })

  it('warns of passwords that would cross a network without TLS', async () => {
    const dir = tempDir({ htpasswd: '', 'www/_headers': '/*\n  Basic-Auth: ann:tulip' })
    const warningsOf = async (...flags) =>
      (await runCommand([`${dir}/www`, '--site', '--password-file', `${dir}/htpasswd`, '--check', ...flags])).stderr
    assert.match(
      await warningsOf('--host', '0.0.0.0'),
      /--password-file asks for passwords.*\n.*Basic-Auth in _headers asks/,
    )
    assert.doesNotMatch(await warningsOf(), /without TLS/)
  })
})
