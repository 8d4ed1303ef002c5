import assert from 'node:assert/strict'
import fs from 'node:fs'
import http2 from 'node:http2'
import net from 'node:net'
import path from 'node:path'
import { describe, it } from 'node:test'
import { Worker } from 'node:worker_threads'
import bcrypt from 'bcryptjs'
import { describeError, UsageError } from '../../src/cli/arguments.ts'
import { readPasswordFile } from '../../src/cli/config/password-file.ts'
import { requirePassword } from '../../src/cli/gateway/passwords.ts'
import serveContent from '../../src/index.ts'
import { start, TEN, tempDir } from '../support/app.ts'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { installWithoutPeers, launchServer, PROJECT, runCommand, startCommand, until } from '../support/processes.ts'

/** Each hash has a new salt, so no test finds a login that another test has left in the process's cache. */
const line = (user, password, cost = 4) => `${user}:${bcrypt.hashSync(password, cost)}\n`
const basic = (pair, encoding = 'utf8') => ({
  authorization: `Basic ${Buffer.from(pair, encoding).toString('base64')}`,
})
const fileOf = (bytes) => path.join(tempDir({ passwords: bytes }), 'passwords')
const usersOf = (bytes) => readPasswordFile(fileOf(bytes)).map(({ user }) => user)

function refusalOf(file) {
  try {
    readPasswordFile(file)
  } catch (error) {
    assert.ok(error instanceof UsageError)
    return describeError(error)
  }
  assert.fail('the file was accepted')
}

/** Starts a guarded app that believes X-Forwarded-For. `arrived` and `closed` count the requests that reach the hook. */
async function guarded(t, passwords, { realm = 'staff', ...appOptions } = {}) {
  const counts = { arrived: 0, closed: 0 }
  const build = (app) => {
    app.addHook('onRequest', (request, reply, done) => {
      counts.arrived++
      const closing = appOptions.http2 ? reply.raw.stream : request.raw
      closing.on('close', () => counts.closed++)
      done()
    })
    app.addHook('onRequest', requirePassword(readPasswordFile(fileOf(passwords)), realm))
    app.register(serveContent, { root: tempDir({ 'a.txt': TEN }) })
  }
  const site = await start(t, build, { trustProxy: true, logger: false, ...appOptions })
  const from = (client, pair) => site.ask('/a.txt', { ...basic(pair), 'x-forwarded-for': client })
  const statusOf = async (pair, encoding) => (await site.ask('/a.txt', basic(pair, encoding))).status
  return { ...site, counts, from, statusOf }
}

/** Records the passwords that reach the bcrypt thread. With `isHeld`, the first check waits for `release`. */
function watchThread(t, { isHeld = false } = {}) {
  const { postMessage } = Worker.prototype
  let sendHeld
  const watch = {
    passwords: [],
    release() {
      sendHeld?.()
      sendHeld = undefined
    },
  }
  t.mock.method(Worker.prototype, 'postMessage', function (message) {
    watch.last = message
    watch.passwords.push(message.spellings[0])
    if (isHeld && watch.passwords.length === 1) sendHeld = () => postMessage.call(this, message)
    else postMessage.call(this, message)
  })
  t.after(watch.release)
  return watch
}

/** Sends one request for each pair on a single connection, and collects the statuses of the responses. */
function pipeline(t, port, client, pairs) {
  const socket = net.connect(port, '127.0.0.1').on('error', () => {})
  t.after(() => socket.destroy())
  const requestOf = (pair) =>
    `GET /a.txt HTTP/1.1\r\nHost: test\r\nX-Forwarded-For: ${client}\r\nAuthorization: ${basic(pair).authorization}\r\n\r\n`
  let received = ''
  socket.on('data', (chunk) => {
    received += chunk
  })
  socket.write(pairs.map(requestOf).join(''))
  return { socket, statuses: () => [...received.matchAll(/HTTP\/1\.1 (\d+)/g)].map(([, status]) => Number(status)) }
}

