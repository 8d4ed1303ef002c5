import assert from 'node:assert/strict'
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import path from 'node:path'
import { describe, it } from 'node:test'
import { setTimeout as sleep, setImmediate as turn } from 'node:timers/promises'
import { MemoryBlockstore } from 'blockstore-core/memory'
import { fixedSize } from 'ipfs-unixfs-importer/chunker'
import { balanced, trickle } from 'ipfs-unixfs-importer/layout'
import { base16 } from 'multiformats/bases/base16'
import { base36 } from 'multiformats/bases/base36'
import { CID } from 'multiformats/cid'
import * as Digest from 'multiformats/hashes/digest'
import { MockAgent } from 'undici'
import serveContent, { cachedStore } from '../../src/index.ts'
import { ipfsStore } from '../../src/stores/ipfs/index.ts'
import { KiB, linuxOnly, MiB, noise, openFilesUnder, PAGE, PNG, serve, start, TEN, tempDir } from '../support/app.ts'
import { assertSpans, assertWhole } from '../support/client.ts'
import { Blocks, inlineCid, rawCid, startGateway } from '../support/ipfs.ts'
import { answer, cutting } from '../support/origin.ts'
import { until } from '../support/processes.ts'
import { gather, OBJECTS, storeContract } from '../support/store-contract.ts'

const dir = tempDir()
let cars = 0
const newCar = (blocks, roots) => blocks.writeCar(path.join(dir, `${cars++}.car`), roots)
const context = { signal: new AbortController().signal }
const failure = ({ status, json }) => [status, json.code]
const UNAVAILABLE = [502, 'FST_CONTENT_BLOCK_UNAVAILABLE']
const INVALID = [502, 'FST_CONTENT_INVALID_DAG']
const OVER_LIMIT = [502, 'FST_CONTENT_IPFS_LIMIT']
const UNSUPPORTED = [501, 'FST_CONTENT_IPFS_UNSUPPORTED']

const objects = new Blocks()
const root = await objects.folder(OBJECTS)
const oldRoot = await objects.folder(OBJECTS, { cidVersion: 0, rawLeaves: false, shardSplitThresholdBytes: 0 })
const car = await newCar(objects, [root])
const memory = new MemoryBlockstore()
for (const [cid, bytes] of objects) memory.put(CID.parse(cid), bytes)
const gatewayOf = async (t) => ipfsStore({ gateways: [(await startGateway(t, objects)).url], root })

storeContract('ipfsStore from a CAR', () => ipfsStore({ car }))
storeContract('ipfsStore from a gateway', gatewayOf)
storeContract('ipfsStore from a blockstore, sharded and in CIDv0', () =>
  ipfsStore({ blockstore: memory, root: oldRoot }),
)
storeContract('cachedStore over ipfsStore', () => cachedStore(ipfsStore({ car })))

const from = (t, { blockstore }, options, plugin) =>
  serve(t, { store: ipfsStore({ blockstore, ...options }), ...plugin })

/** A PNG in 40 blocks of 4 KiB. */
const PICTURE = Buffer.concat([PNG, noise(160 * KiB - PNG.length)])
const leaf = (index) => String(rawCid(PICTURE.subarray(index * 4 * KiB, (index + 1) * 4 * KiB)))
async function picture(options) {
  const blocks = new Blocks()
  const cid = await blocks.file(PICTURE, { chunker: fixedSize({ chunkSize: 4 * KiB }), ...options })
  return { blocks, cid, url: `/ipfs/${cid}` }
}

