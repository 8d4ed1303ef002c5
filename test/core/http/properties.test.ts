import assert from 'node:assert/strict'
import { validateHeaderValue } from 'node:http'
import { it } from 'node:test'
import { MIMEType } from 'node:util'
import vm from 'node:vm'
import { gzipSync } from 'node:zlib'
import fc from 'fast-check'
import { sharedLifetime } from '../../../src/core/http/cache-control.ts'
import { parseHttpDate } from '../../../src/core/http/dates.ts'
import { formatDisposition, parseDisposition } from '../../../src/core/http/disposition.ts'
import { parseTagList, toEntityTag } from '../../../src/core/http/entity-tags.ts'
import { parseCodings, parseWeights } from '../../../src/core/http/negotiation.ts'
import { parseContentRange, parseRange } from '../../../src/core/http/ranges.ts'
import { wellFormedType } from '../../../src/core/media-type/stored.ts'
import { bufferContent } from '../../../src/index.ts'
import { noise, PAGE, PNG, route, SVG, spy } from '../../support/app.ts'
import { assertWhole, partsOf } from '../../support/client.ts'
import { zip } from '../../support/zip.ts'

const check = (property, numRuns) => fc.assert(property, { seed: 9110, numRuns })

function chunked(bytes, cuts) {
  const edges = [0, ...cuts.map((cut) => cut % (bytes.length + 1)).sort((a, b) => a - b), bytes.length]
  return edges.slice(1).map((end, index) => bytes.subarray(edges[index], end))
}

it('answers any Range on any chunking with a plain slice of the bytes', async (t) => {
  let content
  const { ask } = await route(t, (_, reply) => reply.sendContent(content))
  const position = fc.oneof(fc.nat(300), fc.nat(120_000))
  const spec = fc.oneof(
    fc.tuple(position, position).map(([first, more]) => [first, first + more]),
    position.map((first) => [first, '']),
    position.map((last) => ['', last]),
  )
  const specs = fc.array(spec, { minLength: 1, maxLength: 5 })
  const property = fc.asyncProperty(
    position,
    fc.array(fc.nat()),
    specs,
    fc.boolean(),
    async (size, cuts, asked, streams) => {
      const bytes = noise(size, size)
      async function* read(offset, length) {
        yield* chunked(bytes.subarray(offset, offset + length), cuts)
      }
      content = streams ? { size, read } : bufferContent(chunked(bytes, cuts))
      const response = await ask('/', { range: `bytes=${asked.map((range) => range.join('-'))}` })
      if (size === 0) return assertWhole(response, '')

      const wanted = Buffer.alloc(size)
      for (const [first, last] of asked) {
        wanted
          .subarray(first === '' ? Math.max(size - last, 0) : first, first === '' || last === '' ? size : last + 1)
          .fill(1)
      }
      assert.equal(response.status, wanted.includes(1) ? 206 : 416)
      const times = Buffer.alloc(size)
      for (const { range, body } of response.status === 206 ? partsOf(response) : []) {
        const [first, last] = range.match(/\d+/g).map(Number)
        assert.ok(body.equals(bytes.subarray(first, last + 1)))
        for (let at = first; at <= last; at++) times[at]++
      }
      assert.ok(response.complete && times.equals(wanted), 'each byte that was asked for comes exactly once')
    },
  )
  await check(property, 250)
})

const PARSERS = [
  parseRange,
  parseContentRange,
  parseHttpDate,
  parseTagList,
  parseWeights,
  parseCodings,
  parseDisposition,
  wellFormedType,
  (text) => sharedLifetime(text, 0),
]
const SYNTAX = [
  'bytes=',
  '-',
  ',',
  ' ',
  '\t',
  '"',
  'W/',
  '0',
  '9',
  ';',
  '=',
  'q=',
  '/',
  'a',
  '\\',
  '*',
  '%',
  '\xff',
  'GMT',
]
const headerText = fc.array(fc.constantFrom(...SYNTAX)).map((pieces) => pieces.join(''))

