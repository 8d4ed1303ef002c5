import assert from 'node:assert/strict'
import { after, describe, it } from 'node:test'
import serveContent, { bufferContent } from '../../../src/index.ts'
import { noise, route, send, spy, start, TEN } from '../../support/app.ts'
import { assertSpans, assertWhole, partsOf } from '../../support/client.ts'

const TAG = '"a,b"'
const [BEFORE, AT, LATER] = [6, 7, 8].map((second) => `Sun, 09 Mar 2025 05:06:0${second} GMT`)
const metadata = { type: 'text/plain', etag: TAG, lastModified: new Date('2025-03-09T05:06:07.900Z') }

// The request's headers, and then a status or the spans of a 206.
const CASES = [
  [{}, 200],
  [{ range: 'bytes=0-' }, [0, 9]],
  [{ range: 'bytes=9-9' }, [9, 9]],
  [{ range: 'bytes=3-99999999999999999999999' }, [3, 9]],
  [{ range: 'bytes=-4' }, [6, 9]],
  [{ range: 'bytes=-400' }, [0, 9]],
  [{ range: 'Bytes=001-02' }, [1, 2]],
  [{ range: 'bytes=7-8, ,0-1,' }, [7, 8], [0, 1]],
  [{ range: 'bytes=0-1,2-3' }, [0, 1], [2, 3]],
  [{ range: 'bytes=8-,3-5,0-3' }, [8, 9], [0, 5]],
  [{ range: 'bytes=0-,0-,1-2' }, [0, 9]],
  [{ range: 'bytes=20-,-0,4-4' }, [4, 4]],
  [{ range: 'bytes=10-' }, 416],
  [{ range: 'bytes=-0' }, 416],
  [{ range: 'bytes=99999999999999999999999-' }, 416],
  ...[
    'bytes=',
    'bytes=-',
    'bytes=4-3',
    'bytes=0-1,x',
    'bytes=1 - 2',
    'bytes=+1-2',
    'bytes=1e0-',
    'rows=0-1',
    '0-1',
  ].map((range) => [{ range }, 200]),
  [{ 'if-none-match': TAG }, 304],
  [{ 'if-none-match': `"x",W/${TAG}` }, 304],
  [{ 'if-none-match': '*' }, 304],
  [{ 'if-none-match': TAG, 'cache-control': 'no-cache', 'if-modified-since': BEFORE }, 304],
  [{ 'if-none-match': '"a", "b"', 'if-modified-since': LATER }, 200],
  [{ 'if-none-match': TAG, range: 'bytes=99-' }, 304],
  [{ 'if-modified-since': AT }, 304],
  [{ 'if-modified-since': BEFORE }, 200],
  [{ 'if-modified-since': 'Sunday, 09-Mar-25 05:06:07 GMT' }, 304],
  [{ 'if-modified-since': 'Sun Mar  9 05:06:07 2025' }, 304],
  [{ 'if-modified-since': 'Mon, 31 Feb 2031 00:00:00 GMT' }, 200],
  [{ 'if-modified-since': '2031-01-01' }, 200],
  [{ 'if-match': `"x", ${TAG}` }, 200],
  [{ 'if-match': '*' }, 200],
  [{ 'if-match': `W/${TAG}` }, 412],
  [{ 'if-match': '"x"', 'if-none-match': TAG }, 412],
  [{ 'if-match': TAG, 'if-unmodified-since': BEFORE }, 200],
  [{ 'if-unmodified-since': BEFORE }, 412],
  [{ 'if-unmodified-since': AT }, 200],
  [{ 'if-unmodified-since': 'yesterday' }, 200],
  [{ range: 'bytes=1-2', 'if-range': TAG }, [1, 2]],
  [{ range: 'bytes=1-2', 'if-range': AT }, [1, 2]],
  [{ range: 'bytes=1-2', 'if-range': `W/${TAG}` }, 200],
  [{ range: 'bytes=1-2', 'if-range': LATER }, 200],
  [{ range: 'bytes=99-', 'if-range': '"x"' }, 200],
]

