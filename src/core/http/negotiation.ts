// Content negotiation: parses Accept, Accept-Encoding and Content-Encoding, and extends Vary (RFC 9110 section 12).

/**
 * Matches values that uploaders put into Content-Encoding although the bytes are not encoded: MIME and HTTP transfer
 * encodings, charsets and media types. The pattern lists the wrong values rather than the valid codings, because an
 * unknown name may be a real content coding.
 */
const NO_CODING =
  /^(identity|(aws-)?chunked|[78] ?-?bit|binary|base64|quoted-printable|none|null|undefined|false|plain|text|raw|ansi|(us-)?ascii|unicode|(utf|ucs|iso|latin|windows|cp|koi|gb)[-_ ]?\d.*|shift.jis|euc-..|gbk|big5|)$|[/=;]/
const QUALITY = /^q=([01](?:\.\d*)?|\.\d+)$/

/** Returns the members of an Accept or Accept-Encoding list with their weights (RFC 9110 section 12.4.2). */
export function parseWeights(header: string | undefined): Map<string, number> {
  const weights = new Map<string, number>()
  for (const member of header?.toLowerCase().split(',') ?? []) {
    const [name, ...parameters] = member.split(';').map((part) => part.trim())
    const quality = parameters.map((parameter) => QUALITY.exec(parameter)?.[1]).find(Boolean)
    if (name) weights.set(name === 'x-gzip' ? 'gzip' : name, Number(quality ?? 1))
  }
  return weights
}

/**
 * Returns the `offered` codings that the client accepts, best first. A coding is left out if the client ranks it below
 * `identity`.
 */
export function preferredCodings<Offered extends string>(
  acceptEncoding: string | undefined,
  offered: Offered[],
): Offered[] {
  const weights = parseWeights(acceptEncoding)
  const identityWeight = weights.get('identity') ?? weights.get('*') ?? 0
  const weightOf = (coding: string): number => codingWeight(weights, coding)
  return offered
    .filter((coding) => weightOf(coding) > 0 && weightOf(coding) >= identityWeight)
    .sort((a, b) => weightOf(b) - weightOf(a))
}

/** Returns whether the client accepts every one of `codings`. */
export function acceptsCodings(acceptEncoding: string | undefined, codings: string[]): boolean {
  const weights = parseWeights(acceptEncoding)
  return codings.every((coding) => codingWeight(weights, coding) > 0)
}

function codingWeight(weights: Map<string, number>, coding: string): number {
  return weights.get(coding) ?? weights.get('*') ?? 0
}

/**
 * Returns the content codings in a Content-Encoding value. Values that do not belong in that header are dropped, so
 * `gzip, aws-chunked` gives `['gzip']`.
 */
export function parseCodings(contentEncoding: string | undefined): string[] {
  if (!contentEncoding) return []
  return contentEncoding
    .toLowerCase()
    .split(',')
    .map((coding) => coding.trim().replace(/^x-gzip$/, 'gzip'))
    .filter((coding) => !NO_CODING.test(coding))
}

/**
 * Returns whether the client lists HTML, as a browser does, and ranks it no lower than JSON. Returns `otherwise` if the
 * client lists neither.
 */
export function prefersHtml(accept: string | undefined, otherwise = false): boolean {
  const weights = parseWeights(accept)
  const html = weights.get('text/html')
  const json = weights.get('application/json') ?? 0
  return html === undefined ? otherwise && json === 0 : html > 0 && html >= json
}

/** Returns the Vary value with `field` added, unless the value already covers that field. */
export function withVary(vary: string | undefined, field: string): string {
  if (!vary) return field
  const members = parseWeights(vary)
  return members.has('*') || members.has(field.toLowerCase()) ? vary : `${vary}, ${field}`
}
