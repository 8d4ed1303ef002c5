import assert from 'node:assert/strict'
import { execFileSync } from 'node:child_process'
import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import path from 'node:path'
import { describe, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import serveContent, { cachedStore, directoryStore, fileContent } from '../../src/index.ts'
import { FileVersion } from '../../src/stores/shared/file-version.ts'
import {
  KiB,
  linuxOnly,
  MiB,
  nextFileTimestamp,
  noise,
  openFilesUnder,
  PNG,
  send,
  serve,
  settleFiles,
  start,
  tempDir,
} from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'
import { until } from '../support/processes.ts'
import { gather } from '../support/store-contract.ts'

const download = async (port, target, headers) =>
  (await once(http.get({ host: '127.0.0.1', port, path: target, headers, agent: false }), 'response'))[0]

function replace(file, bytes) {
  fs.writeFileSync(`${file}.new`, bytes)
  fs.renameSync(`${file}.new`, file)
}

/** As `cp -p` does. */
function copyOver(file, bytes) {
  fs.writeFileSync(file, bytes, { flag: 'r+' })
  fs.utimesSync(file, 5000, 5000)
}

describe('confinement', () => {
  const top = tempDir({
    secret: 'outside',
    'www-private/secret': 'outside',
    'www/a.txt': 'a',
    'www/sub/b.txt': 'b',
    'www/back\\slash': 'legal',
    'www/.env': 'hidden',
    'www/.git/config': 'hidden',
    'www/.well-known/security.txt': 'known',
    'www/.well-known/.key': 'hidden',
  })
  const root = path.join(top, 'www')
  for (const [name, target] of Object.entries({
    out: '../secret',
    up: '..',
    sibling: '../www-private',
    in: 'sub/b.txt',
    around: '../www/sub',
    loop: 'loop',
    zero: '/dev/zero',
  })) {
    fs.symlinkSync(target, path.join(root, name))
  }
  execFileSync('mkfifo', [path.join(root, 'pipe')])

  it('serves what is inside, links and .well-known included', async (t) => {
    const { ask } = await serve(t, { root })
    for (const [target, text] of Object.entries({
      '/in': 'b',
      '/around/b.txt': 'b',
      '/back%5Cslash': 'legal',
      '/.well-known/security.txt': 'known',
    })) {
      assertWhole(await ask(target), text)
    }
  })

  it('finds nothing else', async (t) => {
    const { ask } = await serve(t, { root })
    const refused = `/../secret /%2e%2e/secret /sub/../../secret /sub/..%2F..%2Fsecret /%252e%252e/secret /..%5Csecret /sub/../a.txt /./a.txt
      //a.txt /sub//b.txt /sub%2Fb.txt /a.txt/ /a.txt%00 /out /up/secret /sibling/secret /loop /zero /pipe /.env /%2Eenv /.git/config
      /.well-known/.key /${'n'.repeat(300)} /${'n/'.repeat(3000)}n ${top}/secret /${top}/secret`
    for (const target of refused.split(/\s+/)) {
      for (const method of ['GET', 'HEAD']) assert.equal((await ask(target, {}, method)).status, 404, target)
    }
  })

  it('follows links out of the root where that is allowed, but still only to regular files', async (t) => {
    const { ask } = await serve(t, { store: directoryStore(root, { allowOutsideLinks: true }) })
    assertWhole(await ask('/out'), 'outside')
    for (const target of ['/zero', '/../secret']) assert.equal((await ask(target)).status, 404)
  })

  it('serves, denies or ignores dotfiles as either the plugin or the store says', async (t) => {
    for (const [dotfiles, status] of Object.entries({ allow: 200, deny: 403, ignore: 404 })) {
      for (const options of [
        { root, dotfiles },
        { store: directoryStore(root), dotfiles },
        { store: directoryStore(root, { dotfiles }) },
      ]) {
        assert.equal((await (await serve(t, options)).ask('/.git/config')).status, status)
      }
    }
  })

  it('stays as safe behind a wrapper and a cache', async (t) => {
    const inner = directoryStore(top)
    const wrapper = { open: (key, context) => inner.open(`www/${key}`, context) }
    for (const store of [wrapper, cachedStore(wrapper, { ttl: 60_000 })]) {
      const { ask } = await serve(t, { store })
      assertWhole(await ask('/sub/b.txt'), 'b')
      for (const target of ['/sub%2Fb.txt', '/.env', '/../secret', '/pipe']) {
        assert.equal((await ask(target)).status, 404, target)
      }
      assertWhole(await (await serve(t, { store, dotfiles: 'allow' })).ask('/.env'), 'hidden')
    }
  })

  it('lists only what it would serve', async () => {
    const store = directoryStore(root)
    const names = (await gather(await store.browse(''))).map(({ name }) => name)
    assert.deepEqual(names, ['.well-known/', 'a.txt', 'around/', 'back\\slash', 'in', 'sub/'])
    for (const folder of ['up/', '../', '.git/', 'a.txt/']) assert.equal(await store.browse(folder), undefined)
  })

  it('notices a cached file becoming a link that leads out', async (t) => {
    settleFiles(t)
    const dir = tempDir({ 'sub/secret': 'inside!' })
    const { ask } = await serve(t, { root: dir })
    assertWhole(await ask('/sub/secret'), 'inside!')
    fs.rmSync(path.join(dir, 'sub'), { recursive: true })
    fs.symlinkSync(top, path.join(dir, 'sub'))
    for (const _ of [1, 2]) assert.equal((await ask('/sub/secret')).status, 404)
  })

  it('stops serving a folder that is moved out of the root and linked back', async (t) => {
    let now = Date.now() + 10_000
    t.mock.method(Date, 'now', () => now)
    for (const limits of [{}, { cacheSize: 0 }, { cacheSize: 0, maxOpenFiles: 0 }]) {
      const dir = tempDir({ 'www/sub/a': 'a' })
      const { ask } = await serve(t, { store: directoryStore(path.join(dir, 'www'), limits) })
      for (const _ of [1, 2]) assertWhole(await ask('/sub/a'), 'a')
      fs.renameSync(path.join(dir, 'www/sub'), path.join(dir, 'sub'))
      fs.symlinkSync('../sub', path.join(dir, 'www/sub'))
      now += 2000
      for (const _ of [1, 2]) assert.equal((await ask('/sub/a')).status, 404)
    }
  })

  it('follows a root that a deployment points somewhere else', async (t) => {
    settleFiles(t)
    const dir = tempDir({ 'one/v': '1', 'two/v': '2' })
    const current = path.join(dir, 'current')
    fs.symlinkSync('one', current)
    const { ask } = await serve(t, { root: current })
    assertWhole(await ask('/v'), '1')
    fs.rmSync(current)
    fs.symlinkSync('two', current)
    assertWhole(await ask('/v'), '2')
  })
})

describe('versions', () => {
  it('sees a rewrite that keeps size and mtime, with its new type, and a removal', async (t) => {
    settleFiles(t)
    for (const padding of [0, MiB]) {
      const [text, picture] = [Buffer.alloc(PNG.length + padding, 'a '), Buffer.concat([PNG, Buffer.alloc(padding)])]
      const file = path.join(tempDir({ file: text }), 'file')
      fs.utimesSync(file, 5000, 5000)
      const { ask } = await serve(t, { root: path.dirname(file) })
      for (const _ of [1, 2]) assert.equal((await ask('/file')).type, 'text/plain')
      await nextFileTimestamp()
      fs.writeFileSync(file, picture)
      fs.utimesSync(file, 5000, 5000)
      const response = await ask('/file')
      assertWhole(response, picture)
      assert.equal(response.type, 'image/png')
      fs.rmSync(file)
      assert.equal((await ask('/file')).status, 404)
    }
  })

  it('starts again where a small file is rewritten between its opening and its reading', async (t) => {
    settleFiles(t)
    const root = tempDir({ a: '{"v":1}' })
    fs.utimesSync(path.join(root, 'a'), 5000, 5000)
    const metadata = t.mock.fn(
      () => {},
      () => fs.writeFileSync(path.join(root, 'a'), '{"version":22}'),
      { times: 1 },
    )
    assertWhole(await (await serve(t, { root, metadata })).ask('/a'), '{"version":22}')
  })

  it('starts again where a range of one read, or a read through a wrapper, meets a rewrite', async (t) => {
    settleFiles(t)
    const root = tempDir({ a: noise(MiB) })
    const inner = directoryStore(root)
    const wrapper = {
      async open(key, context) {
        const content = await inner.open(key, context)
        return { ...content, read: (...span) => content.read(...span) }
      },
    }
    for (const [seed, store] of [
      [1, inner],
      [2, wrapper],
    ]) {
      const rewrite = () => fs.writeFileSync(path.join(root, 'a'), noise(MiB + seed, seed))
      const metadata = t.mock.fn(
        () => ({ type: 'a/b' }),
        () => rewrite() ?? { type: 'a/b' },
        { times: 1 },
      )
      assertSpans(
        await (await serve(t, { store, metadata })).ask('/a', { range: 'bytes=0-9' }),
        noise(MiB + seed, seed),
        [0, 9],
      )
    }
  })

  it('sends a log that is appended to between its opening and its reading', async (t) => {
    settleFiles(t)
    const root = tempDir({ log: 'one\n' })
    const store = directoryStore(root)
    for (const open of [() => store.open('log'), () => fileContent(path.join(root, 'log'))]) {
      const [before, content] = [fs.readFileSync(path.join(root, 'log')), await open()]
      fs.appendFileSync(path.join(root, 'log'), 'more\n')
      assertWhole(await (await send(t, content)).ask('/'), before)
    }
  })

  it('remembers nothing of a file that could still change within the same clock tick', linuxOnly, async (t) => {
    const dir = tempDir({ large: noise(MiB) })
    const stats = fs.statSync(path.join(dir, 'large'), { bigint: true })
    assert.deepEqual(
      [1999, 2001].map((age) => new FileVersion(stats, Number(stats.ctimeMs) + age).settled),
      [false, true],
    )
    t.mock.method(Date, 'now', () => Number(stats.ctimeMs))
    await (await directoryStore(dir).open('large')).close()
    assert.deepEqual(openFilesUnder(dir), [])
  })

  it('gives replicas the same tag', async (t) => {
    const tags = []
    for (const root of [tempDir({ a: 'one' }), await nextFileTimestamp().then(() => tempDir({ a: 'one' }))]) {
      fs.utimesSync(path.join(root, 'a'), 1234.5, 1234.5)
      tags.push((await (await serve(t, { root })).ask('/a')).headers.etag)
    }
    assert.equal(tags[0], tags[1])
  })

  it("gives a file with a build tool's date no date, and a tag that follows its bytes", async (t) => {
    settleFiles(t)
    const root = tempDir()
    const { ask } = await serve(t, { root })
    async function headersOf(name, bytes, date) {
      await nextFileTimestamp()
      fs.writeFileSync(path.join(root, name), bytes)
      fs.utimesSync(path.join(root, name), new Date(date), new Date(date))
      return (await ask(`/${name}`, {}, 'HEAD')).headers
    }
    const zoned = ['1980-01-01T00:00:01Z', '1980-01-01T00:00+05:45', '1980-01-01T00:00-08:00', '1980-02-01T00:00+01:00']
    for (const date of [0, 1000, ...zoned, '1985-10-26T08:15Z', '2000-01-01', '2010-01-01']) {
      const [first, replica, rebuilt] = [
        await headersOf('a', 'one', date),
        await headersOf('b', 'one', date),
        await headersOf('a', 'two', date),
      ]
      assert.deepEqual([first['last-modified'], replica.etag], [undefined, first.etag], `${date}`)
      assert.notEqual(rebuilt.etag, first.etag)
    }
    assert.notEqual((await headersOf('a', noise(5 * MiB), 0)).etag, (await headersOf('a', noise(5 * MiB, 1), 0)).etag)
    assert.ok((await headersOf('a', 'one', '2010-01-01T09:41:07Z'))['last-modified'])
  })

  it('serves ranges past 4 GiB', async (t) => {
    const root = tempDir()
    const fd = fs.openSync(path.join(root, 'sparse'), 'w')
    fs.writeSync(fd, 'the end', 5 * 2 ** 30)
    fs.closeSync(fd)
    const { text, headers } = await (await serve(t, { root })).ask('/sparse', { range: 'bytes=5368709120-' })
    assert.deepEqual([text, headers['content-range']], ['the end', 'bytes 5368709120-5368709126/5368709127'])
  })

  const LARGE = noise(16 * MiB)
  for (const [change, completes, apply] of [
    ['replaced', true, (file) => replace(file, 'new')],
    ['appended to', true, (file) => fs.appendFileSync(file, 'more')],
    ['given another mode', true, (file) => fs.chmodSync(file, 0o600)],
    ['overwritten with its size and date kept', false, (file) => copyOver(file, noise(LARGE.length, 1))],
    [
      'overwritten at its start alone, and then replaced',
      false,
      (file) => {
        copyOver(file, Buffer.concat([noise(MiB, 1), LARGE.subarray(MiB)]))
        replace(file, 'new')
      },
    ],
    [
      'regenerated longer with the same start',
      false,
      (file) => fs.writeFileSync(file, Buffer.concat([LARGE.subarray(0, 12 * MiB), noise(5 * MiB, 1)])),
    ],
    ['truncated', false, (file) => fs.truncateSync(file, 12 * MiB)],
    ['overwritten with more', false, (file) => fs.writeFileSync(file, noise(LARGE.length + 1, 1))],
    ['overwritten in place', false, (file) => fs.writeFileSync(file, noise(LARGE.length, 1))],
  ]) {
    it(`${completes ? 'finishes' : 'cuts'} the download of a file that is ${change}`, async (t) => {
      const root = tempDir({ large: LARGE })
      fs.utimesSync(path.join(root, 'large'), 5000, 5000)
      const response = await download((await serve(t, { root })).port, '/large')
      await nextFileTimestamp()
      apply(path.join(root, 'large'))
      if (completes) assert.ok(Buffer.concat(await gather(response)).equals(LARGE))
      else await assert.rejects(gather(response), { code: 'ECONNRESET' })
    })
  }
})

describe('resources', () => {
  it('reads a small file once, and not at all for a 304', async (t) => {
    settleFiles(t)
    const root = tempDir({ a: 'text' })
    const { etag } = (await (await serve(t, { root })).ask('/a')).headers
    const { ask } = await serve(t, { root })
    const { mock } = t.mock.method(fs, 'read')
    assert.equal((await ask('/a', { 'if-none-match': etag })).status, 304)
    assert.equal(mock.callCount(), 0)
    for (const method of ['GET', 'HEAD', 'GET']) await ask('/a', {}, method)
    assert.equal(mock.callCount(), 1)
  })

  it('shares one stat among those who ask in one turn, and never one that began before', async (t) => {
    const store = directoryStore(tempDir())
    const { mock } = t.mock.method(fs, 'stat')
    const early = [store.open('a'), store.open('a')]
    await new Promise(setImmediate)
    await Promise.all([...early, store.open('a')])
    assert.equal(mock.callCount(), 2)
  })

  it('keeps few descriptors, an evicted one until its reader is done, and none after close', linuxOnly, async (t) => {
    settleFiles(t)
    const large = noise(24 * MiB)
    const root = tempDir({ large, ...Object.fromEntries([1, 2, 3, 4].map((name) => [name, noise(300 * KiB, name)])) })
    const { app, ask, port } = await serve(t, { store: directoryStore(root, { maxOpenFiles: 2 }) })
    const stalled = await download(port, '/large')
    for (const name of [1, 2, 3, 4]) assertWhole(await ask(`/${name}`), noise(300 * KiB, name))
    await until(() => openFilesUnder(root).length === 3)
    assert.ok(Buffer.concat(await gather(stalled)).equals(large))
    await until(() => openFilesUnder(root).length === 2)
    await app.close()
    assert.deepEqual(openFilesUnder(root), [])
  })

  it('gives hooks buffers that are never reused', async (t) => {
    const bytes = noise(2 * MiB)
    const kept = []
    const { ask } = await start(t, async (app) => {
      app.addHook('onSend', async (_request, _reply, payload) => {
        if (Buffer.isBuffer(payload)) kept.push(payload)
        else payload.on('data', (chunk) => kept.push(chunk)).pause()
        return payload
      })
      await app.register(serveContent, { root: tempDir({ file: bytes }) })
    })
    for (const range of ['0-9999', '10000-19999', '20000-']) await ask('/file', { range: `bytes=${range}` })
    assert.ok(Buffer.concat(kept).equals(bytes))
  })

  it('sends only right bytes to fast, slow and vanishing clients while files are replaced', async (t) => {
    settleFiles(t)
    // A file's size tells which version it is.
    const versions = [900, 100 * KiB, 700 * KiB, 6 * MiB].map((size, file) =>
      [0, 1, 2].map((extra) => noise(size + extra, file * 3 + extra)),
    )
    const root = tempDir({ ...versions.map(([first]) => first) })
    const { app, port } = await serve(t, {
      store: directoryStore(root, { cacheSize: 110 * KiB, maxOpenFiles: 1, bufferPoolSize: MiB }),
    })
    let turn = 0

    async function client(id) {
      for (let round = 0; round < 16; round++) {
        const file = (id + round) % 4
        const offset = round % 2 ? (id * 7919 + round * 104_729) % versions[file][0].length : 0
        const response = await download(port, `/${file}`, {
          range: `bytes=${offset}-${round % 4 === 1 ? offset + 50_000 : ''}`,
        })
        if (id % 5 === 0) replace(path.join(root, `${turn % 4}`), versions[turn % 4][++turn % 3])
        const [, last, size] = response.headers['content-range'].match(/\d+/g).map(Number)
        const expected = versions[file].find(({ length }) => length === size)
        let at = offset
        for await (const chunk of response) {
          assert.ok(chunk.equals(expected.subarray(at, at + chunk.length)), `wrong bytes at ${at} of file ${file}`)
          at += chunk.length
          // A third of the clients are slow, and another third leave early.
          if (id % 3 === 1 && at % 5 === 0) await sleep(2)
          if (id % 3 === 2) break
        }
        if (id % 3 !== 2) assert.equal(at, last + 1)
      }
    }
    await Promise.all(Array.from({ length: 24 }, (_, id) => client(id)))
    assert.ok(turn > 4, 'every file was replaced meanwhile')
    await app.close()
    if (!linuxOnly.skip) await until(() => openFilesUnder(root).length === 0)
  })
})
