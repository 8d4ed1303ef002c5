// Decides the charset parameter of a text type, and finds the charsets that HTML, XML and CSS documents declare
// themselves.
import type { Findings, Syntax } from './findings.ts'
import { HTML, isText, isXml } from './kinds.ts'

const XML_ENCODING = /^\s*<\?xml\s[^>]*\bencoding\s*=\s*["'][\w.:-]+["']/
const CSS_CHARSET = /^@charset "[\w.:-]+";/
/** Matches a Content-Type that says UTF-8 although files of that type are often in a legacy code page. */
const OFTEN_LEGACY = /^text\/(html|plain|csv|tab-separated-values); charset=utf-8$/

/**
 * Returns the syntaxes (HTML, XML or CSS) under which `text` declares its own charset. A browser honours a declaration
 * only if it fits the type that is served. For example, `<meta charset>` counts only in text that is served as HTML.
 */
export function charsetDeclarations(text: string): Syntax[] {
  if (XML_ENCODING.test(text)) return text.startsWith('<') || hasMetaCharset(text) ? ['xml', 'html'] : ['xml']
  if (CSS_CHARSET.test(text)) return ['css']
  return hasMetaCharset(text) ? ['html'] : []
}

/**
 * Returns the charset to put in the Content-Type for `type`. Returns `undefined` if the type is not text or the charset
 * is unknown. UTF-8 is also omitted if the document declares its own charset, because the header would override that
 * declaration.
 */
export function charsetFor(type: string, { charset, isUtf8, declaresCharsetAs }: Findings): string | undefined {
  if (!isText(type)) return undefined
  if (charset) return charset
  const syntax = syntaxOf(type)
  return isUtf8 && !(syntax && declaresCharsetAs?.includes(syntax)) ? 'utf-8' : undefined
}

/**
 * Returns whether the UTF-8 charset in `contentType` still needs confirming. Files of some types, such as HTML and CSV,
 * often start as ASCII but use a legacy code page further on. For those types, an all-ASCII sample is not enough.
 */
export function isUtf8Unconfirmed({ isAsciiSoFar }: Findings, contentType: string): boolean {
  return isAsciiSoFar === true && OFTEN_LEGACY.test(contentType)
}

function syntaxOf(type: string): Syntax | undefined {
  if (type === HTML) return 'html'
  if (type === 'text/css') return 'css'
  return isXml(type) ? 'xml' : undefined
}

/**
 * Browsers look for a `<meta>` charset in this many bytes at the start of a page. Beyond these bytes, they keep looking
 * only while they are still inside `<head>`.
 */
const PRESCAN_BYTES = 1024
const HEAD_ELEMENTS = new Set('html head meta link base title script style noscript object'.split(' '))
/** The content of these elements is text, in which tags are not recognized. */
const RAW_TEXT = new Set('script style title textarea xmp iframe noembed noframes'.split(' '))
/** Matches a comment or a start tag. Either may be cut off by the end of the sample. */
const TOKENS = /<!--.*?(?:-->|$)|<([a-z][^\s/>]*)((?:=\s*"[^"]*"|=\s*'[^']*'|[^>])*)/gs
const ATTRIBUTES = /([^\s/=]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S*)))?/g

/** Returns whether `page` declares its charset in a `<meta>` element where a browser would find it. */
function hasMetaCharset(page: string): boolean {
  if (!/<meta[\s/]/i.test(page)) return false
  const text = page.toLowerCase()
  let isInHead = true
  TOKENS.lastIndex = 0
  for (let token = TOKENS.exec(text); token; token = TOKENS.exec(text)) {
    const [, name, attributes = ''] = token
    if (!name) continue
    const isLate = token.index >= PRESCAN_BYTES
    isInHead &&= HEAD_ELEMENTS.has(name)
    if (isLate && !isInHead) return false
    const encoding = name === 'meta' && encodingForLabel(charsetLabelIn(attributes))
    // Ignore a UTF-8 declaration that comes after the first `PRESCAN_BYTES`, because some browsers would miss it. The
    // Content-Type header can then say `charset=utf-8`, which is safe because it agrees with the declaration.
    if (encoding) return !(isLate && encoding === 'utf-8')
    if (!RAW_TEXT.has(name)) continue
    const end = text.indexOf(`</${name}`, TOKENS.lastIndex)
    if (end < 0) return false
    TOKENS.lastIndex = end
  }
  return false
}

/** Returns the charset label in the attributes of a `<meta>` element. */
function charsetLabelIn(attributes: string): string | undefined {
  // Reverse the attributes, so that the first of two with the same name wins, as it does in a browser.
  const found = [...attributes.matchAll(ATTRIBUTES)].reverse()
  const values = new Map(found.map(([, name, double, single, bare]) => [name, double ?? single ?? bare]))
  if (values.has('charset')) return values.get('charset')
  if (values.get('http-equiv') !== 'content-type') return undefined
  return /charset\s*=\s*["']?([^\s"';]+)/.exec(values.get('content') ?? '')?.[1]
}

/**
 * Returns the encoding for `label`, or `undefined` if the Encoding Standard does not list the label. Browsers ignore
 * unlisted labels.
 */
function encodingForLabel(label: string | undefined): string | undefined {
  if (!label) return undefined
  // The standard lists these labels, but Node.js has no decoder for them.
  if (/^(iso-8859-16|x-user-defined)$/.test(label)) return label
  try {
    return new TextDecoder(label).encoding
  } catch {
    return undefined
  }
}
