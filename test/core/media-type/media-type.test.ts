import assert from 'node:assert/strict'
import { after, describe, it } from 'node:test'
import { gzipSync } from 'node:zlib'
import { fileTypeFromBuffer } from 'file-type'
import serveContent, { bufferContent } from '../../../src/index.ts'
import { KiB, noise, PAGE, PNG, route, SVG, send, serve, spy, start, tempDir } from '../../support/app.ts'
import { zip } from '../../support/zip.ts'

const latin1 = (text) => Buffer.from(text, 'latin1')
const binary = (start, size = 600) => Buffer.concat([latin1(start)], size)
const utf16 = (text) => Buffer.from(`\ufeff${text}`, 'utf16le')
const utf32 = (text) => Buffer.from(Uint32Array.from(`\ufeff${text}`, (character) => character.codePointAt(0)).buffer)
const utf8 = (type) => `${type}; charset=utf-8`

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const DOCX = `${OFFICE}.wordprocessingml.document`
const office = (part, before = {}) =>
  zip({ 'media.bin': noise(200 * KiB), ...before, [part]: '', '[Content_Types].xml': '' })
const manyEntries = Object.fromEntries(Array.from({ length: 4000 }, (_, index) => [`media/picture-${index}.png`, '']))
const CFB = binary('\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1')
const MP4 = binary('\0\0\0\x18ftypisom')
const XML = '<?xml version="1.0"?><feed/>'
const id3 = (audio) => Buffer.concat([binary('ID3\x04\0\0\0\x08\0\0', 10 + 128 * KiB), binary(audio)])
const tiff = (tag) => Buffer.concat([binary('II*\0\0\x20\0\0', 0x2000), binary(`\x01\0${tag}`)])

let current
const { ask, logs } = await route({ after }, (_, reply) => reply.sendContent(current))
function responseFor(name, bytes) {
  current = bufferContent(bytes, { name })
  return ask('/')
}