describe('IPFS keys', () => {
  it('are immutable under a CID in any base, and revalidated under the root', async (t) => {
    const { ask } = await serve(t, { store: ipfsStore({ car }) })
    const seen = async (url) => {
      const { text, headers } = await ask(url)
      return [text, headers.etag, headers['cache-control']]
    }
    const tag = `"${rawCid(TEN)}"`
    assert.deepEqual(await seen('/ten.txt'), [TEN, tag, 'no-cache'])
    for (const cid of [root, root.toString(base36), root.toString(base16), String(root).toUpperCase()]) {
      assert.deepEqual(await seen(`/ipfs/${cid}/ten.txt`), [TEN, tag, 'max-age=31536000, immutable'])
    }
    assert.equal((await ask(`/ipfs/${root}/absent`)).status, 404)
    for (const bad of ['nonsense', String(root).slice(0, -2), `${root}.html/x`, `z${'2'.repeat(9000)}`]) {
      assert.deepEqual(failure(await ask(`/ipfs/${bad}`)), [400, 'FST_CONTENT_INVALID_CID'])
    }
  })

  it('work with an index, clean URLs, precompressed copies, a listing and a fallback', async (t) => {
    const blocks = new Blocks()
    const site = await blocks.folder({ 'index.html': PAGE, 'about.html': 'about', 'docs/a.txt': 'a' })
    const options = { extensions: 'html', preCompressed: true, list: true, redirect: true, fallback: 'index.html' }
    const { ask } = await from(t, blocks, { root: site }, options)
    const brotli = { 'accept-encoding': 'br' }
    assert.equal((await ask(`/ipfs/${site}`, brotli)).headers.location, `/ipfs/${site}/`)
    assertWhole(await ask(`/ipfs/${site}/`, brotli), PAGE)
    assertWhole(await ask(`/ipfs/${rawCid('a')}`, brotli), 'a')
    assertWhole(await ask('/about'), 'about')
    assertWhole(await ask('/some/route', { accept: 'text/html' }), PAGE)
    assert.deepEqual((await ask(`/ipfs/${site}/docs/`)).json.files, ['a.txt'])
  })

  it("are sandboxed unless they start from the store's own root", async (t) => {
    const blocks = new Blocks()
    const [own, other] = [await blocks.folder({ 'a.html': PAGE }), await blocks.folder({ 'b.html': PAGE })]
    const policies = async ({ ask }, ...urls) =>
      (await Promise.all(urls.map((url) => ask(url)))).map(({ headers }) => headers['content-security-policy'])
    const urls = [`/ipfs/${own}/a.html`, `/ipfs/${other}/b.html`]
    assert.deepEqual(await policies(await from(t, blocks), ...urls), ['sandbox', 'sandbox'])
    assert.deepEqual(await policies(await from(t, blocks, { root: own }), ...urls), [undefined, 'sandbox'])
    assert.deepEqual(await policies(await from(t, blocks, {}, { sandbox: 'sniffed' }), ...urls), [undefined, undefined])

    const inline = CID.createV1(0x70, Digest.create(0, blocks.get(String(other))))
    const fromCar = await serve(t, { store: ipfsStore({ car: await newCar(blocks, [own]) }) })
    assert.deepEqual(await policies(fromCar, '/a.html', `/ipfs/${inline}/b.html`), [undefined, 'sandbox'])
  })

  it('name the cause of a bad option', async () => {
    const cases = [
      [{}, /"car" or "gateways" or "blockstore" is needed/],
      [{ car, blockstore: memory }, /"blockstore" cannot be used with "car"/],
      [{ gateways: [] }, /"gateways" must not be an empty list/],
      [{ gateways: ['ftp://127.0.0.1'] }, /"gateways" must be an http/],
      [{ car: dir }, /"car" must be a file/],
      [{ car, root: 'docs' }, /"root" must be a CID/],
    ]
    for (const [options, message] of cases) assert.throws(() => ipfsStore(options), message)
    await assert.rejects(ipfsStore({ car, root: String(root).slice(0, -2) }).open('a'), /"root" must be a CID/)
  })

  it('belong to an id that tells roots and sources apart', () => {
    const gateways = 'http://127.0.0.1:1'
    const sources = [{ car }, { car, root: oldRoot }, { gateways }, { gateways, root }, { blockstore: memory }]
    assert.equal(new Set(sources.map((options) => ipfsStore(options).id)).size, sources.length)
    assert.equal(ipfsStore({ gateways, root }).id, `ipfs://${root}`)
  })
})