const comparable = ({ status, headers: { date, 'content-type': type, ...headers } }) => ({
  status,
  type: type?.replace(/boundary=.*/, ''),
  ...Object.fromEntries(Object.entries(headers)),
})

for (const http2 of [false, true]) {
  const { ask } = await send({ after }, bufferContent(['012', '3', '', '456789'], metadata), undefined, { http2 })
  describe(http2 ? 'over HTTP/2' : 'over HTTP/1.1', () => {
    for (const [headers, ...expected] of CASES) {
      it(`${JSON.stringify(headers)} gives ${JSON.stringify(expected)}, to GET and HEAD alike`, async () => {
        const [get, head] = [await ask('/', headers), await ask('/', headers, 'HEAD')]
        if (Array.isArray(expected[0])) assertSpans(get, TEN, ...expected)
        else if (expected[0] === 200) assertWhole(get, TEN)
        else assert.equal(get.status, expected[0])
        if (get.status === 416) assert.equal(get.headers['content-range'], 'bytes */10')
        assert.equal(get.headers['content-length'], get.status === 304 ? undefined : `${get.body.length}`)
        assert.equal(get.headers['x-content-type-options'], 'nosniff')
        assert.deepEqual(comparable(head), comparable(get))
        assert.equal(head.body.length, 0)
      })
    }
  })
}

it('reads nothing for 304, 412, 416, or a HEAD whose type is stored', async (t) => {
  const content = spy(TEN, { etag: 'v1' })
  const { ask } = await send(t, content)
  assert.equal((await ask('/', { 'if-none-match': '"v1"' })).status, 304)
  assert.equal((await ask('/', { 'if-match': '"v2"' })).status, 412)
  assert.equal((await ask('/', { range: 'bytes=10-' })).status, 416)
  content.type = 'text/csv'
  assert.equal((await ask('/', {}, 'HEAD')).headers['content-length'], '10')
  assert.deepEqual([content.reads, content.closes], [[], 4])
})

it('serves 1024 ranges, and names the limit to a request for more', async (t) => {
  const bytes = noise(3000)
  const { ask } = await send(t, bufferContent(bytes, { type: 'a/b' }))
  const spans = Array.from({ length: 1025 }, (_, index) => [index * 2, index * 2])
  const range = (wanted) => ({ range: `bytes=${wanted.map((span) => span.join('-'))}` })
  const served = await ask('/', range(spans.slice(1)))
  assertSpans(served, bytes, ...spans.slice(1))
  assert.equal(partsOf(served)[0].type, 'a/b')
  const refused = await ask('/', range(spans))
  assert.equal(refused.status, 416)
  assert.match(refused.json.message, /1024/)
})

it('sends empty content whole, whatever the range', async (t) => {
  const { ask } = await send(t, new Uint8Array(0))
  for (const range of ['bytes=0-', 'bytes=-1', 'bytes=5-6,8-9']) assertWhole(await ask('/', { range }), '')
})

it('never dates content in the future', async (t) => {
  const { headers } = await (await send(t, Buffer.from(TEN), { lastModified: new Date('2999-01-01') })).ask('/')
  assert.ok(Date.parse(headers['last-modified']) <= Date.now())
})

it('applies neither ranges nor conditions under an error status or to a POST', async (t) => {
  const content = bufferContent(TEN, metadata)
  const { ask } = await route(t, (_, reply) => reply.code(410).sendContent(content))
  const gone = await ask('/', { range: 'bytes=0-1', 'if-none-match': TAG })
  assert.deepEqual([gone.status, gone.text, gone.headers.etag], [410, TEN, undefined])

  const posted = await start(t, async (app) => {
    await app.register(serveContent)
    app.post('/', (_, reply) => reply.sendContent(content))
  })
  assertWhole(await posted.ask('/', { range: 'bytes=0-1', 'if-match': '"x"' }, 'POST'), TEN)
})
