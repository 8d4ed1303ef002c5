// Uses the root element of a document to distinguish between HTML, SVG and the vocabularies of XML.
import { type Evidence, matchType, type Row } from './findings.ts'
import { HTML, SVG, XML } from './kinds.ts'

const SVG_NAMESPACE = 'http://www.w3.org/2000/svg'
const XML_DECLARATION = /^\s*<\?xml\s/
const HTML_DOCTYPE = /^<!doctype\s+html[\s>]/i
const TAG_NAME = /^<(?:([\w.-]+):)?([A-Za-z_][\w.-]*)(?=[\s/>])/
const ATTRIBUTES = /^(?:[^>"']|"[^"]*"|'[^']*')*/

/** The elements that an HTML fragment plausibly starts with. */
const HTML_ELEMENTS = new Set(
  `a article aside b base blockquote body br button center details dialog div dl em figure font footer form frameset h1
  h2 h3 h4 h5 h6 head header hr i iframe img input li link main meta nav noscript ol p picture pre script section span
  strong style table title ul`.split(/\s+/),
)

/** Matches a Markdown heading, code fence or link. */
const MARKDOWN = /\n\r?\n(#{1,6} \S|```)|\]\(https?:/
const NOT_IN_MARKDOWN = /<(script|style|head|body)[\s>]/i

export interface Markup extends Evidence {
  /** Whether the text ended before the root element began. If so, a longer sample might decide the type. */
  isUndecided?: boolean
}

/**
 * Returns the evidence for the type of `text`, which starts with `<`. The type depends on the root element, which is
 * the first element after any declarations and comments. `isComplete` says that `text` is the entire content.
 */
export function sniffMarkup(text: string, isComplete: boolean): Markup {
  const hasXmlDeclaration = XML_DECLARATION.test(text)
  const xml: Markup = hasXmlDeclaration ? { signature: XML, container: 'xml' } : {}
  const page: Markup = { signature: HTML, container: 'html', isAlsoXml: hasXmlDeclaration }
  const rootAt = skipProlog(text)
  const rest = text.slice(rootAt)
  if (HTML_DOCTYPE.test(rest)) return page
  const [tag, prefix, name = ''] = TAG_NAME.exec(rest) ?? []
  if (!tag) return { ...xml, isUndecided: /^(<[\w:.-]*)?$/.test(rest) }

  const attributes = ATTRIBUTES.exec(rest.slice(tag.length))?.[0] ?? ''
  const namespace = namespaceOf(prefix, attributes, text.slice(0, rootAt))
  if (name === 'svg' && namespace === SVG_NAMESPACE) return sniffSvgOrPage(rest, isComplete)
  if (!prefix && name.toLowerCase() === 'html') return page
  const vocabulary = vocabularyOf(name, namespace)
  if (!prefix && !vocabulary && HTML_ELEMENTS.has(name.toLowerCase())) {
    return { ...xml, hint: MARKDOWN.test(rest) && !NOT_IN_MARKDOWN.test(rest) ? undefined : HTML }
  }
  if (hasXmlDeclaration) return { ...xml, signature: vocabulary ?? XML, hint: name === 'svg' ? SVG : undefined }
  const looksLikeXml = Boolean(namespace) || isElement(tag.slice(1), attributes, rest, isComplete)
  return { hint: looksLikeXml ? (vocabulary ?? XML) : undefined }
}

/**
 * Decides whether text that starts with `<svg>` is an SVG image, or an HTML page that begins with an inline SVG. It is
 * a page if more elements follow the last `</svg>`. That can be checked only if `text` is the entire content.
 */
function sniffSvgOrPage(text: string, isComplete: boolean): Markup {
  const end = text.lastIndexOf('</svg>')
  if (isComplete && end >= 0 && /^<\/svg>\s*(<!--.*?-->\s*)?<[a-z]/is.test(text.slice(end))) return { hint: HTML }
  return { signature: SVG, container: 'xml', hint: isComplete ? undefined : HTML }
}

/**
 * Returns whether the first tag in `text` starts a real element, rather than being plain text in angle brackets. A real
 * element has attributes or content. If `text` is the whole document, the element must also be closed at its end.
 */
function isElement(name: string, attributes: string, text: string, isComplete: boolean): boolean {
  const content = text.slice(name.length + attributes.length + 2).trim()
  if (!isComplete) return content.startsWith('<') && /<\/|\/>/.test(content)
  if (content === '') return attributes.endsWith('/') && attributes.includes('=')
  return content.lastIndexOf(`</${name}>`) > 0 && content.endsWith('>')
}

/** Returns the index at which the root element or an HTML doctype begins. */
function skipProlog(text: string): number {
  let at = 0
  while (true) {
    while (/\s/.test(text.charAt(at))) at++
    const start = text.slice(at, at + 64)
    if (start.startsWith('<!--')) at = indexAfter('-->', text, at + 2)
    else if (/^<\?(?!php|=|\s)/.test(start)) at = indexAfter('?>', text, at)
    else if (/^<!doctype/i.test(start) && !HTML_DOCTYPE.test(start)) at = indexAfterDoctype(text, at)
    else return at
  }
}

/** Returns the index just after the next `closing` delimiter, or the length of the text if the delimiter is missing. */
function indexAfter(closing: string, text: string, from: number): number {
  const at = text.indexOf(closing, from)
  return at < 0 ? text.length : at + closing.length
}

/** Returns the index just after a doctype, which may contain an internal subset between square brackets. */
function indexAfterDoctype(text: string, from: number): number {
  const end = indexAfter('>', text, from)
  return text.slice(from, end).includes('[') ? indexAfter('>', text, indexAfter(']', text, from)) : end
}

/**
 * Returns the namespace that the root element's attributes declare for `prefix`. Without a prefix, returns the default
 * namespace.
 */
function namespaceOf(prefix: string | undefined, attributes: string, prolog: string): string | undefined {
  const attributeName = prefix ? `xmlns:${prefix}` : 'xmlns'
  const namespace = declaredValue(attributeName, attributes, /\s(xmlns[\w:.-]*)\s*=\s*["']([^"']*)/g)
  // Adobe Illustrator writes the namespace as a reference to an entity that the doctype declares.
  if (!namespace?.startsWith('&')) return namespace
  return declaredValue(namespace.slice(1, -1), prolog, /<!ENTITY\s+([\w.-]+)\s+["']([^"']*)/g)
}

/**
 * Returns the value of the first declaration of `name` in `text`. The pattern `declarations` must match one
 * declaration, with the name in capture group 1 and the value in group 2.
 */
function declaredValue(name: string, text: string, declarations: RegExp): string | undefined {
  return [...text.matchAll(declarations)].find((declaration) => declaration[1] === name)?.[2]
}

/**
 * Lists the known formats that are built on XML. The patterns are matched against the root element's name, a space, and
 * its namespace if any.
 */
const VOCABULARIES: Row[] = [
  ['image/svg+xml', /^svg $/],
  ['application/rss+xml', /^rss /],
  ['application/atom+xml', /^(feed|entry) .*(w3\.org\/2005\/Atom|purl\.org\/atom)/],
  ['application/rdf+xml', /^RDF .*rdf-syntax-ns/],
  ['application/xslt+xml', /^(stylesheet|transform) .*XSL\/Transform/],
  ['application/mathml+xml', /^math .*MathML/],
  ['application/smil+xml', /^smil .*SMIL/],
  ['application/ttml+xml', /^tt .*(ttml|ttaf1)/],
  ['application/dash+xml', /^MPD /],
  ['application/xspf+xml', /^playlist .*xspf\.org/],
  ['application/vnd.google-earth.kml+xml', /^kml /],
  ['application/gpx+xml', /^gpx /],
  ['application/gml+xml', / .*opengis\.net\/gml/],
  ['application/vnd.garmin.tcx+xml', /^TrainingCenterDatabase /],
  ['application/vnd.openstreetmap.data+xml', /^osm /],
  ['application/xliff+xml', /^xliff /],
  ['application/docbook+xml', / .*docbook\.org\/ns/],
  ['application/tei+xml', /^TEI .*tei-c\.org/],
  ['application/x-fictionbook+xml', /^FictionBook /],
  ['application/oebps-package+xml', /^package .*idpf\.org/],
  ['application/x-dtbncx+xml', /^ncx /],
  ['application/vnd.adobe.xdp+xml', /^xdp .*adobe\.com/],
  ['application/wsdl+xml', /^(definitions|description) .*\/wsdl/],
  ['application/metalink4+xml', /^metalink urn:ietf/],
  ['application/vnd.recordare.musicxml+xml', /^score-(part|time)wise /],
  ['model/vnd.collada+xml', /^COLLADA /],
  ['model/x3d+xml', /^X3D /],
  ['text/x-opml', /^opml /],
]

function vocabularyOf(root: string, namespace = ''): string | undefined {
  return matchType(VOCABULARIES, `${root} ${namespace}`)
}
