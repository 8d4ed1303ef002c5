// The built package on Node.js for Windows, under Wine. Wine follows Windows in its paths, in letter case and short
// names, and in refusing a rename over an open file, but only among its own programs. So those make every change.
import assert from 'node:assert/strict'
import { X509Certificate } from 'node:crypto'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { buffer } from 'node:stream/consumers'
import { after, before, describe, it } from 'node:test'
import tls from 'node:tls'
import { KiB, MiB, noise, PNG, TEN, tempDir } from '../support/app.ts'
import { ask, assertSpans, assertWhole } from '../support/client.ts'
import { Blocks } from '../support/ipfs.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { freePort, isListening, PROJECT, until } from '../support/processes.ts'
import { certify } from '../support/tls.ts'
import { zip } from '../support/zip.ts'
import { onWindows, runNode, runProgram, startNode, startWine, stopWine, WINDOWS_COMMAND } from './wine.ts'

const TASKS = onWindows(path.join(import.meta.dirname, 'windows-tasks.mjs'))
/** Too large for the memory of small files. */
const MEDIUM = noise(600 * KiB)
/** Too large for the buffers of a socket, so a download that nobody reads keeps its file open. */
const LARGE = noise(32 * MiB)

const runTask = (args, options) => runNode([TASKS, ...args], options)
const runCommand = (args, options) => runNode([WINDOWS_COMMAND, ...args], options)
const startCommand = (t, args, options) => startNode(t, [WINDOWS_COMMAND, ...args], options)
const download = async (port, target) =>
  (await once(http.get({ host: '127.0.0.1', port, path: target, agent: false }), 'response'))[0]

/** Only a file that has not changed for two seconds is kept in memory, or could be kept open. */
const untilSettled = (file) => until(() => Date.now() - fs.statSync(file).ctimeMs > 2100)

before(startWine)
after(stopWine)

describe('a folder on Windows', () => {
  it('is served with types, ranges, conditions and a listing', async (t) => {
    const root = tempDir({ 'sub/ten.txt': TEN, 'sub/Grüße 日本': PNG, medium: MEDIUM })
    const { port } = await startCommand(t, [`${onWindows(root).toUpperCase()}\\`, '--list'])
    const ten = await ask(port, '/sub/ten.txt')
    assertWhole(ten, TEN)
    assert.equal((await ask(port, '/sub/ten.txt', { 'if-none-match': ten.headers.etag })).status, 304)
    assert.equal((await ask(port, encodeURI('/sub/Grüße 日本'))).type, 'image/png')
    assertSpans(await ask(port, '/medium', { range: 'bytes=1-2,500000-500009' }), MEDIUM, [1, 2], [500_000, 500_009])
    assert.match((await ask(port, '/sub/')).text, /Grüße 日本.*ten\.txt/s)
  })

  it('has one name for each file, which may have a tilde', async (t) => {
    const served = ['app~123.js', 'v~1/A~2.TXT', 'a long name.txt', 'a long folder/a.txt']
    const dir = tempDir(
      Object.fromEntries([...served, '.env', '.git/config', '../secret'].map((name) => [`www/${name}`, name])),
    )
    const root = path.join(dir, 'www')
    const listing = await runProgram(['cmd', '/c', 'dir', '/x', '/a'], { cwd: root })
    const [file, folder, env, git] = ['a long name.txt', 'a long folder', '.env', '.git'].map(
      (name) => new RegExp(`(\\S+~\\S+) +${name}\\s`).exec(listing)[1],
    )
    const shortNames = [file, `${folder}/a.txt`, env, `${git}/config`]
    await runNode(['-e', 'process.argv.slice(1).forEach((name) => fs.readFileSync(name))', ...shortNames], {
      cwd: root,
    })

    const refused = [
      ...[...shortNames, git, `${git}/`, `${folder}/`].flatMap((name) => [name, name.toLowerCase()]),
      ...['APP~123.JS', 'V~1/A~2.TXT', 'app~123.js.', 'app~123.js ', 'app~123.js::$DATA', 'v~1\\A~2.TXT', 'app*'],
      ...['..\\secret', onWindows(path.join(dir, 'secret')), '.ENV', 'nul', 'v~1/CON', 'aux.txt', 'COM1', 'CONIN$'],
    ]
    for (const server of [
      await startCommand(t, [onWindows(root), '--list']),
      await startNode(t, [TASKS, 'serveStatic', onWindows(root)]),
    ]) {
      for (const name of served) assertWhole(await ask(server.port, encodeURI(`/${name}`)), name)
      assert.match((await ask(server.port, '/v~1/')).text, /A~2\.TXT/)
      for (const name of refused) {
        const { status } = await ask(server.port, encodeURI(`/${name}`))
        assert.ok([400, 403, 404].includes(status), `${name} gave ${status}`)
      }
    }
  })

  it('lets a file be replaced after its download, and be moved aside during one', async (t) => {
    const cwd = tempDir({ small: 'old', medium: MEDIUM, large: LARGE, 1: 'new', 2: 'new', 3: 'new' })
    const { port } = await startCommand(t, ['.'], { cwd })
    await untilSettled(path.join(cwd, 'large'))
    assert.equal((await ask(port, '/small', {}, 'HEAD')).status, 200)
    assertWhole(await ask(port, '/medium'), MEDIUM)
    const running = await download(port, '/large')
    await runTask(['rename', '1', 'small', '2', 'medium', 'large', '.large.old', '3', 'large'], { cwd })
    for (const target of ['/small', '/medium', '/large']) assertWhole(await ask(port, target), 'new')
    assert.ok((await buffer(running)).equals(LARGE))
  })
})