describe('a password file', () => {
  it('may have comments, blank lines, any line ending and any usual encoding', () => {
    const text = `# staff\r\n\r\n  ${line('zoë', 'a').trim()}:a comment\r\n${line('__proto__', 'b')}`
    const utf16 = Buffer.from(`\ufeff${text}`, 'utf16le')
    const files = [
      text,
      `\ufeff${text}`,
      text.normalize('NFD'),
      Buffer.from(text, 'latin1'),
      utf16,
      Buffer.from(utf16).swap16(),
    ]
    for (const bytes of files) assert.deepEqual(usersOf(bytes), ['zoë', '__proto__'])
  })

  it('is refused for another hash, with its kind and the fix but never the hash', () => {
    const good = bcrypt.hashSync('tulip', 4)
    for (const [hash, kind] of [
      ['$apr1$Zk3vQ1aa$0123456789abcdefghijk.', 'apr1 (MD5)'],
      ['$1$Zk3vQ1aa$0123456789abcdefghijk.', 'MD5-crypt'],
      ['{SHA}0123456789abcdefghijklmnopq=', 'SHA-1'],
      ['$5$Zk3vQ1aa$0123456789', 'SHA-crypt (SHA-256)'],
      ['$6$rounds=9000$Zk3vQ1aa$0123456789', 'SHA-crypt (SHA-512)'],
      ['$argon2id$v=19$m=16,t=2,p=1$Zk3vQ1aa$0123456789', 'Argon2'],
      ['$7$Zk3vQ1aa$0123456789', 'unknown kind'],
      ['Zk3vQ1aa01234', 'crypt (DES)'],
      ['open sesame', 'plain text'],
      [good.slice(0, -1), 'damaged bcrypt'],
      [good.replace('$2b', '$2x'), 'obsolete bcrypt'],
      [good.replace('$04', '$31'), 'cost 31, but the cost must be from 4 to 17'],
      [good.replace('$04', '$03'), 'cost 3,'],
    ]) {
      const file = fileOf(`${line('ann', 'tulip')}\nbob:${hash}\n`)
      const message = refusalOf(file)
      assert.ok(message.startsWith(`${file}:3: the user "bob" has `) && message.includes(kind), message)
      assert.ok(message.endsWith(`htpasswd -B -C 10 ${file} bob`), message)
      assert.ok(!message.includes(hash.slice(-8)), message)
    }
  })

  it('is refused for a repeated user or a stray line', () => {
    const twice = line('zoë', 'a') + line('zoë'.normalize('NFD'), 'b')
    assert.match(refusalOf(fileOf(twice)), /:2: the user ".*" is also on line 1/)
    for (const stray of ['sesame', ':sesame']) {
      const message = refusalOf(fileOf(stray))
      assert.match(message, /:1: this line is not USER:HASH/)
      assert.doesNotMatch(message, /sesame/)
    }
  })

  it('keeps a name as text in the message and in the suggested command', () => {
    assert.ok(refusalOf(fileOf("o'x; \x1b[2J:sesame")).endsWith(String.raw` 'o'\''x; \x1b[2J'`))
  })

  it('must be a regular file of a sane size', () => {
    const large = fileOf('')
    fs.truncateSync(large, 17 * 1024 * 1024)
    assert.match(refusalOf(large), /cannot read the password file .*: it is larger than 16 MiB/)
    assert.match(refusalOf(tempDir()), /it is not a regular file/)
    assert.match(refusalOf(path.join(tempDir(), 'none')), /ENOENT/)
  })
})

