import assert from 'node:assert/strict'
import fs from 'node:fs'
import { describe, it } from 'node:test'
import { crc32, deflateRawSync, gunzipSync } from 'node:zlib'
import fc from 'fast-check'
import { bufferContent, cachedStore, httpStore, readRange } from '../../src/index.ts'
import { zipFaults } from '../../src/zip/faults.ts'
import { zipContent, zipStore } from '../../src/zip/index.ts'
import { KiB, MiB, noise, PAGE, PNG, send, serve, settleFiles, spy, TEN, tempDir } from '../support/app.ts'
import { ask as askPort, assertSpans, assertWhole } from '../support/client.ts'
import { objectsUnder, startOrigin } from '../support/origin.ts'
import { runCommand, startCommand } from '../support/processes.ts'
import { OBJECTS, storeContract } from '../support/store-contract.ts'
import { unpack, zip } from '../support/zip.ts'

const DATE = new Date('2024-05-06T07:08:10Z')
const TEXT = Buffer.from(Array.from({ length: 100_000 }, (_, line) => `line ${line}\n`).join(''))
const FILES = { 'a.txt': TEN, 'Grüße/film': noise(MiB), empty: '', 'b/c.png': PNG }
let versions = 0

/** Entries of a version that no other test has, which note when they are opened. */
function entriesOf(files, opened = []) {
  const etag = `v${versions++}`
  return Object.entries(files).map(([name, bytes]) => ({
    name,
    size: Buffer.byteLength(bytes),
    etag,
    lastModified: DATE,
    open() {
      opened.push(name)
      return Buffer.from(bytes)
    },
  }))
}

const bytesOf = (content) => readRange(content, 0, content.size)

const asBuffers = (files) =>
  Object.fromEntries(Object.entries(files).map(([name, bytes]) => [name, Buffer.from(bytes)]))