describe('a blob store on Windows', () => {
  it('is filled from a folder, served, emptied and collected by the command', async (t) => {
    const cwd = tempDir({ 'in/sub/picture': PNG, 'in/medium': MEDIUM, 'in/.env': 'hidden' })
    const store = onWindows(path.join(cwd, 'new/store'))
    await runCommand(['add', store, '.\\IN\\'], { cwd })
    assert.deepEqual((await runCommand(['ls', store])).match(/^[^\t\n]+/gm), ['medium', 'sub/picture'])
    const { port } = await startCommand(t, [store])
    assert.equal((await ask(port, '/sub/picture')).type, 'image/png')
    assertSpans(await ask(port, '/medium', { range: 'bytes=5-9' }), MEDIUM, [5, 9])
    await runCommand(['rm', store, 'medium'])
    assert.equal((await ask(port, '/medium')).status, 404)
    assert.match(await runCommand(['gc', store]), /\b1 blob/)
    await runCommand(['verify', store])
  })

  it('takes every put of a key that this process and others keep reading', async (t) => {
    const cwd = tempDir({ hot: '0,'.repeat(1000) })
    await runCommand(['add', 'store', 'hot'], { cwd })
    const { port } = await startCommand(t, ['store', '--workers', '2'], { cwd })
    let isPutting = true
    const putting = runTask(['putWhileReading', 'store'], { cwd }).finally(() => {
      isPutting = false
    })
    const readers = Array.from({ length: 8 }, async () => {
      while (isPutting) assert.match((await ask(port, '/hot')).text, /^(\d+,)\1{999}$/)
    })
    await Promise.all([putting, ...readers])
    assertWhole(await ask(port, '/hot'), '40,'.repeat(1000))
  })

  it('shares, frees, stores again and mends a blob that is open', () =>
    runTask(['changeOpenBlob', onWindows(tempDir())]))

  it('deletes a key whose record is open', () => runTask(['deleteOpenRecord', onWindows(tempDir())]))

  it('loses nothing among several writers and collectors', async () => {
    const store = onWindows(tempDir())
    await Promise.all(['a', 'b', 'c'].map((key) => runTask(['churn', store, key])))
    await runCommand(['verify', store])
  })
})

describe('an archive on Windows', () => {
  it('is served from a ZIP file, which can be replaced', async (t) => {
    const cwd = tempDir({
      'site.zip': zip({ 'index.html': 'old', 'sub/medium': MEDIUM }, { method: 8 }),
      'next.zip': zip({ 'index.html': 'new' }),
    })
    const { port } = await startCommand(t, [onWindows(path.join(cwd, 'site.zip'))])
    await untilSettled(path.join(cwd, 'site.zip'))
    assertWhole(await ask(port, '/'), 'old')
    assertSpans(await ask(port, '/sub/medium', { range: 'bytes=400000-400009' }), MEDIUM, [400_000, 400_009])
    await runTask(['rename', 'next.zip', 'site.zip'], { cwd })
    assertWhole(await ask(port, '/'), 'new')
  })

  it('is found under another letter case', () =>
    runCommand(['SITE.ZIP', '--check'], { cwd: tempDir({ 'site.zip': zip({ 'index.html': 'a' }) }) }))

  it('is served from a CAR file, which can be replaced', async (t) => {
    const cwd = tempDir()
    for (const name of ['site', 'next']) {
      const blocks = new Blocks()
      await blocks.writeCar(path.join(cwd, `${name}.car`), [await blocks.folder({ 'a.txt': name, medium: MEDIUM })])
    }
    const { port } = await startCommand(t, ['site.car'], { cwd })
    assertWhole(await ask(port, '/a.txt'), 'site')
    assertWhole(await ask(port, '/medium'), MEDIUM)
    await runTask(['rename', 'next.car', 'site.car'], { cwd })
    assertWhole(await ask(port, '/a.txt'), 'next')
  })
})

