// The tables, asked directly: media-type.test.ts shows that a response says the same.
import assert from 'node:assert/strict'
import { it } from 'node:test'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import mime from 'mime-types'
import { namedType } from '../../../src/core/media-type/named.ts'
import { cachedType, sniffType, typeOfEncoded } from '../../../src/core/media-type/resolve.ts'
import { KiB, noise, PAGE, PNG, SVG, spy } from '../../support/app.ts'
import { zip } from '../../support/zip.ts'
import { cfb } from './cfb.ts'

const latin1 = (text) => Buffer.from(text, 'latin1')
const binary = (start, size = 600) => Buffer.concat([latin1(start)], size)
const context = { signal: new AbortController().signal }
const resolve = (name, bytes) => sniffType(spy(bytes), { names: [name] }, context)
const typeOf = async (name, bytes) => (await resolve(name, bytes)).header.split(';')[0]

const OFFICE = 'application/vnd.openxmlformats-officedocument'
const PDF = '%PDF-1.4\n1 0 obj\n'
const DECLARATION = '<?xml version="1.0"?>'
const MAIL = 'Received: by a\r\n\tfor b\r\nFrom: a@example.test\r\n\r\nHi'
const ftyp = (major, compatible = 'isom') => binary(`\0\0\0\x14ftyp${major}\0\0\0\0${compatible}`)
const webm = (codecs) => binary(`\x1aE\xdf\xa3\x87B\x82\x84webm${codecs}\x1fC\xb6u`)
const office = (main) => zip({ 'media.bin': noise(9 * KiB), '[Content_Types].xml': `<a b="${main}.main+xml"/>` })
const iwork = (document, other) => zip({ 'Index/Document.iwa': latin1(document), [other]: '' })

async function assertTypes(rows) {
  for (const [index, [name, bytes, type]] of rows.entries()) {
    assert.equal(await typeOf(name, bytes), type, `row ${index}, ${name}`)
  }
}

it('lets only a contradiction overrule a name, for every extension', async () => {
  const xml = `${DECLARATION}<a/>`
  const opaqueBytes = noise(300)
  // Each sample is sniffed once, as one version of a file is.
  const caches = new Map()
  async function typeOf(name, bytes) {
    if (!caches.has(bytes)) caches.set(bytes, {})
    const [cache, naming] = [caches.get(bytes), { names: [name] }]
    return (cachedType(cache, naming) ?? (await sniffType(spy(bytes), naming, context, cache))).header.split(';')[0]
  }
  const own = { 'application/gzip': gzipSync('x'), 'application/zip': zip({ a: '' }), 'image/png': PNG }
  // Types that are certainly something else than the sample, and the extensions that are certainly made of it.
  const containers = [
    [
      zip({ a: '' }),
      'application/zip',
      /^(text|image|audio|video|font)\/|\+xml$|[/+]json$|pdf$/,
      /\+zip$|openxml|msix/,
    ],
    [
      cfb(['a']),
      'application/x-cfb',
      /^(text|audio|video|font)\/|\+(xml|zip)$|[/+]json$|pdf$/,
      /openxml|msword|perfect/,
    ],
    [gzipSync('x'), 'application/gzip', /^(text|audio|video|font)\/|\+zip$|[/+]json$|pdf$/, /mapbox|gnumeric|blender/],
    [xml, 'application/xml', /^font\/|\+zip$|[/+]json$|pdf$|^text\/(plain|css)/, /\+xml$|jnlp|html$|ms-excel$/],
  ]
  for (const extension of Object.keys(mime.types)) {
    const name = `a.${extension}`
    const { type } = namedType([name])
    const textual = /^text\/|[/+](h?json|json5|yaml)$/.test(type)
    const markup = /[/+]xml$/.test(type)
    assert.equal(await typeOf(name, ''), type, `${name}, empty`)
    if (own[type]) assert.equal(await typeOf(name, own[type]), type, name)
    if (textual && !/opml|mathml|\.wml$/.test(type)) assert.equal(await typeOf(name, 'words'), type, `${name}, text`)
    if (markup) assert.equal(await typeOf(name, '<html><a/></html>'), type, `${name}, markup`)
    const opaque = await typeOf(name, opaqueBytes)
    if (textual || markup) assert.equal(opaque, 'application/octet-stream', `${name}, noise`)
    else if (!/sql|toml|script|x-(c?sh|httpd|perl|subrip|tcl|tex)\b/.test(type)) assert.equal(opaque, type, name)
    assert.match(await typeOf(name, PNG), /^image\/a?png$/, `${name}, PNG`)
    for (const [bytes, container, contradicted, madeOfIt] of containers) {
      const found = await typeOf(name, bytes)
      // The vendors' types that the tables do not know all stand.
      const stands = madeOfIt.test(type) || /^application\/vnd\.(fuji|groove|mobius|yamaha)[^+]*$/.test(type)
      const expected = stands ? [type] : contradicted.test(type) ? [container] : [type, container]
      assert.ok(expected.includes(found), `${name} as ${container} is ${found}`)
    }
  }
})

