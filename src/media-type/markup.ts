import type { Findings } from './findings.ts'
import { HTML, SVG, XML } from './kinds.ts'

const SVG_NAMESPACE = 'http://www.w3.org/2000/svg'
const XML_DECLARATION = /^\s*<\?xml\s/
const HTML_DOCTYPE = /^<!doctype\s+html[\s>]/i
const START_TAG = /^<(?:([\w.-]+):)?([A-Za-z_][\w.-]*)(?=[\s/>])((?:[^>"']|"[^"]*"|'[^']*')*)/

/** Elements with which a piece of a page plausibly starts. */
const HTML_ELEMENTS = new Set(
  `a article b blockquote body br button center div em font footer form h1 h2 h3 h4 h5 h6 head header hr i iframe img
  input li link main meta nav ol p pre script section span strong style table title ul`.split(/\s+/),
)

export interface Markup extends Pick<Findings, 'signature' | 'hint' | 'alsoXml'> {
  /** The text ended before the root element began. */
  undecided?: boolean
}

/** Judges text that starts with `<` by its root element, the first after any declarations and comments. */
export function sniffMarkup(text: string): Markup {
  const signature = XML_DECLARATION.test(text) ? XML : undefined
  const rootAt = skipProlog(text)
  const rest = text.slice(rootAt)
  if (HTML_DOCTYPE.test(rest)) return { signature: HTML, alsoXml: signature === XML }
  const [tag, prefix, name = '', attributes = ''] = START_TAG.exec(rest) ?? []
  if (!tag) return { signature, undecided: /^(<[\w:.-]*)?$/.test(rest) }

  const namespace = namespaceOf(prefix, attributes, text.slice(0, rootAt))
  if (name === 'svg' && namespace === SVG_NAMESPACE) return { signature: SVG }
  if (!prefix && name.toLowerCase() === 'html') return { signature: HTML, alsoXml: signature === XML }
  if (!prefix && HTML_ELEMENTS.has(name.toLowerCase())) return { signature, hint: HTML }
  return { signature, hint: namespace ? XML : undefined }
}

/** Where the root element, or an HTML doctype, begins. */
function skipProlog(text: string): number {
  let at = 0
  while (true) {
    while (/\s/.test(text.charAt(at))) at++
    const start = text.slice(at, at + 64)
    if (start.startsWith('<!--')) at = endOf('-->', text, at + 2)
    else if (/^<\?(?!php|=|\s)/.test(start)) at = endOf('?>', text, at)
    else if (/^<!doctype/i.test(start) && !HTML_DOCTYPE.test(start)) at = endOfDoctype(text, at)
    else return at
  }
}

function endOf(closing: string, text: string, from: number): number {
  const at = text.indexOf(closing, from)
  return at < 0 ? text.length : at + closing.length
}

/** A doctype may hold declarations of its own, between square brackets. */
function endOfDoctype(text: string, from: number): number {
  const end = endOf('>', text, from)
  return text.slice(from, end).includes('[') ? endOf('>', text, endOf(']', text, from)) : end
}

function namespaceOf(prefix: string | undefined, attributes: string, prolog: string): string | undefined {
  const wanted = prefix ? `xmlns:${prefix}` : 'xmlns'
  const namespace = declared(wanted, attributes, /\s(xmlns[\w:.-]*)\s*=\s*["']([^"']*)/g)
  // Illustrator writes the namespace as an entity of the doctype.
  if (!namespace?.startsWith('&')) return namespace
  return declared(namespace.slice(1, -1), prolog, /<!ENTITY\s+([\w.-]+)\s+["']([^"']*)/g)
}

function declared(name: string, text: string, declarations: RegExp): string | undefined {
  return [...text.matchAll(declarations)].find((declaration) => declaration[1] === name)?.[2]
}