describe('the password hook', () => {
  it('admits each user with their own password only, under every bcrypt prefix', async (t) => {
    const users = ['a', 'b', 'y'].map((minor) => line(minor, `of:${minor}`).replace('$2b$', `$2${minor}$`))
    const { statusOf, ask } = await guarded(t, users.join(''))
    for (const pair of ['a:of:a', 'b:of:b', 'y:of:y']) assert.equal(await statusOf(pair), 200)
    for (const pair of ['a:of:b', 'A:of:a', 'a:', 'a', ':of:a', 'constructor:x', 'a:\0', `a:${'x'.repeat(8000)}`]) {
      assert.equal(await statusOf(pair), 401)
    }
    for (const authorization of ['Basic', 'Basic ???', 'Bearer YTpvZjph']) {
      assert.equal((await ask('/a.txt', { authorization })).status, 401)
    }
  })

  it('admits nobody if the file has no users', async (t) => {
    const { statusOf } = await guarded(t, '# nobody\n')
    assert.deepEqual([await statusOf('ann:tulip'), await statusOf(':')], [401, 401])
  })

  it('accepts accents in UTF-8 or Latin-1, composed or not', async (t) => {
    const { statusOf } = await guarded(t, line('zoë', 'café') + line('rené', 'café'.normalize('NFD')))
    for (const pair of ['zoë:café', 'rené:café']) {
      const statuses = [await statusOf(pair), await statusOf(pair.normalize('NFD')), await statusOf(pair, 'latin1')]
      assert.deepEqual(statuses, [200, 200, 200])
    }
    assert.equal(await statusOf('zoë:cafe'), 401)
  })

  it('keeps any realm inside its quotes', async (t) => {
    const { ask } = await guarded(t, '', { realm: 'é"\\\r\n\ud800' })
    const { headers } = await ask('/none')
    assert.equal(headers['www-authenticate'], 'Basic realm="%C3%A9%22%5C%0D%0A%EF%BF%BD", charset="UTF-8"')
  })

  it('hashes a right password once for concurrent and later requests', async (t) => {
    const site = await guarded(t, line('ann', 'tulip'))
    const watch = watchThread(t, { isHeld: true })
    const clients = ['192.0.2.1', '192.0.2.1', '192.0.2.2']
    const responses = clients.map((client) => site.from(client, 'ann:tulip'))
    await until(() => site.counts.arrived === 3)
    watch.release()
    for (const response of await Promise.all(responses)) assertWhole(response, TEN)
    for (const client of clients) assertWhole(await site.from(client, 'ann:tulip'), TEN)
    assert.deepEqual(watch.passwords, ['tulip'])
  })

  it("does not let a client test guesses against another client's remembered login", async (t) => {
    const site = await guarded(t, line('ann', 'tulip'))
    const watch = watchThread(t)
    for (const client of ['192.0.2.1', '192.0.2.2']) assertWhole(await site.from(client, 'ann:tulip'), TEN)
    assert.deepEqual(watch.passwords, ['tulip', 'tulip'])
  })

  it('remembers a login across hooks, but not after its hash has changed or gone', async (t) => {
    const ann = line('ann', 'tulip')
    const watch = watchThread(t)
    const statusWith = async (passwords) => (await guarded(t, passwords)).statusOf('ann:tulip')
    assert.deepEqual([await statusWith(ann), await statusWith(ann + line('bob', 'x'))], [200, 200])
    assert.equal(watch.passwords.length, 1)
    assert.deepEqual([await statusWith(line('ann', 'rose')), await statusWith(ann.replace('ann', 'bob'))], [401, 401])
  })

  it("gives an unknown user and a cheap hash the work of the file's highest cost", async (t) => {
    const { statusOf } = await guarded(t, line('ann', 'tulip', 4) + line('bob', 'rose', 6))
    const watch = watchThread(t)
    assert.equal(await statusOf('eve:rose'), 401)
    assert.deepEqual([bcrypt.getRounds(watch.last.hash), watch.last.hash.length], [6, 60])
    assert.equal(await statusOf('ann:rose'), 401)
    assert.equal(watch.last.mismatchCost, 6)
  })

  for (const [name, flooders, other] of [
    ['an IPv4 address', ['192.0.2.1', '192.0.2.1:81', '192.0.2.1:82'], '192.0.2.2'],
    ['a mapped IPv4 address', Array(3).fill('::ffff:192.0.2.1'), '::ffff:192.0.2.2'],
    ['an IPv6 network', ['2001:db8::1', '2001:DB8:0:0:1:2:3:4', '[2001:db8::5:6:7:8]:81'], '2001:db8:0:1::1'],
  ]) {
    it(`lets another client pass the queue of ${name}`, async (t) => {
      const site = await guarded(t, line('ann', 'tulip'))
      const watch = watchThread(t, { isHeld: true })
      const responses = []
      for (const [index, client] of [...flooders, other].entries()) {
        responses.push(site.from(client, client === other ? 'ann:tulip' : `ann:guess${index}`))
        await until(() => site.counts.arrived === index + 1)
      }
      watch.release()
      await Promise.all(responses)
      assert.deepEqual(watch.passwords, ['guess0', 'tulip', 'guess1', 'guess2'])
    })
  }

  it('refuses only the flooding client when the queue is full', async (t) => {
    const site = await guarded(t, line('ann', 'tulip') + line('bob', 'rose'))
    assertWhole(await site.from('192.0.2.1', 'bob:rose'), TEN)
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const watch = watchThread(t, { isHeld: true })
    const untilArrived = async (count) => {
      while (site.counts.arrived < count) await new Promise(setImmediate)
    }
    const flood = pipeline(t, site.port, '192.0.2.1', Array(2048).fill('ann:guess'))
    await untilArrived(2049)
    const refused = await site.from('192.0.2.1', 'ann:one more')
    assert.deepEqual([refused.status, refused.headers['retry-after']], [503, '5'])
    assertWhole(await site.from('192.0.2.1', 'bob:rose'), TEN)
    const login = site.from('192.0.2.2', 'ann:tulip')
    await untilArrived(2052)
    t.mock.timers.reset()
    watch.release()
    assertWhole(await login, TEN)
    await until(() => flood.statuses().length === 2048)
    assert.deepEqual(flood.statuses(), [...Array(2047).fill(401), 503])
  })

  it('refuses a request whose check has not begun after ten seconds', async (t) => {
    const site = await guarded(t, line('ann', 'tulip'))
    const watch = watchThread(t, { isHeld: true })
    t.mock.timers.enable({ apis: ['setTimeout'] })
    const responses = []
    for (const pair of ['ann:tulip', 'ann:guess']) {
      responses.push(site.from('192.0.2.1', pair))
      while (site.counts.arrived < responses.length) await new Promise(setImmediate)
    }
    t.mock.timers.tick(10_000)
    assert.equal((await responses[1]).status, 503)
    watch.release()
    assertWhole(await responses[0], TEN)
  })

  it('drops the checks of pipelined requests whose client has left', async (t) => {
    const site = await guarded(t, line('ann', 'tulip'))
    const watch = watchThread(t, { isHeld: true })
    const { socket } = pipeline(t, site.port, '192.0.2.1', ['ann:a', 'ann:b', 'ann:c'])
    await until(() => site.counts.arrived === 3)
    socket.destroy()
    await until(() => site.counts.closed === 3)
    watch.release()
    assertWhole(await site.from('192.0.2.1', 'ann:tulip'), TEN)
    assert.deepEqual(watch.passwords, ['a', 'tulip'])
  })

  it('drops the checks of HTTP/2 streams that were reset', async (t) => {
    const site = await guarded(t, line('ann', 'tulip'), { http2: true })
    const watch = watchThread(t, { isHeld: true })
    const session = http2.connect(`http://127.0.0.1:${site.port}`)
    const streams = ['ann:a', 'ann:b', 'ann:c'].map((pair) => session.request({ ':path': '/a.txt', ...basic(pair) }))
    await until(() => site.counts.arrived === 3)
    for (const stream of streams) stream.close(http2.constants.NGHTTP2_CANCEL)
    await until(() => site.counts.closed === 3)
    session.destroy()
    watch.release()
    const { status, headers } = await site.ask('/a.txt', basic('ann:tulip'))
    assert.deepEqual([status, watch.passwords], [200, ['a', 'tulip']])
    assert.match(headers['cache-control'], /^private/)
  })

  it('fails closed if the thread fails, and starts a new thread', async (t) => {
    const { statusOf } = await guarded(t, line('ann', 'tulip'))
    const { postMessage } = Worker.prototype
    function sendNonsense() {
      postMessage.call(this, {})
    }
    t.mock.method(Worker.prototype, 'postMessage', sendNonsense, { times: 1 })
    assert.deepEqual([await statusOf('ann:tulip'), await statusOf('ann:tulip')], [500, 200])
  })
})