it('leaves right names standing', () =>
  assertTypes([
    ['a.zip', zip({ 'META-INF/MANIFEST.MF': '' }), 'application/zip'],
    ['a.docx', cfb(['EncryptedPackage'], { classId: 0x20906 }), `${OFFICE}.wordprocessingml.document`],
    ['a.wps', cfb(['WordDocument']), 'application/vnd.ms-works'],
    ['a.doc', PAGE, 'application/msword'],
    ['a.xls', 'a\tb\n1\t2\n', 'application/vnd.ms-excel'],
    ['a.pdf', `<html>Warning</html>\n${PDF}`, 'application/pdf'],
    ['a.pdf', latin1(`\n\xf2\xc0${PDF}`), 'application/pdf'],
    ['a.vue', '<html><p/></html>', 'text/plain'],
    ['a.htc', PAGE, 'text/x-component'],
    ['a.js', Buffer.concat([latin1('const payload = "'), noise(5000)]), 'text/javascript'],
    ['a.js', latin1('a=1//\xff\x01'), 'text/javascript'],
    ['a.fbx', '; FBX 7.4.0 project file\n', 'application/vnd.autodesk.fbx'],
    ['a.bin', binary('\xff\xfb\x90'), 'application/octet-stream'],
    ['a.mp4', ftyp('qt  '), 'video/mp4'],
    ['a.webm', webm('\x86\x86A_OPUS'), 'audio/webm'],
    ['a.otf', binary('\0\x01\0\0\0\x09\0\0\0\0\0\0glyf'), 'font/otf'],
    ['a.nc', binary('\x89HDF\r\n\x1a\n'), 'application/x-netcdf'],
    ['a.vcs', 'BEGIN:VCALENDAR\n', 'text/x-vcalendar'],
    ['a.txt', MAIL, 'text/plain'],
  ]))

it('overrules wrong names', () =>
  assertTypes([
    ['a.xls', cfb(['WordDocument']), 'application/msword'],
    ['a.doc', office('wordprocessingml.document'), `${OFFICE}.wordprocessingml.document`],
    ['a.bin', zip({ a: '' }), 'application/zip'],
    ['a.jpg', binary('\xff\xfb\x90'), 'audio/mpeg'],
    ['a.mp4', ftyp('heis'), 'image/heic'],
    ['a.svg', gzipSync(SVG), 'application/gzip'],
    ['a.pdf', PAGE, 'text/html'],
  ]))

