import assert from 'node:assert/strict'
import { describe, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { blobStore, bufferContent, cachedStore, detectType, httpStore, streamContent } from '../../../src/index.ts'
import { noise, PAGE, PNG, SVG, send, serve, tempDir } from '../../support/app.ts'
import { answer, startOrigin } from '../../support/origin.ts'
import { zip } from '../../support/zip.ts'

const SCRIPT = 'export const a = 1\n'
const WAV = Buffer.concat([Buffer.from('RIFF\x24\0\0\0WAVEfmt ', 'latin1'), Buffer.alloc(40)])
const DOCX = zip({ '[Content_Types].xml': '<Types/>', 'word/document.xml': '<a/>' })
const WORD = 'application/vnd.openxmlformats-officedocument.wordprocessingml.document'

/** Each row has a key, its bytes, its stored type, and the type that a check sends if that differs. */
const OBJECTS = [
  ['a.png', PNG, 'text/plain', 'image/png'],
  ['photo', PNG, 'IMAGE/JPEG', 'image/png'],
  ['b.png', PNG, 'application/force-download', 'image/png'],
  ['app.js', SCRIPT, 'text/plain', 'text/javascript; charset=utf-8'],
  ['a.css', '.a { color: red }', 'text/x-asm', 'text/css; charset=utf-8'],
  ['report', DOCX, 'application/zip', WORD],
  ['notes.md', '# a · b', 'text/markdown', 'text/markdown; charset=utf-8'],
  ['old.csv', Buffer.from('caf\xe9', 'latin1'), 'text/plain; charset=iso-8859-1', 'text/csv; charset=iso-8859-1'],
  ['noise', noise(500), 'text/html', 'application/octet-stream'],
  ['style.js', '.a { color: red }', 'text/css; charset=utf-8'],
  ['sound', WAV, 'audio/x-wav'],
  ['own.png', PNG, 'application/x-our-format'],
  ['empty', '', 'image/png'],
]

async function serveObjects(t, objects, options, wrap = (store) => store) {
  const origin = await startOrigin(t, (request, response) => {
    const [, bytes, type] = objects.find(([key]) => request.url === `/${key}`)
    answer(request, response, bytes, { 'content-type': type, 'cache-control': 'max-age=60' })
  })
  return { origin, ...(await serve(t, { store: wrap(httpStore(origin.url)), ...options })) }
}

describe("storedType: 'check'", () => {
  for (const [setting, options, wrap] of [
    ['from an origin', {}],
    ['through a cache, with compression', { compress: true }, cachedStore],
  ]) {
    it(`gives GET, HEAD and ranges the same corrected type, ${setting}`, async (t) => {
      const { ask } = await serveObjects(t, OBJECTS, { storedType: 'check', ...options }, wrap)
      for (const [key, bytes, stored, sent = stored] of OBJECTS) {
        const range = bytes.length > 0 ? { range: 'bytes=2-3' } : {}
        for (const request of [[range], [{}, 'HEAD'], [{ 'accept-encoding': 'gzip' }]]) {
          assert.equal((await ask(`/${key}`, ...request)).headers['content-type'], sent, key)
        }
      }
    })
  }

  it('agrees with detectType', async () => {
    for (const [name, bytes, stored, sent = stored] of OBJECTS) {
      const { type, from } = await detectType(Buffer.from(bytes), { name, stored })
      assert.deepEqual([type, from === 'stored'], [sent, sent.startsWith(stored)], name)
    }
  })

  it('asks the origin no more than for an object without a type, and nothing extra the second time', async (t) => {
    const picture = Buffer.concat([PNG, noise(100_000)])
    const objects = [
      ['typed', picture, 'text/plain'],
      ['untyped', picture, undefined],
    ]
    const { ask, origin } = await serveObjects(t, objects, { storedType: 'check' })
    const costs = []
    for (const key of ['untyped', 'typed', 'typed']) {
      await ask(`/${key}`, { range: 'bytes=90000-90001' })
      costs.push(origin.requests.splice(0).length)
    }
    assert.deepEqual(costs.slice(1), [costs[0], 1])
  })

  it('sandboxes what it turns into a page or a drawing, even under a name that agrees', async (t) => {
    const objects = [
      ['page.html', PAGE, 'text/plain'],
      ['avatar.png', PAGE, 'image/png'],
      ['logo.svg', SVG, 'text/xml'],
      ['index.html', PAGE, 'text/html'],
    ]
    const { ask } = await serveObjects(t, objects, { storedType: 'check' })
    const responses = await Promise.all(objects.map(([key]) => ask(`/${key}`)))
    assert.deepEqual(
      responses.map(({ headers }) => headers['content-security-policy']),
      ['sandbox', 'sandbox', 'sandbox', undefined],
    )
  })

  it("turns nothing into a script under sandbox: 'always'", async (t) => {
    const objects = [
      ['a.js', SCRIPT, 'text/plain'],
      ['b.js', SCRIPT, 'image/png'],
    ]
    const { ask } = await serveObjects(t, objects, { storedType: 'check', sandbox: 'always' })
    for (const [key] of objects) assert.equal((await ask(`/${key}`)).type, 'text/plain')
  })

  it('lets the types option outrank a vague type only', async (t) => {
    const objects = [
      ['a.glsl', 'void main() {}', 'text/plain'],
      ['b.glsl', 'void main() {}', 'text/css'],
    ]
    const { ask } = await serveObjects(t, objects, { storedType: 'check', types: { glsl: 'text/x-glsl' } })
    assert.deepEqual([(await ask('/a.glsl')).type, (await ask('/b.glsl')).type], ['text/x-glsl', 'text/css'])
  })

  it('checks streams and the blob store, but neither encoded bytes nor a type that the app gives', async (t) => {
    const typeOf = async (source, options) => {
      const { ask } = await send(t, source, { storedType: 'check', ...options })
      return (await ask('/', { 'accept-encoding': 'gzip' })).type
    }
    const store = blobStore(tempDir())
    await store.put('a', PNG, { type: 'text/plain' })
    assert.equal(await typeOf(() => store.open('a')), 'image/png')
    assert.equal(await typeOf(streamContent(() => new Blob([PNG]).stream(), { type: 'text/plain' })), 'image/png')
    assert.equal(await typeOf(bufferContent(gzipSync('{}'), { type: 'text/css', encoding: 'gzip' })), 'text/css')
    assert.equal(await typeOf(() => store.open('a'), { type: 'text/css' }), 'text/css')
  })
})

it("a stored type is trusted by default, and plays no part under 'ignore'", async (t) => {
  const objects = [['style.js', SCRIPT, 'text/css']]
  assert.equal((await (await serveObjects(t, objects, {})).ask('/style.js')).type, 'text/css')
  const { ask } = await serveObjects(t, objects, { storedType: 'ignore' })
  assert.equal((await ask('/style.js')).type, 'text/javascript')
  await assert.rejects(serveObjects(t, objects, { storedType: 'verify' }), /storedType/)
})

it('detectType looks through a content coding', async () => {
  const content = bufferContent(gzipSync('{"a":1}'), { encoding: 'gzip', name: 'data.gz' })
  assert.deepEqual(await detectType(content), { type: 'application/json; charset=utf-8', from: 'bytes' })
})
