// The vocabularies of XML, one a row.
import { lookUp, type Row } from './findings.ts'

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

export function vocabularyOf(root: string, namespace = ''): string | undefined {
  return lookUp(VOCABULARIES, `${root} ${namespace}`)
}