const NAMELESS = {
  'application/msword': [
    cfb(['Data', 'a', 'b', 'c', 'd', 'WordDocument'], { gap: 600 }),
    cfb([], { classId: 0x20906 }),
  ],
  'application/vnd.ms-excel': [cfb(['MBD1', 'WORKBOOK'], { embedded: ['WordDocument'] })],
  'application/vnd.ms-outlook': [cfb(['__substg1.0_0037001F'])],
  'application/vnd.visio': [cfb(['VisioDocument'])],
  'application/x-msi': [cfb(['a'], { classId: 0xc1084 })],
  'application/vnd.ms-word.document.macroenabled.12': [office('vnd.ms-word.document.macroEnabled')],
  [`${OFFICE}.presentationml.slideshow`]: [office('presentationml.slideshow')],
  'application/vnd.ms-xpsdocument': [zip({ 'FixedDocSeq.fdseq': '' })],
  'application/vnd.apple.keynote': [iwork('', 'Index/Slide.iwa')],
  'application/vnd.apple.numbers': [iwork('', 'Index/Tables/a.iwa'), zip({ 'index.xml': '<ls:document a="">' })],
  'application/vnd.apple.pages': [iwork('\0\x40\0\0\x50\xf0\x3f\x20\x08\x01\x12\x1c\x08\x90N', 'Index/Tables/a.iwa')],
  'application/onenote': [binary('\xe4R\\{\x8c\xd8\xa7M\xae\xb1')],
  'application/dicom': [binary(`${'II*\0'.padEnd(128, '\0')}DICM\x02`)],
  'application/x-iso9660-image': [binary(`${'\0'.repeat(32 * KiB)}\x01CD001`, 40 * KiB)],
  'image/avif': [ftyp('mif1', 'avif')],
  'image/heif': [ftyp('abcd', 'mif1')],
  'audio/webm': [webm('\x86\x86A_OPUS')],
  'video/webm': [webm('\x86\x86A_OPUS\x86\x85V_VP9'), binary('\x1fC\xb6u\x90\xe7\x81')],
  'message/rfc822': [MAIL, 'MIME-Version: 1.0\nContent-Type: multipart/related\n\n'],
  'application/mbox': [`From a Mon Jan  1 00:00:00 2024\n${MAIL}`],
  'application/vnd.apple.mpegurl': ['#EXTM3U\n#EXT-X-VERSION:3\n'],
  'application/x-subrip': ['\ufeff1\r\n00:00:01,000 --> 00:00:02,000\r\nHi'],
  'image/x-portable-graymap': ['P2\n# a\n1 1\n1\n0', binary('P5 8 8 255\n')],
  'application/xml': ['<note><to>a</to></note>', `<list>${'<a>1</a>'.repeat(900)}</list>`],
  'application/rss+xml': ['<rss version="2.0"><channel/></rss>'],
  'application/atom+xml': [`${DECLARATION}<feed xmlns="http://www.w3.org/2005/Atom"/>`],
  'text/html': [`${SVG}<h1>Shop</h1>`],
  'text/csv': ['id,name\n1,"a,\nb"\n2,c\n', 'a;b;c\r\n1;2;3\r\n'],
  'application/x-ndjson': ['{"a":1}\n{"a":2}\n'],
  'application/octet-stream': [latin1('\0\0\x01\0\x02\0\x02\0\x03\0\0\0\x04\0\x05\0\x06\0\x06\0\x07\0\x04\0')],
  'text/plain': [
    '<div align="center">\n\n# Title\n\n</div>\n',
    'from: here\nto: there\n',
    'Well, yes\nOh, no\nSo, then\n',
    '2024-01-01 10:00:00,123 up\n'.repeat(3),
    "const pdf = '%PDF-1.4\\n 1 0 obj'",
  ],
}

for (const [type, samples] of Object.entries(NAMELESS)) {
  it(`finds ${type} without a name`, () => assertTypes(samples.map((bytes) => ['a', bytes, type])))
}

it('lifts the sandbox for a page that starts with a sprite, but not for other markup than the name says', async () => {
  for (const [name, bytes, type, declared] of [
    ['a.html', `${SVG}<h1>Shop</h1>`, 'text/html', true],
    ['a.html', `${SVG.replace('<rect', `${'<g/>'.repeat(2000)}<rect`)}<h1>Shop</h1>`, 'text/html', true],
    ['a.html', SVG, 'text/html', false],
    ['a.html', `${DECLARATION}<feed/>`, 'text/html', false],
    ['a.svg', `<!DOCTYPE html>${SVG}`, 'image/svg+xml', false],
    ['a.xml', PAGE, 'application/xml', false],
    ['a.xml', `${DECLARATION}<rss/>`, 'application/xml', true],
  ]) {
    const found = await resolve(name, bytes)
    assert.deepEqual([found.header, found.declared], [`${type}; charset=utf-8`, declared], bytes.slice(0, 40))
  }
})

it('takes gzip named .svgz for SVG in a coding', async () => {
  const { header, encoding, active, declared } = await resolve('a.svgz', gzipSync(SVG))
  assert.deepEqual([header, encoding, active, declared], ['image/svg+xml', 'gzip', true, false])
  assert.equal((await resolve('a.svgz', SVG)).encoding, undefined)
  assert.equal(typeOfEncoded({ names: ['a.svgz'] }).header, 'image/svg+xml')
})