it('has no parser that throws on any header text', () => {
  const property = fc.property(fc.oneof(headerText, fc.string({ unit: 'binary' })), (text) => {
    for (const parse of PARSERS) assert.doesNotThrow(() => parse(text))
  })
  check(property, 2000)
})

// At this length a linear parser takes milliseconds and a quadratic one minutes; the limit only ends the hang.
it('has no parser that blows up on a long repetition', () => {
  const repeated = fc.array(fc.constantFrom(...SYNTAX), { minLength: 1, maxLength: 3 }).map((pieces) => pieces.join(''))
  const property = fc.property(fc.constantFrom('', 'bytes=', '"', 'a/b;', 'a='), repeated, (start, unit) => {
    const text = `${start}${unit.repeat(400_000 / unit.length)}\x01`
    const parseAll = () => PARSERS.map((parse) => parse(text))
    assert.doesNotThrow(() => vm.runInNewContext('parseAll()', { parseAll }, { timeout: 20_000 }))
  })
  fc.assert(property, { seed: 9110, numRuns: 25, examples: SYNTAX.map((unit) => ['', unit]), endOnFailure: true })
})

it('makes a valid header of any filename and any tag', () => {
  const anyText = fc.string({ unit: fc.nat(0xffff).map((unit) => String.fromCharCode(unit)), minLength: 1 })
  const property = fc.property(fc.oneof(anyText, fc.string({ unit: 'binary-ascii', minLength: 1 })), (text) => {
    assert.match(formatDisposition('attachment', text), /^attachment[ -~]*$/)
    const tag = toEntityTag(text)
    validateHeaderValue('etag', tag)
    assert.deepEqual(parseTagList(tag), [tag])
  })
  check(property, 1000)
})

it('gives any bytes under any name one valid type, for GET, HEAD and every range', async (t) => {
  let content
  const { ask, logs } = await route(t, (_, reply) => reply.sendContent(content))
  const docx = zip({ filler: noise(5000), '[Content_Types].xml': '', 'word/document.xml': '' })
  const texts = [
    PAGE,
    SVG,
    '<?xml version="1.0"?><!DOCTYPE a [',
    '<!--',
    '{"a":[',
    '\xff\xfe',
    '\xef\xbb\xbf',
    'ID3\x04\0\0\0\0\x7f\x7f',
    'II*\0',
    'MM\0*',
    'OggS\0',
    '\x1aE\xdf\xa3',
    '\0\0\0\x18ftyp',
    'RIFF',
    'PK\x03\x04',
    '0&\xb2u\x8ef\xcf\x11\xa6\xd9',
    '',
  ]
  const starts = [PNG, gzipSync(PAGE), docx, ...texts.map((text) => Buffer.from(text, 'latin1'))]
  const bytes = fc
    .tuple(
      fc.constantFrom(...starts),
      fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 }),
      fc.uint8Array(),
      fc.constantFrom(0, 0, 9000),
    )
    .map(([start, changes, rest, padding]) => {
      const all = Buffer.concat([start, rest, noise(padding), Buffer.of(10)])
      // Counted from the end, where a ZIP keeps its offsets.
      for (const [back, value] of changes) all[all.length - 1 - (back % Math.min(all.length, 200))] = value
      return all
    })
  const name = fc.tuple(
    fc.string({ unit: 'binary' }),
    fc.constantFrom('', '.TXT', '.svg', '.docx', '.constructor', '.__proto__', '.'),
  )
  const property = fc.asyncProperty(bytes, name, fc.nat(), async (body, parts, at) => {
    content = spy(body, { name: parts.join('') })
    const get = await ask('/')
    assertWhole(get, body)
    const type = get.headers['content-type']
    assert.equal(new MIMEType(type).toString(), type.replace('; ', ';'))
    assert.equal((await ask('/', {}, 'HEAD')).headers['content-type'], type)
    assert.equal((await ask('/', { range: `bytes=${at % body.length}-` })).headers['content-type'], type)
  })
  await check(property, 300)
  assert.deepEqual(
    logs.filter(({ level }) => level >= 40),
    [],
  )
})
