import { type Evidence, lookUp, type Row } from './findings.ts'
import { HTML, SVG, XML } from './kinds.ts'

const SVG_NAMESPACE = 'http://www.w3.org/2000/svg'
const XML_DECLARATION = /^\s*<\?xml\s/
const HTML_DOCTYPE = /^<!doctype\s+html[\s>]/i
const TAG_NAME = /^<(?:([\w.-]+):)?([A-Za-z_][\w.-]*)(?=[\s/>])/
const ATTRIBUTES = /^(?:[^>"']|"[^"]*"|'[^']*')*/

/** Elements with which a piece of a page plausibly starts. */
const HTML_ELEMENTS = new Set(
  `a article aside b base blockquote body br button center details dialog div dl em figure font footer form frameset h1
  h2 h3 h4 h5 h6 head header hr i iframe img input li link main meta nav noscript ol p picture pre script section span
  strong style table title ul`.split(/\s+/),
)

/** A heading, a code fence or a link. */
const MARKDOWN = /\n\r?\n(#{1,6} \S|```)|\]\(https?:/
const NOT_IN_MARKDOWN = /<(script|style|head|body)[\s>]/i

export interface Markup extends Evidence {
  /** The text ended before the root element began. */
  undecided?: boolean
}

/** Judges text that starts with `<` by its root element, the first after any declarations and comments. */
export function sniffMarkup(text: string, whole: boolean): Markup {
  const declared = XML_DECLARATION.test(text)
  const xml: Markup = declared ? { signature: XML, container: 'xml' } : {}
  const page: Markup = { signature: HTML, container: 'html', alsoXml: declared }
  const rootAt = skipProlog(text)
  const rest = text.slice(rootAt)
  if (HTML_DOCTYPE.test(rest)) return page
  const [tag, prefix, name = ''] = TAG_NAME.exec(rest) ?? []
  if (!tag) return { ...xml, undecided: /^(<[\w:.-]*)?$/.test(rest) }

  const attributes = ATTRIBUTES.exec(rest.slice(tag.length))?.[0] ?? ''
  const namespace = namespaceOf(prefix, attributes, text.slice(0, rootAt))
  if (name === 'svg' && namespace === SVG_NAMESPACE) return drawingOrPage(rest, whole)
  if (!prefix && name.toLowerCase() === 'html') return page
  const vocabulary = vocabularyOf(name, namespace)
  if (!prefix && !vocabulary && HTML_ELEMENTS.has(name.toLowerCase())) {
    return { ...xml, hint: MARKDOWN.test(rest) && !NOT_IN_MARKDOWN.test(rest) ? undefined : HTML }
  }
  if (declared) return { ...xml, signature: vocabulary ?? XML, hint: name === 'svg' ? SVG : undefined }
  return { hint: namespace || isElement(tag.slice(1), attributes, rest, whole) ? (vocabulary ?? XML) : undefined }
}

/** A page may start with a sprite. What follows that shows only where all of the text is seen. */
function drawingOrPage(text: string, whole: boolean): Markup {
  const end = text.lastIndexOf('</svg>')
  if (whole && end >= 0 && /^<\/svg>\s*(<!--.*?-->\s*)?<[a-z]/is.test(text.slice(end))) return { hint: HTML }
  return { signature: SVG, container: 'xml', hint: whole ? undefined : HTML }
}

/** Whether the root has attributes or content, and is closed at the end or may be so beyond the sample. */
function isElement(name: string, attributes: string, text: string, whole: boolean): boolean {
  const content = text.slice(name.length + attributes.length + 2).trim()
  if (!whole) return content.startsWith('<') && /<\/|\/>/.test(content)
  if (content === '') return attributes.endsWith('/') && attributes.includes('=')
  return content.lastIndexOf(`</${name}>`) > 0 && content.endsWith('>')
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
  const namespace = declaredValue(wanted, attributes, /\s(xmlns[\w:.-]*)\s*=\s*["']([^"']*)/g)
  // Illustrator writes the namespace as an entity of the doctype.
  if (!namespace?.startsWith('&')) return namespace
  return declaredValue(namespace.slice(1, -1), prolog, /<!ENTITY\s+([\w.-]+)\s+["']([^"']*)/g)
}

function declaredValue(name: string, text: string, declarations: RegExp): string | undefined {
  return [...text.matchAll(declarations)].find((declaration) => declaration[1] === name)?.[2]
}

// The vocabularies of XML, one a row.

/** Patterns see the name of the root element, a space, and its namespace if it has one. */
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
  return lookUp(VOCABULARIES, `${root} ${namespace}`)
}
