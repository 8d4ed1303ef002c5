import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { gzipSync } from 'node:zlib'
import { linuxOnly, MiB, noise, PAGE, PNG, TEN, tempDir } from '../support/app.ts'
import { ask, assertWhole } from '../support/client.ts'
import { answer, cutting, startOrigin } from '../support/origin.ts'
import { COMMAND, launch, run, runCommand, startCommand, until } from '../support/processes.ts'

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex')
const rows = ({ stdout }) =>
  stdout
    .split('\n')
    .slice(0, -1)
    .map((line) => line.split('\t'))

/** Runs the command in a folder of samples. */
function workplace() {
  const cwd = tempDir({
    'photo.jpg': PNG,
    'site/index.html': PAGE,
    'site/css/a.css': 'a{}',
    'site/.env': 'secret',
    'other/photo.jpg': TEN,
  })
  const command = (...args) => runCommand(args, { cwd })
  return {
    cwd,
    command,
    store: path.join(cwd, 'store'),
    keys: async () => rows(await command('ls', 'store')).map(([key]) => key),
  }
}

it('adds files and folders, and prints key, hash and type', async () => {
  const { cwd, command, keys } = workplace()
  fs.symlinkSync('../photo.jpg', path.join(cwd, 'site/out'))
  fs.symlinkSync('..', path.join(cwd, 'site/css/loop'))
  assert.deepEqual(rows(await command('add', 'store', 'photo.jpg')), [['photo.jpg', sha256(PNG), 'image/png']])
  assert.deepEqual(rows(await command('add', 'store', 'photo.jpg', '--key', 'a\tb', '--type', 'a/b; c="d;"')), [
    ['a\\x09b', sha256(PNG), 'a/b; c="d;"'],
  ])
  const folder = await command('add', 'store', 'site', '--key', 'v1')
  assert.deepEqual([folder.code, folder.stderr.match(/skipped \S+/g).length], [0, 3])
  assert.deepEqual(await keys(), ['a\\x09b', 'photo.jpg', 'v1/css/a.css', 'v1/index.html'])
  assert.deepEqual(rows(await command('ls', 'store', 'v1/c')), [
    ['v1/css/a.css', sha256('a{}'), 'text/css; charset=utf-8', '3'],
  ])
})

it('refuses what would lose or misplace something', async () => {
  const { command, cwd } = workplace()
  for (const [args, message] of [
    [['add', 'site', 'photo.jpg'], /not a blob store, and not empty/],
    [['add', 'store', 'absent'], /no file or folder absent/],
    [['add', 'store', 'photo.jpg', 'other/photo.jpg', '--key', 'one'], /make it a prefix/],
    [['add', 'store', 'photo.jpg', '--type', 'png'], /--type must be/],
    [['ls', 'store'], /not a blob store/],
    [['gc', 'site'], /not a blob store/],
    [['add', 'store', 'photo.jpg', 'other/photo.jpg'], /earlier argument got the key/],
    [['add', 'store', 'photo.jpg', '--key', 'sha256/x'], /reserved/],
    [['rm', 'store', 'absent'], /no key "absent"/],
    [['rm', 'store'], /usage/],
  ]) {
    const { code, stderr } = await command(...args)
    assert.notEqual(code, 0)
    assert.match(stderr, message)
  }
  assert.deepEqual(fs.readdirSync(path.join(cwd, 'site')).sort(), ['.env', 'css', 'index.html'])
})

it("keeps a URL's type across redirects, and a running gateway sees adds and removals at once", async (t) => {
  const { command, store } = workplace()
  const origin = await startOrigin(t, (q, r) => {
    if (q.url !== '/final') return r.writeHead(302, { location: '/final' }).end()
    answer(q, r, gzipSync('<p>hi'), { 'content-type': 'text/html;charset=latin1', 'content-encoding': 'gzip' })
  })
  await command('add', 'store', 'photo.jpg')
  const { port } = await startCommand(t, [store])
  assert.equal((await ask(port, '/index.php')).status, 404)
  await command('add', 'store', `${origin.url}/index.php?page=1`)
  const page = await ask(port, '/index.php')
  assertWhole(page, '<p>hi')
  assert.deepEqual(
    [page.headers['content-type'], page.headers['content-security-policy']],
    ['text/html;charset=latin1', undefined],
  )
  await command('rm', 'store', 'index.php')
  for (const key of ['index.php', `sha256/${sha256('<p>hi')}`, 'serve-content-store.json'])
    assert.equal((await ask(port, `/${key}`)).status, 404)
  assert.match((await command('gc', 'store')).stdout, /freed 5 bytes: 1 blob and 0/)
})

it('keeps the old content where a download fails, is cut, or is killed', async (t) => {
  const { command, store } = workplace()
  const origin = await startOrigin(t, (q, r) => {
    if (q.url === '/cut-gzip') {
      return q.socket.end(
        Buffer.concat([
          Buffer.from('HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\n\r\n'),
          gzipSync(noise(MiB)).subarray(0, 500_000),
        ]),
      )
    }
    if (q.url === '/404') return r.writeHead(404).end('not found')
    answer(q, r, noise(MiB), {}, q.url === '/cut' ? cutting(r) : (body) => r.write(body.subarray(1)))
  })
  await command('add', 'store', 'photo.jpg', '--key', 'key')
  for (const name of ['404', 'cut', 'cut-gzip'])
    assert.equal((await command('add', 'store', `${origin.url}/${name}`, '--key', 'key')).code, 1)
  const adding = launch(t, process.execPath, [COMMAND, 'add', store, `${origin.url}/stall`, '--key', 'key'])
  await until(() => fs.readdirSync(path.join(store, 'tmp')).length)
  adding.child.kill('SIGKILL')
  await adding.exit
  assert.match((await command('gc', 'store')).stdout, /0 blobs and 1 temporary file/)
  assert.deepEqual(rows(await command('ls', 'store')), [['key', sha256(PNG), 'image/png', `${PNG.length}`]])
})

it('verifies, and exits 1 on damage', async () => {
  const { command, store } = workplace()
  await command('add', 'store', 'photo.jpg')
  assert.deepEqual(await command('verify', 'store'), { code: 0, stdout: '1 key checked, 0 damaged\n', stderr: '' })
  fs.appendFileSync(
    path.join(
      store,
      fs.readdirSync(store, { recursive: true }).find((name) => name.endsWith('.data')),
    ),
    'x',
  )
  const { code, stdout } = await command('verify', 'store')
  assert.deepEqual([code, stdout.startsWith('damaged: photo.jpg')], [1, true])
})

it('shows the progress of a long add on a terminal, and only there', linuxOnly, async (t) => {
  const { command, store } = workplace()
  const { url } = await startOrigin(t, (q, r) =>
    answer(q, r, noise(4 * MiB), {}, (body) =>
      // The origin is slow, because the command shows progress only after some real time has passed.
      r.write(body.subarray(0, MiB), () => sleep(1500).then(() => r.end(body.subarray(MiB)))),
    ),
  )
  const onTerminal = await run('script', [
    '-qec',
    `'${process.execPath}' '${COMMAND}' add '${store}' ${url}/big`,
    '/dev/null',
  ])
  assert.match(onTerminal.stdout, /1\.0 MiB of 4\.0 MiB \(25%\)/)
  assert.equal((await command('add', 'store', `${url}/big`)).stderr, '')
})