describe('an IPFS file', () => {
  it('gives every span in every layout', async () => {
    const layouts = [
      { layout: balanced({ maxChildrenPerNode: 2 }) },
      { layout: trickle({ maxChildrenPerNode: 3, layerRepeat: 2 }), rawLeaves: false, leafType: 'raw' },
    ]
    for (const layout of layouts) {
      const { blocks, cid } = await picture(layout)
      const content = await ipfsStore({ blockstore: blocks.blockstore }).open(`ipfs/${cid}`)
      const edges = [0, 1, 4095, 4096, 4097, 12_288, 99_999, PICTURE.length]
      for (const [start, end] of edges.flatMap((a) => edges.filter((b) => a < b).map((b) => [a, b]))) {
        const bytes = Buffer.concat(await gather(content.read(start, end - start, context)))
        assert.ok(bytes.equals(PICTURE.subarray(start, end)), `${start} to ${end}`)
      }
    }
  })

  it('may hold bytes of its own before its parts, and parts that are inline or empty', async (t) => {
    const blocks = new Blocks()
    const parts = [inlineCid('345'), rawCid('never stored'), blocks.raw('6789')]
    const cid = blocks.node({ type: 'file', data: Buffer.from('012'), blockSizes: [3n, 0n, 4n] }, parts)
    const { ask } = await from(t, blocks)
    assertWhole(await ask(`/ipfs/${cid}`), TEN)
    assertSpans(await ask(`/ipfs/${cid}`, { range: 'bytes=2-6' }), TEN, [2, 6])
  })

  it('reads only the blocks of a span, a few ahead of its reader, and each once', async () => {
    const { blocks, cid } = await picture()
    const content = await ipfsStore({ blockstore: blocks.blockstore }).open(`ipfs/${cid}`)
    const span = () => gather(content.read(20 * 4 * KiB, 8 * KiB, context))
    await Promise.all([span(), span()])
    await span()
    assert.deepEqual(blocks.asked.splice(0), [String(cid), leaf(20), leaf(21)])

    const chunks = content.read(0, content.size, context)
    await chunks.next()
    await turn()
    assert.deepEqual(blocks.asked, [0, 1, 2, 3].map(leaf))
    await chunks.return()
  })

  it('keeps no more blocks than cacheSize holds', async () => {
    const { blocks, cid } = await picture()
    const content = await ipfsStore({ blockstore: blocks.blockstore, cacheSize: 20 * KiB }).open(`ipfs/${cid}`)
    for (const index of [0, 1, 2, 3, 4, 5, 5, 0]) await gather(content.read(index * 4 * KiB, 1, context))
    assert.deepEqual(blocks.asked.slice(1), [0, 1, 2, 3, 4, 5, 0].map(leaf))
  })

  it('serves the ranges that are there, sends no false byte, and recovers', async (t) => {
    const { blocks, url } = await picture()
    const intact = new Map(blocks)
    blocks.delete(leaf(0))
    blocks.set(leaf(30), Buffer.alloc(4 * KiB))
    const { ask } = await from(t, blocks)
    assertSpans(await ask(url, { range: 'bytes=4096-122879' }), PICTURE, [4096, 122_879])
    assert.deepEqual(failure(await ask(url)), UNAVAILABLE)
    assert.deepEqual(failure(await ask(url, { range: 'bytes=122880-' })), UNAVAILABLE)
    const cut = await ask(url, { range: 'bytes=4096-' })
    assert.deepEqual([cut.complete, cut.body.equals(PICTURE.subarray(4096, 122_880))], [false, true])

    for (const [cid, bytes] of intact) blocks.set(cid, bytes)
    const whole = await ask(url)
    assertWhole(whole, PICTURE)
    assert.equal(whole.type, 'image/png')
  })

  it('serves a range between two gaps from behind cachedStore, whose blocks reach into both', async (t) => {
    const { blocks, url } = await picture()
    for (const index of [0, 38]) blocks.delete(leaf(index))
    const { ask } = await serve(t, { store: cachedStore(ipfsStore({ blockstore: blocks.blockstore })) })
    for (const [first, last] of [
      [4096, 5000],
      [4096, 155_647],
      [65_536, 155_647],
      [65_536, 155_647],
    ]) {
      assertSpans(await ask(url, { range: `bytes=${first}-${last}` }), PICTURE, [first, last])
    }
    assert.deepEqual(failure(await ask(url, { range: 'bytes=4095-5000' })), UNAVAILABLE)
  })

  it('comes from a blockstore of the older kind, and times out on one that never answers', async (t) => {
    const signals = []
    async function get(cid, { signal }) {
      signals.push(signal)
      return cid.equals(rawCid(TEN)) ? Buffer.from(TEN) : new Promise(() => {})
    }
    assertWhole(await (await from(t, { blockstore: { get } })).ask(`/ipfs/${rawCid(TEN)}`), TEN)
    const { ask } = await from(t, { blockstore: { get } }, { firstByteTimeout: 10 })
    assert.deepEqual(failure(await ask(`/ipfs/${rawCid('x')}`)), [504, 'FST_CONTENT_BLOCK_TIMEOUT'])
    assert.ok(signals.at(-1).aborted)
  })
})