// The name, the bytes and the Content-Type.
const TABLES = {
  'a signature outranks the name': [
    ['a.jpg', PNG, 'image/png'],
    ['a.html', PNG, 'image/png'],
    ['a', PNG.subarray(0, 12), 'image/png'],
    ['a.js', gzipSync('x'), 'application/gzip'],
    ['a.php', `\ufeff\r\n<!-- saved -->\n${PAGE}`, utf8('text/html')],
    ['a.txt', '<HTML lang=en>', utf8('text/html')],
    ['a.png', `<?xml version="1.0"?>${PAGE}`, utf8('text/html')],
    ['a.xml', SVG, utf8('image/svg+xml')],
    ['a', "<s:svg xmlns:s='http://www.w3.org/2000/svg'/>", utf8('image/svg+xml')],
    ['a', '<!DOCTYPE svg [<!ENTITY ns "http://www.w3.org/2000/svg">]><svg a=">" xmlns="&ns;">', utf8('image/svg+xml')],
    ['a', `<!--${'licence '.repeat(900)}-->${SVG}`, utf8('image/svg+xml')],
    ['a.txt', `\n${XML}`, utf8('application/xml')],
    ['a.xlsx', office('word/document.xml'), DOCX],
    ['a.tar', binary(`BMW.txt${'\0'.repeat(250)}ustar\0`), 'application/x-tar'],
  ],
  'formats that are text still match': [
    ['a', '%PDF-1.4\n1 0 obj', 'application/pdf'],
    ['a.doc', '{\\rtf1\\ansi hello}', 'application/rtf'],
    ['a', '%!PS-Adobe-3.0 EPSF-3.0\n', 'application/postscript'],
    ['a', 'begin:vcard\r\n', utf8('text/vcard')],
    ['a', '\ufeffBEGIN:VCALENDAR\n', utf8('text/calendar')],
    ['a', utf16('WEBVTT\r\n'), 'text/vtt; charset=utf-16le'],
    ['a', 'solid cube\n facet normal 0 0 1\n', 'model/stl'],
  ],
  'the name decides within a family': [
    ['a.docx', zip({ a: '' }), DOCX],
    ['a.dotx', office('word/document.xml'), `${OFFICE}.wordprocessingml.template`],
    ['a.apk', zip({ 'META-INF/MANIFEST.MF': '' }), 'application/vnd.android.package-archive'],
    ['a.php', zip({ a: '' }), 'application/zip'],
    ['a.XLS', CFB, 'application/vnd.ms-excel'],
    ['a.msi', CFB, 'application/x-msi'],
    ['a.jpg', CFB, 'application/x-cfb'],
    ['a.mpd', XML, utf8('application/dash+xml')],
    ['a.xhtml', PAGE, utf8('application/xhtml+xml')],
    ['a.xml', `<?xml version="1.0"?>${PAGE}`, utf8('application/xml')],
    ['a.geojson', '{"type":"Point"}', utf8('application/geo+json')],
    ['a.nef', tiff('\0\x01'), 'image/x-nikon-nef'],
    ['a.m4a', MP4, 'audio/mp4'],
    ['a.ogv', binary('OggS\0'), 'video/ogg'],
    ['a.ogg', binary('OggS\0\x02 fishead \x80theora'), 'video/ogg'],
    ['a.weba', binary('\x1aE\xdf\xa3\x87B\x82\x84webm'), 'audio/webm'],
  ],
  'a hint stands only without a usable name': [
    ['a', '<div>hello</div>', utf8('text/html')],
    ['a.png', '<script>1</script>', utf8('text/html')],
    ['a.html', '<?xml version="1.0"?><div/>', utf8('text/html')],
    ['a.pdf', 'Warning: x\n%PDF-1.4\n1 0 obj', 'application/pdf'],
    ['a.md', '<div>hello</div>', utf8('text/markdown')],
    ...['\n', ' \r\n', '\xef\xbb\xbf'].map((lead) => [
      'a',
      Buffer.concat([latin1(`${lead}%PDF-1.7\n`), noise(4 * KiB)]),
      'application/pdf',
    ]),
    ['a', '<nobody> is here', utf8('text/plain')],
    ['a', '<svg></svg>', utf8('text/plain')],
    ['a', ' [1, -2.5e3, "a\\"", {"b": [null, true]}]\n', utf8('application/json')],
    ['a', JSON.stringify({ long: 'é'.repeat(9000) }), utf8('application/json')],
    ['a.txt', '{}', utf8('text/plain')],
    ...['12', 'null', '[WARN] low', '[1] A note', '[2025-01-01] up', '{a:1}', '{"a":1', '{}\n{}', '[1,]'].map(
      (text) => ['a', text, utf8('text/plain')],
    ),
  ],
  'the bytes contradict the name': [
    ['a.ts', 'export type A = 1', utf8('text/plain')],
    ['a.rs', 'fn main() {}', utf8('text/plain')],
    ['a.dot', 'digraph {}', utf8('text/plain')],
    ['a.org', '* Heading', utf8('text/plain')],
    ['a.zip', 'Not Found', utf8('text/plain')],
    ['a.html', noise(5000), 'application/octet-stream'],
  ],
  'the name decides the rest': [
    ['A.Css', 'a{}', utf8('text/css')],
    ['a.cjs', '0', utf8('text/javascript')],
    ['a.js', 'const a = "\0\x01"', utf8('text/javascript')],
    ['a.m3u8', '#EXTM3U\n', 'application/vnd.apple.mpegurl'],
    ['a.ppm', 'P3\n1 1\n1\n1 0 0\n', 'image/x-portable-pixmap'],
    ['a.mp4', noise(5000), 'video/mp4'],
    ['a.png', '', 'image/png'],
    ['css', 'a{}', utf8('text/plain')],
    ['a.css/b', 'a{}', utf8('text/plain')],
    ['a.constructor', noise(5000), 'application/octet-stream'],
    ['a', 'BM\x01\x02 no bitmap', 'application/octet-stream'],
  ],
  'seeking settles a container': [
    ['a', office('word/document.xml'), DOCX],
    ['a', office('xl/workbook.xml'), `${OFFICE}.spreadsheetml.sheet`],
    ['a', office('ppt/presentation.xml', manyEntries), `${OFFICE}.presentationml.presentation`],
    ['a', zip({ 'word/list.txt': '' }), 'application/zip'],
    ['a', zip({ 'inner.docx': zip({ '[Content_Types].xml': '', 'word/a': '' }) }), 'application/zip'],
    ['a', zip({ mimetype: 'application/epub+zip' }), 'application/epub+zip'],
    ['a', zip({ mimetype: 'text/html' }), 'application/zip'],
    ['a', id3('fLaC'), 'audio/flac'],
    ['a', id3('\xff\xfb\x90'), 'audio/mpeg'],
    ['a', tiff('\x12\xc6'), 'image/x-adobe-dng'],
    ['a', tiff('\0\x01'), 'image/tiff'],
  ],
  charset: [
    ['a.csv', utf16('a,b\r\n'), 'text/csv; charset=utf-16le'],
    ['a.csv', utf16('a,b\r\n').swap16(), 'text/csv; charset=utf-16be'],
    ['a', utf32(PAGE), 'text/html; charset=utf-32le'],
    ['a', utf32('text').swap32(), 'text/plain; charset=utf-32be'],
    ['a.csv', Buffer.from('BMW,3\r\n', 'utf16le'), 'text/csv; charset=utf-16le'],
    ['a', latin1('caf\xe9'), 'text/plain'],
    ['a', latin1('\xff\xe1\xeb\xee\xea\xee \xe8 \xf7\xe0\xe9\r\n\x1a'), 'text/plain'],
    ['a', '\x1b$B$3$s\x1b(B', 'text/plain'],
    ['a', `${'a '.repeat(2049)}😀`, utf8('text/plain')],
    ['a', '\r\n\r\n<html><META http-equiv=Content-Type content="text/html; Charset=koi8-r">', 'text/html'],
    ['a', '\ufeff<html><meta charset=koi8-r>', utf8('text/html')],
    ['a', '<html><!-- <meta charset=koi8-r> -->', utf8('text/html')],
    ['a', '<html><meta name="description" content="Use charset=utf8mb4">', utf8('text/html')],
    ['a.txt', 'Write <meta charset=koi8-r>', utf8('text/plain')],
    ['a', "<?xml version='1.0' encoding='latin1'?><a/>", 'application/xml'],
    ['a.css', '@charset "latin1";', 'text/css'],
  ],
}