describe('zipContent', () => {
  it('is a ZIP with a length, which reads each entry once, and none for a HEAD', async (t) => {
    const opened = []
    const entries = entriesOf(FILES, opened)
    const { ask } = await send(t, () => zipContent(entries))
    const head = await ask('/', {}, 'HEAD')
    assert.deepEqual(opened, [])
    const { body, type, headers } = await ask('/')
    assert.deepEqual(await unpack(body), asBuffers(FILES))
    assert.deepEqual([type, head.headers['content-length']], ['application/zip', `${body.length}`])
    assert.deepEqual(opened.sort(), ['Grüße/film', 'a.txt', 'b/c.png'])
    assertSpans(await ask('/', { range: 'bytes=-200', 'if-range': headers.etag }), body, [
      body.length - 200,
      body.length - 1,
    ])
    assert.equal(opened.length, 3, 'the CRCs are remembered')
  })

  it('gives any range without having seen the rest', async () => {
    const files = { ...FILES, 'Grüße/film': noise(300), 'd/': '' }
    const whole = await bytesOf(zipContent(entriesOf(files)))
    const place = fc.integer({ min: 0, max: whole.length })
    const property = fc.asyncProperty(place, place, async (a, b) => {
      const [from, to] = [Math.min(a, b), Math.max(a, b)]
      assert.deepEqual(await readRange(zipContent(entriesOf(files)), from, to - from), whole.subarray(from, to))
    })
    await fc.assert(property, { seed: 1, numRuns: 300 })
  })

  it('opens only what a range needs, and nothing for a CRC that was given', async () => {
    const opened = []
    const content = zipContent(entriesOf(FILES, opened).map((entry) => ({ ...entry, crc32: crc32(FILES[entry.name]) })))
    await readRange(content, 5000, 100)
    await readRange(content, content.size - 200, 200)
    assert.deepEqual(opened, ['Grüße/film'])
    assert.deepEqual(await unpack(await bytesOf(content)), asBuffers(FILES))
  })

  it('has a tag only if every entry has a validator, and another for another version', () => {
    const [first, ...others] = entriesOf(FILES)
    const tagWith = (changes) => zipContent([{ ...first, ...changes }, ...others]).etag
    const tags = [{}, { etag: 'new' }, { name: 'z' }, { size: 11 }, { lastModified: new Date(1e12) }].map(tagWith)
    assert.equal(new Set(tags).size, 5)
    assert.equal(tagWith({}), tags[0])
    for (const etag of [null, 'W/"1"']) assert.equal(tagWith({ etag, lastModified: null }), undefined)
  })

  it('opens a few small entries side by side, and closes all that it opened', async () => {
    const sources = []
    let [running, most] = [0, 0]
    const open = async () => {
      most = Math.max(most, ++running)
      await new Promise(setImmediate)
      running--
      return sources[sources.push(spy(TEN)) - 1]
    }
    await bytesOf(zipContent(Array.from({ length: 50 }, (_, at) => ({ name: `${at}`, size: 10, open }))))
    assert.equal(most, 8)
    assert.deepEqual(
      sources.map(({ closes }) => closes),
      Array(50).fill(1),
    )
  })

  it('cuts the response where an entry has changed or gone', async (t) => {
    const stream = async function* () {
      yield '012'
    }
    for (const changes of [
      { open: () => undefined },
      { open: () => Buffer.from('longer than ten') },
      { open: () => bufferContent(TEN, { etag: 'other' }) },
      { open: stream },
      { crc32: 1 },
    ]) {
      const [film, last] = entriesOf({ film: noise(MiB), last: TEN })
      const { ask } = await send(t, () => zipContent([film, { ...last, ...changes }]))
      const { status, complete } = await ask('/')
      assert.deepEqual([status, complete], [200, false])
    }
  })

  it('refuses names that are duplicate or leave the folder', () => {
    for (const name of ['/a', '../a', 'a/../b', 'a\\..\\b', 'C:a', '\\a', 'a//b', './a', 'a/..', '', 'a\0']) {
      assert.throws(() => zipContent(entriesOf({ [name]: TEN })), /needs a relative name/, name)
    }
    assert.throws(() => zipContent([...entriesOf(FILES), ...entriesOf(FILES)]), /"a.txt" is a duplicate/)
  })

  it("never gives one user's file the CRC of another's that has the same name, size and tag", async () => {
    const billOf = (user) => zipContent([{ name: 'bill.txt', size: 3, etag: '1', open: () => Buffer.from(user) }])
    await bytesOf(billOf('ann'))
    const pieces = [await readRange(billOf('bob'), 0, 45), await readRange(billOf('bob'), 45, billOf('bob').size - 45)]
    assert.deepEqual(await unpack(Buffer.concat(pieces)), asBuffers({ 'bill.txt': 'bob' }))
  })

  it('renames what it would refuse, and leaves every other name as it is', async () => {
    const names = ['scan.csv', 'scan.csv', 'scan (2).csv', '/scan.csv', '../up', 'a.tar.gz', 'a.tar.gz', '', 'C:\\x']
    const entries = names.map((name, at) => ({ name, size: 1, open: () => Buffer.from(`${at}`) }))
    assert.deepEqual(Object.keys(await unpack(await bytesOf(zipContent(entries, { rename: true })))), [
      'scan.csv',
      'scan (3).csv',
      'scan (2).csv',
      'scan (4).csv',
      '__/up',
      'a.tar.gz',
      'a (2).tar.gz',
      '_',
      'C__x',
    ])
    assert.throws(() => zipContent(entries, { rename: 'yes' }), /"rename" must be true or false/)
    assert.throws(() => zipContent([entries[0], { name: null }], { rename: true }), /at index 1 needs/)
  })

  it('takes the sizes and versions that a database gives', async () => {
    const open = () => bufferContent(TEN, { etag: 'of the store', lastModified: new Date(0) })
    const zipOf = (row) => zipContent([{ name: 'a', size: 10, etag: 'of the row', lastModified: DATE, open, ...row }])
    const rows = [
      { size: '10', version: 'abc', crc32: `${crc32(TEN)}` },
      { size: 10n, version: 7n },
      { version: 0 },
      { version: DATE },
      { version: new Date(Number(DATE) + 1) },
      { version: Buffer.from([0xff]) },
      { version: Buffer.from([0xfe]) },
    ]
    for (const row of rows) assert.deepEqual(await unpack(await bytesOf(zipOf(row))), asBuffers({ a: TEN }))
    assert.equal(new Set(rows.map((row) => zipOf(row).etag)).size, rows.length)
    assert.equal(zipOf({ size: '10', version: 7 }).etag, zipOf(rows[1]).etag)
    assert.notEqual(zipOf({ executable: true }).etag, zipOf({}).etag)
    for (const size of ['', ' 1', '1e1', '1.5', -1n, 2n ** 60n, null, true])
      assert.throws(() => zipOf({ size }), /"size"/)
    assert.throws(() => zipOf({ version: {} }), /"version"/)
  })

  it('names the entry, the field and both values of a mismatch', async () => {
    const open = () => bufferContent(TEN, { etag: 'new', lastModified: DATE })
    for (const [row, message] of [
      [{ size: '9', version: 1 }, 'has the size 9, but its content has 10'],
      [{ etag: 'old' }, 'has the etag old, but its content has new'],
      [
        { lastModified: new Date(0) },
        `has the lastModified 1970-01-01T00:00:00.000Z, but its content has ${DATE.toJSON()}`,
      ],
      [{ crc32: 1 }, `has the crc32 1, but its content has ${crc32(TEN)}`],
      [{ open: () => undefined }, 'has gone: opening it gave no content'],
    ]) {
      const content = zipContent([{ name: 'a.txt', size: 10, open, ...row }])
      await assert.rejects(bytesOf(content), { message: `The ZIP entry "a.txt" ${message}` })
    }
  })

  it('uses ZIP64 past 4 GiB, which zipStore reads', async () => {
    const size = 5 * 1024 ** 3
    const huge = { size, read: (_, length) => Buffer.alloc(length, 7) }
    const store = zipStore(
      zipContent([{ name: 'huge', size, crc32: 0, open: () => huge }, ...entriesOf({ after: TEN })]),
    )
    assert.deepEqual([...(await readRange(await store.open('huge'), size - 2, 2))], [7, 7])
    assert.equal(`${await bytesOf(await store.open('after'))}`, TEN)
  })
})