describe('an IPFS folder', () => {
  const names = async (store, after) => (await gather(await store.browse('', { after }))).map(({ name }) => name)

  for (const shardFanoutBits of [3, 10]) {
    it(`is found and listed in shards of ${shardFanoutBits} bits`, async () => {
      const blocks = new Blocks()
      const keys = Array.from({ length: 90 }, (_, index) => `${'é\\'.repeat(index % 17)}${index}`)
      const files = Object.fromEntries(keys.map((key) => [key, 'x']))
      const sharded = await blocks.folder(files, { shardSplitThresholdBytes: 0, shardFanoutBits })
      const store = ipfsStore({ blockstore: blocks.blockstore, root: sharded })
      assert.equal(await store.open('absent'), undefined)
      assert.ok(blocks.asked.length <= 4 && blocks.size > 4)
      for (const key of keys) assert.equal((await store.open(key))?.size, 1, key)
      assert.deepEqual(await names(store), keys.toSorted())
    })
  }

  it('lists folders after the names they begin, and what it cannot open by name', async () => {
    const blocks = new Blocks()
    const [file, folder] = [blocks.raw('x'), blocks.node({ type: 'directory' })]
    const links = { a: folder, 'a-b': folder, 'a-b.c': file, 'a.txt': file, a0: file, gone: rawCid('gone', 0x70) }
    const unreachable = { '..': folder, 'x/y': file, '': file }
    const top = blocks.node({ type: 'directory' }, Object.entries({ ...links, ...unreachable }))
    const store = ipfsStore({ blockstore: blocks.blockstore, root: top })
    const listed = ['a-b.c', 'a-b/', 'a.txt', 'a/', 'a0', 'gone']
    assert.deepEqual(await names(store), listed)
    for (const [index, name] of listed.entries()) assert.deepEqual(await names(store, name), listed.slice(index + 1))
  })
})

describe('a hostile DAG', () => {
  const blocks = new Blocks()
  const ten = blocks.raw(TEN)
  const nest = (depth, inner, wrap) => Array.from({ length: depth }).reduce(wrap, inner)
  const deepFile = (depth) => nest(depth - 1, ten, (cid) => blocks.joining([cid], [10]))
  const shard = (fanout, links) => blocks.node({ type: 'hamt-sharded-directory', fanout }, links)
  const fork = (cid) => shard(2n, Object.entries({ 0: cid, 1: cid }))
  const symlink = blocks.node({ type: 'symlink', data: Buffer.from('../x') })
  const hashed = (code, algorithm, length) =>
    CID.createV1(0x55, Digest.create(code, createHash(algorithm).update(TEN).digest().subarray(0, length)))

  it('gets a clear error', async (t) => {
    const cases = {
      'a part shorter than stated': [blocks.joining([ten], [11]), INVALID],
      'a part longer than stated': [blocks.joining([ten], [9]), INVALID],
      'a link without a size': [blocks.joining([ten, ten], [10]), INVALID],
      'a folder as a part': [blocks.joining([blocks.node({ type: 'directory' })], [4]), INVALID],
      'no protobuf': [blocks.raw(TEN, 0x70), INVALID],
      'a huge fanout': [`${shard(2n ** 40n)}/a`, INVALID],
      'a file as a shard': [`${fork(ten)}/a`, INVALID],
      'a size beyond numbers': [blocks.joining([ten], [2 ** 60]), OVER_LIMIT],
      'a deep file': [deepFile(33), OVER_LIMIT],
      'deep shards': [`${nest(65, shard(2n), fork)}/a`, OVER_LIMIT],
      'a deep path': [
        nest(257, ten, (cid) => blocks.node({ type: 'directory' }, [['a', cid]])) + '/a'.repeat(257),
        OVER_LIMIT,
      ],
      'a flood of links': [blocks.raw(Buffer.alloc(8 * 60_000, '12060a0401550000', 'hex'), 0x70), OVER_LIMIT],
      'a huge block': [blocks.raw(Buffer.alloc(2 * MiB + 1)), OVER_LIMIT],
      'a long identity CID': [inlineCid('x'.repeat(129)), OVER_LIMIT],
      'a symlink': [symlink, UNSUPPORTED],
      'a path through a symlink': [`${blocks.node({ type: 'directory' }, [['link', symlink]])}/link/a`, UNSUPPORTED],
      'another codec': [blocks.raw('{}', 0x0129), UNSUPPORTED],
      'a weak hash': [hashed(0x11, 'sha1'), UNSUPPORTED],
      'a shortened digest': [hashed(0x12, 'sha256', 2), UNSUPPORTED],
    }
    const { ask } = await from(t, blocks)
    for (const [name, [key, expected]] of Object.entries(cases)) {
      assert.deepEqual(failure(await ask(`/ipfs/${key}`)), expected, name)
    }
    assertWhole(await ask(`/ipfs/${deepFile(32)}`), TEN)
    blocks.set(String(hashed(0x13, 'sha512')), Buffer.from(TEN))
    assertWhole(await ask(`/ipfs/${hashed(0x13, 'sha512')}`), TEN)
  })

  it('cannot make a listing endless', async () => {
    const slots = (cid) => Array.from({ length: 256 }, (_, slot) => [slot.toString(16).padStart(2, '0'), cid])
    const bomb = nest(5, shard(256n), (cid) => shard(256n, slots(cid)))
    const store = ipfsStore({ blockstore: blocks.blockstore, root: bomb })
    await assert.rejects(gather(await store.browse('')), { code: 'FST_CONTENT_IPFS_LIMIT' })
  })

  it('cannot keep the event loop to itself with a terabyte of one cached block', async () => {
    let [cid, size] = [ten, 10]
    for (; size < 1e12; size *= 10) cid = blocks.joining(Array(10).fill(cid), Array(10).fill(size))
    const content = await ipfsStore({ blockstore: blocks.blockstore }).open(`ipfs/${cid}`)
    const controller = new AbortController()
    setImmediate(() => controller.abort())
    let count = 0
    await assert.rejects(async () => {
      for await (const _ of content.read(0, size, controller)) assert.ok(++count < 1000)
    }, /no longer wanted/)
  })
})