for (const [rule, rows] of Object.entries(TABLES)) {
  describe(rule, () => {
    for (const [name, bytes, type] of rows) {
      it(`${name} with ${JSON.stringify(Buffer.from(bytes).toString('latin1', 0, 24))} is ${type}`, async () => {
        assert.equal((await responseFor(name, bytes)).headers['content-type'], type)
      })
    }
  })
}

it('takes no text for a binary format because of its letters', async () => {
  const at = (offset, letters) => ' '.repeat(offset) + letters
  const openings = [
    ...'BM|MZ|%!|GIF|GIF89a|BZh|MP+|CWS|FWS|FLIF|8BPS|MPCK|FORM|icns|OggS|MThd|DSD |LZIP|fLaC|wvpk|%PDF|MAC |SQLi|Cr24|MSCF|ISc(|!BDN|PAR1|PARE|ttcf|regf|$FL2|#!AMR|IMPM|ITSF|.RMF|DRACO|solid |AC1018|070707|BLENDER|!<arch>|gimp xcf |RIFF to WAVE|ID3|wOFFOTTO|FUJIFILMCCD-RAW|Extended Module:|Creative Voice File|BEGIN:VCARDS'.split(
      '|',
    ),
    ...['free', 'wide', 'mdat', 'moov', 'ftypes'].map((word) => `The ${word}`),
    ...[
      [2, '-lh5-'],
      [7, '**ACE**'],
      [36, 'acsp'],
      [44, 'SCRM'],
      [60, 'BOOKMOBI'],
      [128, 'DICM'],
      [257, 'ustar '],
    ].map((place) => at(...place)),
    `G${at(187, 'G')}`,
  ]
  let mistaken = 0
  for (const opening of openings) {
    const text = `${opening} is how this note starts.\n`.repeat(3)
    if (await fileTypeFromBuffer(Buffer.from(text))) mistaken++
    assert.equal((await responseFor('note', text)).type, 'text/plain', opening)
    assert.equal((await responseFor('note.csv', latin1(`${text}\xe9`))).type, 'text/csv', opening)
  }
  // Versions of file-type differ in which of these they take for a binary format.
  assert.ok(mistaken > openings.length / 2, `file-type falls for only ${mistaken} of them`)
})