describe('zipFolders', () => {
  it('packs what the client could fetch, and is resumed only while that is unchanged', async (t) => {
    const outside = tempDir({ secret: 'no' })
    const root = tempDir({
      'trip/a.txt': TEN,
      'trip/ü/b': noise(MiB),
      'trip/.env': 'no',
      'trip/staff/c': 'no',
      z: 'no',
    })
    fs.mkdirSync(`${root}/trip/none`)
    fs.symlinkSync(`${outside}/secret`, `${root}/trip/link`)
    const allowedPath = (path) => !path.startsWith('/trip/staff/')
    const { ask } = await serve(t, { root, zipFolders: true, list: true, allowedPath })
    const { body, headers } = await ask('/trip/?download=zip')
    assert.deepEqual(await unpack(body), asBuffers({ 'a.txt': TEN, 'none/': '', 'ü/b': noise(MiB) }))
    assert.match(headers['content-disposition'], /^attachment; filename="?trip.zip/)
    assert.match((await ask('/trip/', { accept: 'text/html' })).text, /href=".\/\?download=zip"/)
    const resume = () => ask('/trip/?download=zip', { range: 'bytes=900-', 'if-range': headers.etag })
    assertSpans(await resume(), body, [900, body.length - 1])
    fs.writeFileSync(`${root}/trip/a.txt`, '9876543210')
    assert.equal((await resume()).status, 200)
    for (const path of ['/absent/', '/trip/staff/']) assert.equal((await ask(`${path}?download=zip`)).status, 404)
  })

  it('refuses a folder past the limit before it opens anything', async (t) => {
    const store = {
      open: () => assert.fail(),
      async *browse() {
        for (let at = 0; ; at++) yield { name: `${at}`, size: 1 }
      },
    }
    const { status, json } = await (await serve(t, { store, zipFolders: true })).ask('/?download=zip')
    assert.deepEqual([status, json.message], [413, 'A ZIP may have at most 200000 entries'])
  })
})

const stored = tempDir({ 'all.zip': zip(OBJECTS) })
storeContract('zipStore', () => zipStore(`${stored}/all.zip`))

describe('zipStore', () => {
  const deflated = zip({ small: PAGE, 'large.txt': TEXT, 'photo.txt': PNG }, { method: 8 })

  it('sends deflated members as gzip, and inflates them for other clients and for ranges', async (t) => {
    const { ask } = await serve(t, { store: zipStore(deflated) })
    for (const [key, bytes] of [
      ['small', PAGE],
      ['large.txt', TEXT],
    ]) {
      const [plain, packed] = [await ask(`/${key}`), await ask(`/${key}`, { 'accept-encoding': 'br, gzip' })]
      assertWhole(plain, bytes)
      assert.deepEqual(gunzipSync(packed.body), Buffer.from(bytes))
      assert.deepEqual([packed.type, plain.headers.vary], [plain.type, 'Accept-Encoding'])
      assert.notEqual(packed.headers.etag, plain.headers.etag)
    }
    assert.equal((await ask('/photo.txt', { 'accept-encoding': 'gzip' })).type, 'image/png')
    const parts = await ask('/large.txt', { range: 'bytes=5-9,900000-900009', 'accept-encoding': 'gzip' })
    assertSpans(parts, TEXT, [5, 9], [900_000, 900_009])
  })

  it('reads names as Windows and macOS write them, and serves none that leaves the root', async (t) => {
    const files = { 'win\\a.txt': TEN, './dot.txt': TEN, 'mac-é': TEN, 'cp437-X': TEN, '../up': 'no', '/abs': TEN }
    const archive = zip({ ...files, '__MACOSX/._x': 'no', '.env': 'no', link: 'no' }, (name) => ({
      mode: name === 'link' ? 0o120777 : 0,
    }))
    const legacy = Buffer.from(archive.toString('latin1').replaceAll('cp437-X', 'cp437-\x81'), 'latin1')
    const { ask } = await serve(t, { store: zipStore(legacy), list: true })
    assert.deepEqual((await ask('/')).json, { dirs: ['win'], files: ['abs', 'cp437-ü', 'dot.txt', 'mac-é'] })
    assertWhole(await ask('/win/a.txt'), TEN)
    for (const path of ['/link', '/.env', '/../up', '//abs']) assert.equal((await ask(path)).status, 404, path)
  })

  it('opens an archive behind a stub, with a comment or with padding', async () => {
    const commented = Buffer.concat([zip({ a: TEN }), Buffer.from(`PK\x05\x06${'x'.repeat(30)}`)])
    commented.writeUInt16LE(34, commented.length - 36)
    const nested = zip({ a: TEN, 'inner.zip': zip({ b: 'no' }) })
    for (const bytes of [Buffer.concat([noise(999), commented]), Buffer.concat([nested, Buffer.alloc(9000)])]) {
      assert.equal(`${await bytesOf(await zipStore(bytes).open('a'))}`, TEN)
    }
  })

  it('opens an archive with other bytes after its end, but not a ZIP within one that was cut short', async () => {
    const nested = zip({ a: TEN, 'inner.zip': zip({ a: 'inner' }), z: TEN })
    const lookalike = Buffer.concat([Buffer.from('PK\x05\x06'), Buffer.alloc(18), Buffer.from('signed')])
    for (const parts of [
      [nested, noise(99)],
      [nested, lookalike],
      [noise(99), nested, noise(300 * KiB)],
    ]) {
      assert.equal(`${await bytesOf(await zipStore(Buffer.concat(parts)).open('a'))}`, TEN)
    }
    await assert.rejects(zipStore(nested.subarray(0, -30)).open('a'), /has lost its end/)
  })

  it('leaves bytes after a deflate stream out of the gzip that it sends', async (t) => {
    const files = { small: Buffer.from(PAGE), large: TEXT }
    for (const extra of [3, 400 * KiB]) {
      const archive = zip(files, (name) => ({
        method: 8,
        data: Buffer.concat([deflateRawSync(files[name]), noise(extra)]),
      }))
      const { ask } = await serve(t, { store: zipStore(archive) })
      for (const [name, bytes] of Object.entries(files)) {
        const answers = await Promise.all([1, 2].map(() => ask(`/${name}`, { 'accept-encoding': 'gzip' })))
        for (const { body } of answers) {
          assert.deepEqual([gunzipSync(body), body.length], [bytes, deflateRawSync(bytes).length + 18])
        }
        assertWhole(await ask(`/${name}`), bytes)
      }
    }
    assert.equal((await zipStore(zip({ a: '' }, { method: 8, data: Buffer.alloc(0) })).open('a')).size, 0)
  })

  it('offers a very large member as gzip only once it has been inflated', async (t) => {
    const { ask } = await serve(t, { store: zipStore(zip({ a: Buffer.alloc(33 * MiB) }, { method: 8 })) })
    const codingOf = async () => (await ask('/a', { 'accept-encoding': 'gzip' })).headers['content-encoding']
    assert.deepEqual([await codingOf(), await codingOf()], [undefined, 'gzip'])
  })

  it('serves one folder as its root, and says so if there is none', async (t) => {
    const archive = zip({ '.out/dist/a/index.html': PAGE, '.out/dist/../x': 'no', '.out/dist2/b': 'no', 'src/c': 'no' })
    for (const root of ['.out/dist', '/.out/dist/', './.out\\dist']) {
      const { ask } = await serve(t, { store: zipStore(archive, { root }), list: true })
      assert.deepEqual((await ask('/')).json, { dirs: ['a'], files: [] })
      assertWhole(await ask('/a/'), PAGE)
    }
    const message = /no folder "dist"; the folders at its top include ".out", "src"/
    await assert.rejects(zipStore(archive, { root: 'dist' }).browse(''), message)
    await assert.rejects(zipStore(archive, { root: 'src/c' }).open('a'), /no folder "src\/c"/)
  })

  it('reads names in the code page that it is given', async () => {
    // The second byte of 表 is that of a backslash, and the bytes of 目录 are valid UTF-8 as well.
    for (const [encoding, names] of [
      ['cp932', { '表/ソ.txt': '955c5c835c2e747874' }],
      ['GBK', { '目录/a': 'c4bfc2bc2f61', '目录/文件': 'c4bfc2bc2fcec4bcfe' }],
      ['cp437', { ü: '81' }],
    ]) {
      const files = Object.fromEntries([...Object.keys(names), 'flagged-é'].map((name) => [name, TEN]))
      const archive = zip(files, (name) =>
        names[name] ? { rawName: Buffer.from(names[name], 'hex') } : { flags: 0x800 },
      )
      const store = zipStore(archive, { encoding })
      for (const name of Object.keys(files)) assert.equal((await store.open(name))?.size, 10, name)
    }
    assert.ok(await zipStore(zip({ 'mac-é': TEN }), { encoding: 'gbk' }).open('mac-é'))
    for (const encoding of ['klingon', 'utf-16le', '', 932])
      assert.throws(() => zipStore(deflated, { encoding }), /code page/)
  })

  it('says why a member or an archive cannot be read', async (t) => {
    const root = tempDir({ 'cut.zip': deflated.subarray(0, -30) })
    for (const [source, message] of [
      [zip({ a: TEN }, { flags: 1 }), /member "a" cannot be read: it is encrypted/],
      [zip({ a: TEN }, { method: 12 }), /method \(12\) is not supported/],
      [zip({ a: TEN }, { crc: 1 }), /fails its CRC/],
      [zip({ a: TEXT }, { method: 8, size: 10 }), /longer than its stated size/],
      [`${root}/cut.zip`, /file cut.zip cannot be read: it is no ZIP file/],
      [`${root}/gone.zip`, /gone.zip cannot be read: it is not there/],
    ]) {
      const { status, json } = await (await serve(t, { store: zipStore(source) })).ask('/a')
      assert.equal(status, 500)
      assert.match(json.message, message)
    }
  })

  it('serves every member although their 16-bit count has wrapped', async () => {
    const store = zipStore(zip(Object.fromEntries(Array.from({ length: 66_000 }, (_, at) => [`${at}.txt`, '']))))
    assert.equal((await store.open('65999.txt'))?.size, 0)
    const short = zip({ a: TEN, b: TEN })
    short.writeUInt16LE(3, short.length - 12)
    await assert.rejects(zipStore(short).open('a'), { code: 'FST_CONTENT_ZIP_UNREADABLE' })
  })

  it('fails for a member whose size was zeroed, and serves one that is empty', async (t) => {
    const inDirectoryOnly = zip({ a: TEN })
    inDirectoryOnly.fill(0, 41 + 16, 41 + 28)
    const zeroed = [{}, { crc: 0 }, { method: 8 }, { method: 8, crc: 0 }].map((fields) =>
      zip({ a: TEN }, { ...fields, size: 0 }),
    )
    for (const archive of [...zeroed, inDirectoryOnly]) {
      const store = zipStore(archive)
      const { ask } = await serve(t, { store, zipFolders: true })
      for (const path of ['/a', '/?download=zip']) assert.match((await ask(path)).json.message, /member "a" .* size/)
      assert.equal((await zipFaults(store)).length, 1)
    }
    for (const method of [0, 8]) assert.equal((await zipStore(zip({ a: '' }, { method })).open('a')).size, 0)
  })

  it('names the members that it cannot serve, up to a limit', async () => {
    const fields = { secret: { flags: 1 }, packed: { method: 14 }, link: { mode: 0o120777 } }
    const files = {
      fine: TEN,
      './fine': TEN,
      'd/': '',
      '__MACOSX/._fine': '',
      '../up': TEN,
      secret: TEN,
      packed: TEN,
      link: TEN,
    }
    assert.deepEqual(await zipFaults(zipStore(zip(files, (name) => fields[name] ?? {}))), [
      'the member "fine" cannot be served: a later member has the same name',
      'the member "../up" cannot be served: its name has a drive, a NUL, or a segment that is empty or dots',
      'the member "link" cannot be served: it is a symbolic link',
      'the member "packed" cannot be served: its compression method (14) is not supported',
      'the member "secret" cannot be served: it is encrypted',
    ])
    const many = await zipFaults(zipStore(zip({ ...Array(150).fill(TEN) }, { flags: 1 })))
    assert.deepEqual([many.length, many.at(-1)], [101, '50 more members cannot be served'])
  })

  it('keeps nothing in memory with a cacheSize of 0, and checks its options', async () => {
    for (const cacheSize of [undefined, 0]) {
      const archive = spy(zip({ a: TEN }))
      const store = zipStore(archive, { cacheSize, inlineReads: false })
      await bytesOf(await store.open('a'))
      const before = archive.reads.length
      assert.equal(`${await bytesOf(await store.open('a'))}`, TEN)
      assert.equal(archive.reads.length - before, cacheSize === 0 ? 1 : 0)
    }
    assert.throws(() => zipStore(deflated, { cacheSize: -1 }), /"cacheSize" must be a whole number/)
    assert.throws(() => zipStore(deflated, { cache: 1 }), /"cache" is unknown/)
  })

  it('cuts a large member that fails its CRC or inflates past its size', async (t) => {
    for (const fields of [{ crc: 1 }, { method: 8, crc: 1 }, { method: 8, size: 500 * KiB }]) {
      const { status, complete } = await (
        await serve(t, { store: zipStore(spy(zip({ a: Buffer.concat([PNG, TEXT]) }, fields), { etag: '1' })) })
      ).ask('/a')
      assert.deepEqual([status, complete], [200, false])
    }
  })

  it('reads the directory once for a version, and sees a replaced archive', async (t) => {
    let archive = spy(zip({ a: 'one', film: noise(MiB) }), { etag: '1' })
    const { ask } = await serve(t, { store: zipStore(() => archive) })
    for (const answer of await Promise.all([ask('/a'), ask('/a'), ask('/a')])) assertWhole(answer, 'one')
    assert.equal(archive.reads.filter(([offset]) => offset > MiB / 2).length, 1)
    archive = spy(zip({ a: 'two', film: noise(MiB) }), { etag: '2' })
    assertWhole(await ask('/a'), 'two')

    settleFiles(t)
    const file = `${tempDir({ 'a.zip': zip({ a: 'one' }) })}/a.zip`
    const site = await serve(t, { store: zipStore(file) })
    assertWhole(await site.ask('/a'), 'one')
    fs.writeFileSync(file, zip({ b: 'second', a: 'two' }))
    assertWhole(await site.ask('/a'), 'two')
  })

  it('passes on the lifetime of an archive behind a cache, and packs its folders', async (t) => {
    const origin = await startOrigin(t, objectsUnder('/', { 'a.zip': deflated }, { 'cache-control': 'max-age=60' }))
    const cache = cachedStore(httpStore(origin.url))
    t.after(() => cache.close())
    const { ask } = await serve(t, { store: zipStore((context) => cache.open('a.zip', context)), zipFolders: true })
    assert.equal((await ask('/small')).headers['cache-control'], 'max-age=60')
    assert.deepEqual((await unpack((await ask('/?download=zip')).body))['large.txt'], TEXT)
  })

  it('is a source of the command, as a file or a URL', async (t) => {
    const site = zip({ 'docs/index.html': PAGE })
    const root = tempDir({ 'site.ZIP': site, 'bad.zip': 'no' })
    const origin = await startOrigin(t, objectsUnder('/in/', { 'my site.zip': site }))
    for (const source of [`${root}/site.ZIP`, `${origin.url}/in/my%20site.zip`]) {
      const { port } = await startCommand(t, [source, '--list'])
      assertWhole(await askPort(port, '/docs/'), PAGE)
      assert.equal((await askPort(port, '/docs')).headers.location, './docs/')
    }
    assert.match((await runCommand([`${root}/bad.zip`])).stderr, /bad.zip cannot be read/)
  })
})