describe('IPFS gateways', () => {
  const faults = {
    lies: (response, block) => response.end(Buffer.alloc(block.length)),
    fails: (response) => response.writeHead(500).end(),
    'has nothing': (response) => response.writeHead(404).end(),
    'states a huge block': (response) => response.writeHead(200, { 'content-length': 2 ** 40 }).write('x'),
    'sends a huge block': (response) => response.write(Buffer.alloc(3 * MiB)),
  }
  const through = (t, gateways, options) =>
    serve(t, { store: ipfsStore({ gateways: gateways.map(({ url }) => url), retries: 0, ...options }) })

  it('are passed over when they lie or fail, once for a request, and then asked again', async (t) => {
    const { blocks, url } = await picture()
    const bad = await Promise.all(Object.values(faults).map((fault) => startGateway(t, blocks, fault)))
    const good = await startGateway(t, blocks, (response, block, request) => answer(request, response, block))
    const { ask, logs } = await through(t, [...bad, good], { cacheSize: 0 })
    assertWhole(await ask(url), PICTURE)
    assertSpans(await ask(url, { range: 'bytes=0-0' }), PICTURE, [0, 0])
    for (const gateway of bad) assert.equal(gateway.requests.length, 2)
    assert.equal(logs.filter(({ msg }) => msg === 'gateway passed over').length, 2 * bad.length)
    await until(() => bad.every(({ busy }) => busy === 0))
  })

  it('give 502 where none has the block, and 504 where one is silent or drips', async (t) => {
    const drip = (response) => {
      const timer = setInterval(() => response.write('x'), 2)
      response.on('close', () => clearInterval(timer))
    }
    const url = `/ipfs/${rawCid(TEN)}`
    const liar = await startGateway(t, objects, faults.lies)
    assert.deepEqual(failure(await (await through(t, [liar])).ask(url)), UNAVAILABLE)
    for (const slow of [() => {}, drip]) {
      const gateways = [await startGateway(t, objects, slow), liar]
      const { ask } = await through(t, gateways, { firstByteTimeout: 50, idleTimeout: 20 })
      assert.deepEqual(failure(await ask(url)), [504, 'FST_CONTENT_BLOCK_TIMEOUT'])
    }
  })

  it('are asked for more blocks at once when they are slow, up to `parallel`', async (t) => {
    const [blocks, film] = [new Blocks(), noise(12 * MiB)]
    const cid = await blocks.file(film, { chunker: fixedSize({ chunkSize: 256 * KiB }) })
    let [waiting, most] = [0, 0]
    const gateway = await startGateway(t, blocks, async (response, block) => {
      most = Math.max(most, ++waiting)
      // One early pause is long, so that the gateway is the slower side even on a busy machine.
      await sleep(gateway.requests.length === 8 ? 800 : 25)
      waiting--
      response.end(block)
    })
    const { ask } = await through(t, [gateway], { parallel: 6 })
    assertWhole(await ask(`/ipfs/${cid}`), film)
    assert.ok(most > 4 && most <= 6, `${most} at once`)
  })

  it('get their query and headers, and are left when the reader leaves', async (t) => {
    const { blocks, cid } = await picture()
    const onlyRoot = (response, block, { url }) => url.includes(cid) && response.end(block)
    const gateway = await startGateway(t, blocks, onlyRoot)
    const store = ipfsStore({ gateways: `${gateway.url}/ipfs/?key=1`, headers: { 'x-token': 't' } })
    t.after(() => store.close())
    const content = await store.open(`ipfs/${cid}`)
    const [{ url, headers }] = gateway.requests
    assert.deepEqual([url, headers['x-token']], [`/ipfs/${cid}?key=1&format=raw`, 't'])

    const controller = new AbortController()
    const reading = gather(content.read(0, content.size, controller))
    await until(() => gateway.busy === 4)
    controller.abort()
    await assert.rejects(reading, { name: 'AbortError' })
    await until(() => gateway.busy === 0)
  })
})