describe('--password-file', () => {
  const ANN = basic('ann:tulip')
  const PUBLIC_HEADERS = {
    'cache-control': 'public, s-maxage=60',
    'cdn-cache-control': 'max-age=60',
    'x-accel-expires': '60',
  }

  function assertPrivate({ headers }, label) {
    assert.match(headers['cache-control'] ?? '', /^private/, label)
    assert.doesNotMatch(headers['cache-control'], /public|s-maxage/, label)
    assert.deepEqual([headers['cdn-cache-control'], headers['x-accel-expires']], [undefined, undefined], label)
  }

  it('challenges every path, and keeps every kind of response out of shared caches', async (t) => {
    const rules = Object.entries(PUBLIC_HEADERS).map(([name, value]) => `  ${name}: ${value}\n`)
    const dir = tempDir({
      'www/a.txt': TEN,
      'www/docs/b.txt': TEN,
      'www/_headers': `/*\n${rules.join('')}`,
      'www/_redirects': '/old /a.txt 301\n',
      'plugin.mjs': `
        import { Readable } from 'node:stream'
        export default async (app) => {
          app.get('/own', (_, reply) => reply.headers(${JSON.stringify(PUBLIC_HEADERS)}).send('own'))
          app.get('/stream', (_, reply) => reply.send(Readable.from(['own'])))
        }`,
    })
    const { port } = await startCommand(t, [
      ...[
        path.join(dir, 'www'),
        '--password-file',
        fileOf(line('ann', 'tulip')),
        '--plugin',
        path.join(dir, 'plugin.mjs'),
      ],
      ...[
        '--site-files',
        '--list',
        '--zip-folders',
        '--cors',
        '--max-age',
        '1h',
        '--header',
        '/docs/** Cache-Control: public',
      ],
    ])
    const { etag } = (await ask(port, '/a.txt', ANN)).headers
    for (const [status, url, headers, method] of [
      [200, '/a.txt'],
      [200, '/a.txt', {}, 'HEAD'],
      [206, '/a.txt', { range: 'bytes=1-2' }],
      [304, '/a.txt', { 'if-none-match': etag }],
      [416, '/a.txt', { range: 'bytes=99-' }],
      [405, '/a.txt', {}, 'DELETE'],
      [404, '/none'],
      [301, '/old'],
      [301, '/docs'],
      [200, '/docs/'],
      [200, '/docs/?download=zip'],
      [200, '/own'],
      [200, '/stream'],
    ]) {
      const refused = await ask(port, url, headers, method)
      assert.equal(refused.status, 401, url)
      assert.match(refused.headers['www-authenticate'], /^Basic realm="[^"]+", charset="UTF-8"$/)
      assertPrivate(refused, url)
      const served = await ask(port, url, { ...headers, ...ANN }, method)
      assert.equal(served.status, status, url)
      assertPrivate(served, url)
    }
    assert.equal((await ask(port, '/a.txt', { accept: 'text/html' })).type, 'text/html')
    const preflight = { origin: 'https://app.test', 'access-control-request-method': 'GET' }
    assert.equal((await ask(port, '/a.txt', preflight, 'OPTIONS')).status, 204)
  })

  it('overrules a public origin, and does not pass the password on to it', async (t) => {
    const authorizations = new Set()
    const origin = await start(t, (app) =>
      app.get('/a.txt', (request, reply) => {
        authorizations.add(request.headers.authorization)
        reply.headers({ ...PUBLIC_HEADERS, etag: '"1"' }).send(TEN)
      }),
    )
    const { port } = await startCommand(t, [
      `http://127.0.0.1:${origin.port}`,
      '--password-file',
      fileOf(line('ann', 'tulip')),
    ])
    for (const label of ['miss', 'hit']) {
      const response = await ask(port, '/a.txt', ANN)
      assertWhole(response, TEN)
      assertPrivate(response, label)
    }
    assert.equal((await ask(port, '/a.txt')).status, 401)
    assert.deepEqual([...authorizations], [undefined])
  })

  for (const workers of ['1', '2']) {
    it(`is read again at a reload, with --workers ${workers}`, async (t) => {
      const file = fileOf(line('ann', 'tulip'))
      const server = await startCommand(t, [tempDir({ 'a.txt': TEN }), '--password-file', file, '--workers', workers])
      assertSpans(await ask(server.port, '/a.txt', { ...ANN, range: 'bytes=1-2' }), TEN, [1, 2])
      fs.writeFileSync(file, 'ann:sesame\n')
      server.child.kill('SIGHUP')
      await until(() => server.stderr.includes('plain text'))
      assertWhole(await ask(server.port, '/a.txt', ANN), TEN)
      fs.writeFileSync(file, line('bob', 'rose'))
      server.child.kill('SIGHUP')
      await until(() => /reloaded/.test(server.stdout + server.stderr))
      assert.equal((await ask(server.port, '/a.txt', ANN)).status, 401)
      assertWhole(await ask(server.port, '/a.txt', basic('bob:rose')), TEN)
      assert.doesNotMatch(server.stdout + server.stderr, /sesame|tulip|\$2b\$04/)
    })
  }

  it('does not start with a file that it cannot use', async () => {
    const { code, stderr } = await runCommand([tempDir(), '--password-file', fileOf('ann:{SHA}abc=\n')])
    assert.equal(code, 2)
    assert.match(stderr, /passwords:1: the user "ann" has a SHA-1 hash/)
  })

  for (const [name, commandOf] of [
    ['an installed package', () => installWithoutPeers(tempDir())],
    ['the source', () => path.join(PROJECT, 'test/support/command-from-source.mjs')],
  ]) {
    it(`checks passwords and then stops when it runs from ${name}`, async (t) => {
      const args = [commandOf(), tempDir({ 'a.txt': TEN }), '--password-file', fileOf(line('ann', 'tulip'))]
      const server = await launchServer(t, process.execPath, args)
      assertWhole(await ask(server.port, '/a.txt', ANN), TEN)
      server.child.kill('SIGTERM')
      assert.deepEqual(await server.exit, [0, null])
    })
  }
})
