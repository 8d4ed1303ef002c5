import assert from 'node:assert/strict'
import { once } from 'node:events'
import http from 'node:http'
import http2 from 'node:http2'
import { Readable } from 'node:stream'
import { buffer } from 'node:stream/consumers'
import { describe, it } from 'node:test'
import { setTimeout as sleep } from 'node:timers/promises'
import { blobStore, checkUpload, toStream } from '../../../src/index.ts'
import { KiB, MiB, noise, PAGE, PNG, SVG, spy, start, TEN, tempDir } from '../../support/app.ts'
import { until } from '../../support/processes.ts'
import { zip } from '../../support/zip.ts'

const WORD = 'application/vnd.openxmlformats-officedocument.wordprocessingml.document'
const MP3_FRAME = Buffer.concat([Buffer.from([0xff, 0xfb, 0x90, 0]), noise(413)])
const paddedMp3 = (paddingBytes) => Buffer.concat([Buffer.alloc(paddingBytes), ...Array(20).fill(MP3_FRAME)])

function box(name, ...parts) {
  const bytes = Buffer.concat([Buffer.from(`....${name}`), ...parts.map((part) => Buffer.from(part))])
  bytes.writeUInt32BE(bytes.length)
  return bytes
}
const mp4 = (...tracks) =>
  Buffer.concat([
    box('ftyp', 'isom\0\0\0\0isom'),
    box('moov', ...tracks.map((kind) => box('hdlr', Buffer.alloc(8), kind))),
  ])

function* piecesOf(bytes, size = 50 * KiB) {
  for (let offset = 0; offset < bytes.length; offset += size) yield bytes.subarray(offset, offset + size)
}

/** Returns the admitted type or the status of the refusal, after checking that bytes, a stream and put agree on it. */
async function verdict(content, options) {
  const bytes = Buffer.from(content)
  async function check(body) {
    const { type, stream } = await checkUpload(body, options)
    assert.ok((await buffer(stream)).equals(bytes))
    return { type }
  }
  const attempts = [
    check(bytes),
    check(Readable.from(piecesOf(bytes))),
    blobStore(tempDir()).put('key', Readable.from(piecesOf(bytes)), options),
  ]
  const results = await Promise.all(
    attempts.map((attempt) =>
      attempt.then(
        ({ type }) => type.split(';')[0],
        (error) => error.statusCode ?? error,
      ),
    ),
  )
  assert.deepEqual(results, Array(3).fill(results[0]))
  return results[0]
}

describe('a list', () => {
  const accept = ['image/*', 'audio/*', 'application/pdf', 'Text/CSV', 'text/markdown', 'application/x-sketchy']
  for (const [what, bytes, name, expected, type] of [
    ['a picture under another name', PNG, 'a.jpg', 'image/png'],
    ['a table under a title', 'May\r\n\r\na;b\r\n1;2\r\n', 'a.csv', 'text/csv'],
    ['a table with a sep= line', 'sep=;\na;b\n1;2\n', 'a.CSV', 'text/csv', 'application/vnd.ms-excel'],
    ['a table in UTF-16', Buffer.from('\ufeffname\nann\n', 'utf16le'), 'a.csv', 'text/csv'],
    ['one column without a name', 'name\nann\n', 'blob', 'text/csv', 'text/csv'],
    ['Markdown that opens with a tag', '<div align="center">a</div>\n\n# b', 'a.md', 'text/markdown'],
    ['an MP4 with only sound', mp4('soun'), 'a.mp4', 'audio/mp4'],
    ['an MP3 behind a little padding', paddedMp3(100), 'a.mp3', 'audio/mpeg'],
    ['an MP3 behind much padding', paddedMp3(9000), 'blob', 'audio/mpeg'],
    ['a format that nobody knows', noise(900), 'blob', 'application/x-sketchy', 'application/x-sketchy'],
    ['a movie that is called sound', mp4('soun', 'vide'), 'a.m4a', 415, 'audio/mp4'],
    ['noise that is called a PDF', noise(9000), 'a.pdf', 415, 'application/pdf'],
    ['noise that is called a table', noise(9000), 'a.csv', 415],
    ['zeros that are called an MP3', Buffer.alloc(9000), 'a.mp3', 415],
    ['JSON that is called a table', '{"a":1}', 'a.csv', 415],
    ['a page that is called a table', PAGE, 'a.csv', 415, 'text/csv'],
    ['a page that is called a picture', PAGE, 'a.png', 415, 'image/png'],
    ['an SVG, which no wildcard covers', SVG, 'a.svg', 415],
    ['nothing, called a picture', '', 'a.png', 415],
  ]) {
    it(`gives ${expected} for ${what}`, async () =>
      assert.equal(await verdict(bytes, { name, type, accept }), expected))
  }

  it('admits SVG by name, takes aliases, and admits nothing when it is empty', async () => {
    assert.equal(await verdict(SVG, { accept: ['image/svg+xml'] }), 'image/svg+xml')
    assert.equal(await verdict(PNG, { accept: ['image/x-png'] }), 'image/png')
    assert.equal(await verdict(PNG, { accept: [] }), 415)
  })

  it('judges a large Office file by the directory at its end', async () => {
    const large = { 'a.bin': noise(5 * MiB) }
    const document = zip({ ...large, '[Content_Types].xml': '<Types/>', 'word/document.xml': '<a/>' })
    const options = { name: 'a.docx', accept: [WORD] }
    assert.equal(await verdict(document, options), WORD)
    assert.equal(await verdict(zip({ ...large, 'virus.exe': TEN }), options), 415)
  })

  it('finds the tracks of an MP4 behind its media data', async () => {
    for (const size of [20 * KiB, 5 * MiB]) {
      const recording = (...tracks) => {
        const [brands, movie] = [mp4().subarray(0, 20), mp4(...tracks).subarray(20)]
        return Buffer.concat([brands, box('mdat', noise(size)), movie])
      }
      const options = { name: 'a.m4a', accept: ['audio/*'] }
      assert.equal(await verdict(recording('soun'), options), 'audio/mp4')
      assert.equal(await verdict(recording('soun', 'vide'), options), 415)
    }
  })

  it('is not switched off by a misspelling', async () => {
    const store = blobStore(tempDir())
    for (const options of [{ acept: ['text/csv'] }, { maxsize: 1 }]) {
      await assert.rejects(store.put('a', PNG, options), /is unknown; use "(accept|maxSize)"/)
    }
    assert.equal((await store.put('a', PNG, { accepted: true, maxSize: Number.POSITIVE_INFINITY })).type, 'image/png')
  })

  it('is refused if it is not understood, and the body is closed', async () => {
    for (const options of [{ accept: 'image/png' }, { accept: ['png'] }, { accepts: [] }, { maxSize: '1MB' }]) {
      const content = spy(PNG)
      await assert.rejects(checkUpload(content, options), { code: 'FST_CONTENT_INVALID_OPTION' })
      assert.equal(content.closes, 1)
    }
  })
})