describe('a CAR file', () => {
  const site = async (files) => {
    const blocks = new Blocks()
    return fs.readFileSync(await newCar(blocks, [await blocks.folder(files)]))
  }
  async function served(t, bytes) {
    const file = path.join(tempDir({ 'a.car': bytes }), 'a.car')
    return { file, ...(await serve(t, { store: ipfsStore({ car: file }) })) }
  }

  it('may be of version 2, with padding and an index', async (t) => {
    const inner = await site({ a: TEN })
    const head = Buffer.alloc(64)
    head.write('0aa16776657273696f6e02', 'hex')
    head.writeBigUInt64LE(64n, 27)
    head.writeBigUInt64LE(BigInt(inner.length), 35)
    assertWhole(await (await served(t, Buffer.concat([head, inner, noise(99)]))).ask('/a'), TEN)
  })

  it('may share its blocks with others, which give a root only if they agree on it', async (t) => {
    const [leaves, folders] = [new Blocks(), new Blocks()]
    const many = Array.from({ length: 1030 }, (_, index) => leaves.raw(`${index}`))
    const top = folders.node({ type: 'directory' }, [['a', many[7]]])
    folders.set(String(many[7]), Buffer.from('damaged'))
    const both = [await newCar(folders, [top]), await newCar(leaves, [inlineCid('')])]
    const { ask } = await serve(t, { store: ipfsStore({ car: both }) })
    assertWhole(await ask('/a'), '7')
    for (const index of [0, 1023, 1024, 1029]) assertWhole(await ask(`/ipfs/${many[index]}`), `${index}`)
    assert.equal((await (await serve(t, { store: ipfsStore({ car: [both[0], car] }) })).ask('/a')).status, 404)
  })

  it('refills only the buffers that come back, and none comes back from a hook that holds them', async (t) => {
    const { blocks, cid, url } = await picture()
    const store = ipfsStore({ car: await newCar(blocks, [cid]), cacheSize: 64 * KiB })
    const chunks = (await store.open(`ipfs/${cid}`)).read(0, PICTURE.length, context)
    const buffers = new Set()
    for await (const chunk of chunks) {
      buffers.add(chunk.buffer)
      chunks.recycle(chunk)
    }
    assert.equal(buffers.size, 4)

    const hooked = await start(t, (app) => {
      app.addHook('onSend', async (_request, _reply, body) => Buffer.concat(await gather(body)))
      return app.register(serveContent, { store })
    })
    for (const { ask } of [await serve(t, { store }), hooked]) {
      for (const response of await Promise.all([ask(url), ask(url)])) assertWhole(response, PICTURE)
      assertSpans(await ask(url, { range: 'bytes=90001-,5-70000' }), PICTURE, [90_001, PICTURE.length - 1], [5, 70_000])
    }
  })

  it('serves what lies before a cut, and the rest once it is whole', async (t) => {
    const blocks = new Blocks()
    const [first, second] = [blocks.raw('first'), blocks.raw('second')]
    const whole = fs.readFileSync(await newCar(blocks, []))
    for (const cut of [1, 20]) {
      const { ask, file, logs } = await served(t, whole.subarray(0, -cut))
      assertWhole(await ask(`/ipfs/${first}`), 'first')
      assert.deepEqual(failure(await ask(`/ipfs/${second}`)), UNAVAILABLE)
      assert.match(JSON.stringify(logs), /a\.car is cut off or damaged from byte \d+/)
      fs.appendFileSync(file, whole.subarray(-cut))
      assertWhole(await ask(`/ipfs/${second}`), 'second')
    }
  })

  it('is read anew when it is replaced, whatever was there before', linuxOnly, async (t) => {
    const { app, ask, file } = await served(t, await site({ a: 'old' }))
    const replace = (bytes) => {
      fs.writeFileSync(`${file}.new`, bytes)
      fs.renameSync(`${file}.new`, file)
    }
    assertWhole(await ask('/a'), 'old')
    for (const bytes of ['', PAGE, Buffer.from('ffffffffff0f', 'hex')]) {
      replace(bytes)
      const response = await ask('/a')
      assert.deepEqual(failure(response), [500, 'FST_CONTENT_UNREADABLE_CAR'])
      assert.ok(!response.text.includes(file))
    }
    replace(await site({ a: 'new' }))
    assertWhole(await ask('/a'), 'new')
    await app.close()
    assert.deepEqual(openFilesUnder(path.dirname(file)), [])
  })
})

