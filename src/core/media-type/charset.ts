import type { Findings, Syntax } from './findings.ts'
import { HTML, isText, isXml } from './kinds.ts'

const XML_ENCODING = /^\s*<\?xml\s[^>]*\bencoding\s*=\s*["'][\w.:-]+["']/
const CSS_CHARSET = /^@charset "[\w.:-]+";/
/** The types that are often in a legacy code page, when they have been taken for UTF-8. */
const OFTEN_LEGACY = /^text\/(html|plain|csv|tab-separated-values); charset=utf-8$/

export function charsetDeclarations(text: string): Syntax[] {
  if (XML_ENCODING.test(text)) return text.startsWith('<') || hasMetaCharset(text) ? ['xml', 'html'] : ['xml']
  if (CSS_CHARSET.test(text)) return ['css']
  return hasMetaCharset(text) ? ['html'] : []
}

/** The charset parameter for `type`. There is none where one might overrule what the document knows better. */
export function charsetFor(type: string, { charset, isUtf8, declaresCharsetAs }: Findings): string | undefined {
  if (!isText(type)) return undefined
  if (charset) return charset
  const syntax = syntaxOf(type)
  return isUtf8 && !(syntax && declaresCharsetAs?.includes(syntax)) ? 'utf-8' : undefined
}

/** Whether `contentType` says UTF-8 on too little evidence. */
export function restsOnAscii({ asciiSoFar }: Findings, contentType: string): boolean {
  return asciiSoFar === true && OFTEN_LEGACY.test(contentType)
}

function syntaxOf(type: string): Syntax | undefined {
  if (type === HTML) return 'html'
  if (type === 'text/css') return 'css'
  return isXml(type) ? 'xml' : undefined
}

// Finds a <meta> charset where a browser would.

/** Browsers search this far, and on while the head lasts. */
const PRESCAN = 1024
const HEAD_ELEMENTS = new Set('html head meta link base title script style noscript object'.split(' '))
/** What these hold is text, not tags. */
const RAW_TEXT = new Set('script style title textarea xmp iframe noembed noframes'.split(' '))
/** A comment or a start tag. Either may be cut by the end of the sample. */
const TOKENS = /<!--.*?(?:-->|$)|<([a-z][^\s/>]*)((?:=\s*"[^"]*"|=\s*'[^']*'|[^>])*)/gs
const ATTRIBUTES = /([^\s/=]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S*)))?/g

function hasMetaCharset(page: string): boolean {
  if (!/<meta[\s/]/i.test(page)) return false
  const text = page.toLowerCase()
  let inHead = true
  TOKENS.lastIndex = 0
  for (let token = TOKENS.exec(text); token; token = TOKENS.exec(text)) {
    const [, name, attributes = ''] = token
    if (!name) continue
    const late = token.index >= PRESCAN
    inHead &&= HEAD_ELEMENTS.has(name)
    if (late && !inHead) return false
    const encoding = name === 'meta' && encodingOf(labelIn(attributes))
    // Not every browser waits for a late one, and a header that agrees with it does no harm.
    if (encoding) return !(late && encoding === 'utf-8')
    if (!RAW_TEXT.has(name)) continue
    const end = text.indexOf(`</${name}`, TOKENS.lastIndex)
    if (end < 0) return false
    TOKENS.lastIndex = end
  }
  return false
}

function labelIn(attributes: string): string | undefined {
  // Of two attributes with one name, the first counts.
  const found = [...attributes.matchAll(ATTRIBUTES)].reverse()
  const values = new Map(found.map(([, name, double, single, bare]) => [name, double ?? single ?? bare]))
  if (values.has('charset')) return values.get('charset')
  if (values.get('http-equiv') !== 'content-type') return undefined
  return /charset\s*=\s*["']?([^\s"';]+)/.exec(values.get('content') ?? '')?.[1]
}

/** Browsers pass over a label that the Encoding Standard does not list. */
function encodingOf(label: string | undefined): string | undefined {
  if (!label) return undefined
  // The standard lists these, but Node.js has no decoder for them.
  if (/^(iso-8859-16|x-user-defined)$/.test(label)) return label
  try {
    return new TextDecoder(label).encoding
  } catch {
    return undefined
  }
}