it('spells a type the same whether the bytes or the name gave it', async () => {
  const samples = {
    flac: 'fLaC',
    avi: 'RIFF\0\0\0\0AVI ',
    wav: 'RIFF\0\0\0\0WAVE',
    aiff: 'FORM\0\0\0\0AIFF',
    m4a: '\0\0\0\x18ftypM4A ',
    m4v: '\0\0\0\x18ftypM4V ',
    mkv: '\x1aE\xdf\xa3\x8bB\x82\x88matroska',
    mpg: '\0\0\x01\xba\x21',
    opus: 'OggS\0 OpusHead',
    ico: '\0\0\x01\0\x01',
    rar: 'Rar!\x1a\x07',
    rpm: '\xed\xab\xee\xdb',
    exe: 'MZ',
    sqlite: 'SQLite format 3',
    zst: '(\xb5/\xfd',
    vcf: 'BEGIN:VCARD\n',
  }
  for (const [extension, start] of Object.entries(samples)) {
    const sniffed = await responseFor('a', extension === 'vcf' ? start : binary(start))
    assert.equal(sniffed.type, (await responseFor(`a.${extension}`, '')).type)
  }
})

it('logs the type and the step that decided', async () => {
  for (const [name, bytes, step] of [
    ['a.jpg', PNG, 'sniffed'],
    ['a.css', 'a{}', 'named'],
    ['a', 'text', 'default'],
  ]) {
    const { headers } = await responseFor(name, bytes)
    const line = logs.findLast(({ msg }) => msg === 'content type chosen')
    assert.deepEqual([line.level, line.type, line.step], [20, headers['content-type'], step])
  }
})

describe('stored types', () => {
  const typeOf = async (t, own, hooked) => {
    const store = { open: () => bufferContent(PNG, { type: own }) }
    return (await (await serve(t, { store, metadata: async () => ({ type: hooked }) })).ask('/a')).headers[
      'content-type'
    ]
  }

  it('are sent as stored, the hook before the content', async (t) => {
    assert.equal(await typeOf(t, 'Text/HTML;Charset="latin1"'), 'Text/HTML;Charset="latin1"')
    assert.equal(await typeOf(t, 'a/b', 'text/plain'), 'text/plain')
    assert.equal(await typeOf(t, 'a/b', 'application/octet-stream'), 'a/b')
  })

  it('do not count where they are empty, malformed or placeholders', async (t) => {
    for (const type of [
      '',
      null,
      'png',
      'a/b/c',
      'a/b, c/d',
      'a/b\r\nX: y',
      '*/*',
      'binary/octet-stream',
      'Application/Octet-Stream; a=b',
    ]) {
      assert.equal(await typeOf(t, type, type), 'image/png', type)
    }
  })

  it("include a handler's application/octet-stream", async (t) => {
    assert.equal(
      (await (await send(t, PNG, { type: 'application/octet-stream' })).ask('/')).type,
      'application/octet-stream',
    )
  })
})