const charsetOf = async (name, bytes) => /charset=(.*)/.exec((await resolve(name, bytes)).header)?.[1]

it('names UTF-16 and UTF-32 without a mark, in any script', async () => {
  for (const line of [
    'Grüße aus Köln\n',
    'Привет, мир! Это текст.\n',
    'Καλημέρα κόσμε\n',
    'مرحبا بالعالم\n',
    'नमस्ते दुनिया\n',
    'สวัสดีชาวโลก\n',
    'ሰላም ለዓለም ጤና ይስጥልኝ\n',
    '你好，世界。这是一个文本。',
    'こんにちは、世界。\r\n',
    '안녕하세요 세계\n',
  ]) {
    for (const text of [line, line.repeat(400)]) {
      const utf32 = Buffer.from(Uint32Array.from(text, (character) => character.codePointAt(0)).buffer)
      assert.equal(await charsetOf('a', Buffer.from(text, 'utf16le')), 'utf-16le', line)
      assert.equal(await charsetOf('a', Buffer.from(text, 'utf16le').swap16()), 'utf-16be', line)
      assert.equal(await charsetOf('a', utf32), 'utf-32le', line)
    }
  }
})

it('says UTF-8 where the bytes and the page agree', async () => {
  const head = `<html><head><title>${'t'.repeat(2000)}</title>`
  for (const [name, bytes, charset] of [
    ['a.txt', Buffer.concat([Buffer.from('Köln '), latin1('\xa9')]), 'utf-8'],
    ['a.txt', Buffer.concat([Buffer.from('Köln '), latin1('sch\xf6ne F\xfc\xdfe')]), undefined],
    ['a.txt', '\x1b$)C\x0e>H3g\x0f', undefined],
    ['a.html', `<script>'<meta charset=koi8-r>'</script>`, 'utf-8'],
    ['a.html', '<a title="<meta charset=koi8-r>">', 'utf-8'],
    ['a.html', '<meta charset=nonsense>', 'utf-8'],
    ['a.html', `${head}<meta charset=koi8-r>`, undefined],
    ['a.html', `${head}<body><meta charset=koi8-r>`, 'utf-8'],
    ['a.csv', latin1(`${'a,b\n'.repeat(30_000)}caf\xe9,1\n`), undefined],
    ['a.csv', `${'a,b\n'.repeat(2000)}${'é€'.repeat(50_000)}`, 'utf-8'],
  ]) {
    assert.equal(await charsetOf(name, bytes), charset, String(bytes).slice(-40))
  }
})

it('looks past an ASCII window only for the types that need it, and once', async () => {
  const [content, cache] = [spy(latin1(`${'a '.repeat(3000)}\xe9 `)), {}]
  await sniffType(content, { names: ['a.js'] }, context, cache)
  assert.equal(content.reads.length, 1)
  assert.equal(cachedType(cache, { names: ['a.txt'] }), undefined)
  await sniffType(content, { names: ['a.txt'] }, context, cache)
  assert.equal(cachedType(cache, { names: ['a.txt'] }).header, 'text/plain')
})

it('stays within the budget and the content, however a container is damaged', () => {
  const samples = [NAMELESS['application/msword'][0], cfb(['a', 'b', 'c', 'd', 'Book']), office('spreadsheetml.sheet')]
  const damage = fc.array(fc.tuple(fc.integer({ min: -600, max: 600 }), fc.nat(255)), { minLength: 20, maxLength: 80 })
  const holds = fc.asyncProperty(fc.constantFrom(...samples), damage, async (sample, changes) => {
    const bytes = Buffer.from(sample)
    for (const [at, byte] of changes) bytes[at < 0 ? bytes.length + at : at + 8] = byte
    const content = spy(bytes)
    assert.equal((await sniffType(content, { names: [] }, context)).active, false)
    const extra = content.reads.slice(1)
    assert.ok(extra.length <= 4 && extra.reduce((total, [, length]) => total + length, 0) <= 128 * KiB)
    assert.ok(extra.every(([offset, length]) => offset >= 0 && offset + length <= bytes.length))
  })
  return fc.assert(holds, { seed: 1, numRuns: 60 })
})