it('maxSize admits exactly that many bytes', async () => {
  const picture = Buffer.concat([PNG, noise(200 * KiB)])
  assert.equal(await verdict(picture, { maxSize: picture.length }), 'image/png')
  assert.equal(await verdict(picture, { maxSize: picture.length - 1 }), 413)
})

describe('a refusal', () => {
  const rules = { accept: ['image/png'], maxSize: MiB }
  const BODIES = [noise(6 * MiB), Buffer.concat([PNG, noise(6 * MiB)]), PNG]
  function startUploads(t, options) {
    const store = blobStore(tempDir())
    const build = (app) => {
      app.addContentTypeParser('*', (_request, _body, done) => done(null))
      app.post('/', ({ raw }) => store.put('a', raw, rules))
    }
    return start(t, build, options)
  }

  it('leaves an HTTP/1.1 connection usable for a client that reads only after it has sent', async (t) => {
    const { port } = await startUploads(t)
    const agent = new http.Agent({ keepAlive: true, maxSockets: 1 })
    t.after(() => agent.destroy())
    const sockets = new Set()
    const statuses = []
    for (const body of BODIES) {
      const headers = { 'content-type': 'image/png', 'transfer-encoding': 'chunked' }
      const request = http.request({ host: '127.0.0.1', port, method: 'POST', agent, headers })
      const [[response]] = await Promise.all([once(request, 'response'), once(request.end(body), 'finish')])
      sockets.add(response.socket)
      statuses.push(response.statusCode)
      await buffer(response)
    }
    assert.deepEqual([statuses, sockets.size], [[415, 413, 200], 1])
  })

  it('waits for a slow client whose connection closes after the response', async (t) => {
    const { port } = await startUploads(t)
    const headers = { 'content-type': 'image/png', connection: 'close' }
    const request = http.request({ host: '127.0.0.1', port, method: 'POST', headers })
    const responded = once(request, 'response')
    request.write(noise(100 * KiB))
    // A client with keep-alive would get its response after one second, so only a longer pause shows the difference.
    assert.equal(await Promise.race([responded, sleep(1500)]), undefined)
    request.end(noise(100 * KiB))
    assert.equal((await responded)[0].statusCode, 415)
  })

  it('reaches an HTTP/2 client', async (t) => {
    const { port } = await startUploads(t, { http2: true })
    const session = http2.connect(`http://127.0.0.1:${port}`)
    const statuses = []
    for (const body of BODIES) {
      const stream = session.request({ ':method': 'POST', ':path': '/', 'content-type': 'image/png' })
      const [headers] = await once(stream.end(body), 'response')
      statuses.push(headers[':status'])
      await buffer(stream)
    }
    session.destroy()
    assert.deepEqual(statuses, [415, 413, 200])
  })

  it('stops discarding a stream that never ends', async () => {
    const chunk = noise(MiB)
    let sentMiB = 0
    const endless = new Readable({ read: () => setImmediate(() => ++sentMiB && endless.push(chunk)) })
    await assert.rejects(checkUpload(endless, rules), { statusCode: 415 })
    await until(() => endless.destroyed)
    assert.ok(sentMiB > 256 && sentMiB < 264, `${sentMiB} MiB`)
  })
})

it('toStream gives every byte, and closes the content once, however the stream ends', async () => {
  const bytes = noise(300 * KiB)
  const failing = spy(bytes, { read: () => Promise.reject(new Error('broken')) })
  const [whole, unread] = [spy(bytes), spy(bytes)]
  assert.ok((await buffer(toStream(whole))).equals(bytes))
  await assert.rejects(buffer(toStream(failing)), /broken/)
  await once(toStream(unread).destroy(), 'close')
  await until(() => whole.closes > 0)
  assert.deepEqual([whole.closes, failing.closes, unread.closes, unread.reads], [1, 1, 1, []])
  assert.throws(() => toStream(undefined), /toStream takes content/)
})