it('takes types from the types option, as names and not over signatures', async (t) => {
  const root = tempDir({ 'a.TS': 'let a', 'b.ts': PNG, 'a.sketch': zip({ a: '' }), 'a.nfo': 'x', 'a.pack': PAGE })
  const types = {
    ts: 'video/mp2t',
    '.SKETCH': 'application/x-sketch',
    nfo: 'text/plain; charset=ibm437',
    pack: 'application/x-pack',
  }
  const site = await serve(t, { root, types })
  const expected = {
    'a.TS': types.ts,
    'b.ts': 'image/png',
    'a.sketch': 'application/x-sketch',
    'a.nfo': types.nfo,
    'a.pack': utf8('text/html'),
  }
  for (const [name, type] of Object.entries(expected))
    assert.equal((await site.ask(`/${name}`)).headers['content-type'], type)
})

describe('extra reads', () => {
  it('stay within 128 KiB and four reads', async (t) => {
    const tag = binary('ID3\x04\0\0\0\0\x40\0', 10 + 8 * KiB)
    for (const bytes of [
      office('word/a', manyEntries),
      Buffer.concat(Array(50).fill(tag)),
      `<!--${'x '.repeat(200 * KiB)}`,
    ]) {
      const content = spy(bytes)
      await (await send(t, content)).ask('/', {}, 'HEAD')
      const [first, ...extra] = content.reads
      assert.deepEqual(first, [0, 4100])
      assert.ok(extra.length >= 1 && extra.length <= 4)
      assert.ok(extra.reduce((total, [, length]) => total + length, 0) <= 128 * KiB)
    }
  })

  it('may fail; only a result without a failure is remembered, and only for its version', async (t) => {
    let [bytes, failing] = [office('word/document.xml'), true]
    const read = (offset, length) =>
      failing && offset > 0 ? Promise.reject(new Error('away')) : bytes.subarray(offset, offset + length)
    const content = spy(bytes, { etag: 'v1', read })
    const site = await serve(t, { store: { open: () => content } })
    const type = async () => (await site.ask('/a', {}, 'HEAD')).type
    assert.equal(await type(), 'application/zip')
    failing = false
    assert.equal(await type(), DOCX)
    content.reads.length = 0
    assert.deepEqual([await type(), content.reads], [DOCX, []])
    bytes = Buffer.concat([PNG], bytes.length)
    content.etag = 'v2'
    assert.equal(await type(), 'image/png')
  })
})

describe('sandbox', () => {
  const files = {
    'a.png': PAGE,
    'a.html': PAGE,
    logo: SVG,
    'a.svg': SVG,
    'svg.html': SVG,
    feed: XML,
    'a.rss': XML,
    stored: PAGE,
    movie: MP4,
    'a.pdf': '%PDF-1.7',
  }
  const root = tempDir(files)
  const metadata = (key) => (key === 'stored' ? { type: 'text/html' } : undefined)
  for (const [sandbox, expected] of [
    [undefined, ['a.png', 'logo', 'svg.html', 'feed']],
    ['always', ['a.png', 'a.html', 'logo', 'a.svg', 'svg.html', 'feed', 'a.rss', 'stored']],
    ['never', []],
  ]) {
    it(`${sandbox ?? 'by default'} covers ${expected.length} of the samples`, async (t) => {
      const site = await serve(t, { root, sandbox, metadata, query: true })
      const sandboxed = []
      for (const name of Object.keys(files)) {
        const { headers } = await site.ask(`/${name}?filename=x.html`, { range: 'bytes=1-' })
        if (headers['content-security-policy'] === 'sandbox') sandboxed.push(name)
      }
      assert.deepEqual(sandboxed, expected)
    })
  }

  it('stands beside a policy that a hook sets, before or after', async (t) => {
    for (const hook of ['onRequest', 'onSend']) {
      const site = await start(t, async (app) => {
        app.addHook(hook, async (_, reply) => void reply.header('content-security-policy', 'sandbox allow-scripts'))
        await app.register(serveContent, { root })
      })
      const { headers } = await site.ask('/a.png')
      assert.equal(headers['content-security-policy'], 'sandbox allow-scripts, sandbox')
      const again = await site.ask('/a.png', { 'if-none-match': headers.etag })
      assert.match(again.headers['content-security-policy'] ?? 'sandbox', /sandbox$/, 'a 304 must not lift it')
    }
  })
})