describe('the cache on Windows', () => {
  const objects = { 'a.bin': MEDIUM }

  it('answers from memory', async (t) => {
    const origin = await startOrigin(t, objectsUnder('/', objects))
    const { port } = await startCommand(t, [origin.url, '--cache-ttl', '1h'])
    assertWhole(await ask(port, '/a.bin'), MEDIUM)
    const asked = origin.requests.length
    assertSpans(await ask(port, '/a.bin', { range: 'bytes=300000-300009' }), MEDIUM, [300_000, 300_009])
    assert.equal(origin.requests.length, asked)
  })

  it('answers from disk after a restart, and fills again after a purge', async (t) => {
    const origin = await startOrigin(t, objectsUnder('/', objects))
    const [dir, adminPort] = [tempDir(), await freePort()]
    const args = [origin.url, '--cache-ttl', '1h', '--cache-dir', onWindows(dir)]
    const first = await startCommand(t, args)
    assertWhole(await ask(first.port, '/a.bin'), MEDIUM)
    first.child.kill('SIGINT')
    assert.deepEqual(await first.exit, [0, null])

    const asked = origin.requests.length
    const { port, output } = await startCommand(t, [...args, '--workers', '2', '--metrics-port', `${adminPort}`])
    for (const _ of [1, 2, 3]) assertWhole(await ask(port, '/a.bin'), MEDIUM)
    assert.equal(origin.requests.length, asked)
    // Windows may let both workers delete the same file, and then the entry is counted twice.
    assert.match((await ask(adminPort, '/purge?key=a.bin', {}, 'POST')).text, /^purged [12]\n/)
    assertWhole(await ask(port, '/a.bin'), MEDIUM)
    assert.ok(origin.requests.length > asked)
    assert.doesNotMatch(first.output() + output(), /failed/)
  })

  it('replaces a record on disk that another worker is reading', () =>
    runTask(['replaceOpenCacheRecord', onWindows(tempDir())]))
})

describe('operating on Windows', () => {
  it('reads a file as Notepad saves it, with drive letters and backslashes', async (t) => {
    const dir = tempDir({
      'sites/near/a.txt': 'near',
      'far/a.txt': 'far',
      'plugins/mark.mjs': "export default async (app) => app.get('/mark', () => 'marked')",
    })
    const lines = [
      'plugin: plugins\\mark.mjs',
      'sites:',
      '  - hosts: [near.test]',
      '    source: sites\\near',
      '  - hosts: [far.test]',
      `    source: ${onWindows(path.join(dir, 'far'))}`,
    ]
    fs.writeFileSync(path.join(dir, 'gateway.yaml'), `\ufeff${lines.join('\r\n')}\r\n`, 'utf16le')
    const { port } = await startCommand(t, ['--config', onWindows(path.join(dir, 'gateway.yaml'))])
    for (const name of ['near', 'far']) assertWhole(await ask(port, '/a.txt', { host: `${name}.test` }), name)
    assertWhole(await ask(port, '/mark', { host: 'far.test' }), 'marked')
  })

  it('lets a download finish after Ctrl+C', async (t) => {
    const { port, child, exit } = await startCommand(t, [onWindows(tempDir({ large: LARGE })), '--workers', '2'])
    const running = await download(port, '/large')
    // Wine hands this signal to its program as Ctrl+C.
    child.kill('SIGINT')
    await until(async () => !(await isListening(port)))
    assert.ok((await buffer(running)).equals(LARGE))
    assert.deepEqual(await exit, [0, null])
  })

  it('renews a certificate with the script in the docs', async (t) => {
    const docs = fs.readFileSync(path.join(PROJECT, 'docs/windows.md'), 'utf8')
    const cwd = tempDir({
      'reload.mjs': /```js\n(\/\/ reload\.mjs.*?)```/s.exec(docs)[1],
      'gateway.yaml': 'source: www\nworkers: 2\ntls-cert: cert.pem\ntls-key: key.pem\nlog-level: info\n',
      'www/a.txt': 'a',
    })
    certify(cwd, 'old.test')
    const args = ['--import', './reload.mjs', WINDOWS_COMMAND, '--config', 'gateway.yaml']
    const { port, output } = await startNode(t, args, { cwd })
    const subject = async () => {
      const socket = tls.connect({ host: '127.0.0.1', port, rejectUnauthorized: false })
      await once(socket, 'secureConnect')
      const { raw } = socket.getPeerCertificate()
      socket.destroy()
      return new X509Certificate(raw).subject
    }
    assert.equal(await subject(), 'CN=old.test')
    certify(cwd, 'new.test')
    await runProgram(['cmd', '/c', 'echo now > reload.txt'], { cwd })
    await until(() => output().includes('reloaded'))
    assert.deepEqual([await subject(), await subject()], ['CN=new.test', 'CN=new.test'])
  })
})