describe('as a gateway among gateways', () => {
  const RAW = 'application/vnd.ipld.raw'

  it('gives a raw block for ?format=raw and its Accept type, from a cache too, and refuses other formats', async (t) => {
    const { blocks, cid, url } = await picture()
    const { ask } = await serve(t, { store: cachedStore(ipfsStore({ blockstore: blocks.blockstore })) })
    assertWhole(await ask(url), PICTURE)
    for (const response of [await ask(`${url}?format=raw`), await ask(url, { accept: RAW })]) {
      assertWhole(response, blocks.get(String(cid)))
      assert.equal(response.type, RAW)
    }
    assert.deepEqual(failure(await ask(`${url}?format=car`)), [400, 'FST_CONTENT_IPFS_FORMAT'])
  })

  it('refuses a service worker at a bare CID', async (t) => {
    const { blocks, url } = await picture()
    const { ask } = await from(t, blocks)
    assert.deepEqual(failure(await ask(url, { 'service-worker': 'script' })), [400, 'FST_CONTENT_IPFS_WORKER'])
  })

  for (const status of [404, 410, 451, 429]) {
    it(`keeps a gateway's ${status}`, async (t) => {
      const { blocks, url } = await picture()
      const gateway = await startGateway(t, blocks, (r) => r.writeHead(status, { 'retry-after': '60' }).end())
      const { ask } = await serve(t, { store: ipfsStore({ gateways: [gateway.url] }) })
      const response = await ask(url)
      assert.equal(response.status, status)
      if (status === 429) assert.equal(response.headers['retry-after'], '60')
    })
  }

  it('resumes a block whatever its ETag has become', async (t) => {
    const blocks = new Blocks()
    const cid = blocks.raw(PICTURE)
    const gateway = await startGateway(t, blocks, (r, block, q) =>
      answer(q, r, block, { etag: `"${gateway.requests.length}"` }, q.headers.range ? undefined : cutting(r)),
    )
    const { ask } = await serve(t, { store: ipfsStore({ gateways: [gateway.url] }) })
    assertWhole(await ask(`/ipfs/${cid}`), PICTURE)
    assert.equal(gateway.requests.length, 2)
  })

  it("follows a redirect to the gateway's own subdomain", async (t) => {
    const cid = rawCid(TEN)
    const dispatcher = new MockAgent()
    dispatcher.disableNetConnect()
    const headers = { location: `http://${cid}.ipfs.gateway.test/?format=raw` }
    dispatcher.get('http://gateway.test').intercept({ path: /./ }).reply(301, '', { headers })
    dispatcher.get(`http://${cid}.ipfs.gateway.test`).intercept({ path: /./ }).reply(200, TEN)
    const { ask } = await serve(t, { store: ipfsStore({ gateways: ['http://gateway.test'], dispatcher }) })
    assertWhole(await ask(`/ipfs/${cid}`), TEN)
  })
})
