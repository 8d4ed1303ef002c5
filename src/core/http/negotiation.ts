/**
 * What uploaders write into Content-Encoding that leaves the bytes as they are: the words of mail and of transfer, and
 * charsets and types. A name that is merely unknown may be a real coding.
 */
const NO_CODING =
  /^(identity|(aws-)?chunked|[78] ?-?bit|binary|base64|quoted-printable|none|null|undefined|false|plain|text|raw|ansi|(us-)?ascii|unicode|(utf|ucs|iso|latin|windows|cp|koi|gb)[-_ ]?\d.*|shift.jis|euc-..|gbk|big5|)$|[/=;]/
const QUALITY = /^q=([01](?:\.\d*)?|\.\d+)$/

/** The members of an Accept or Accept-Encoding list with their weights (RFC 9110 section 12.4.2). */
export function parseWeights(header: string | undefined): Map<string, number> {
  const weights = new Map<string, number>()
  for (const member of header?.toLowerCase().split(',') ?? []) {
    const [name, ...parameters] = member.split(';').map((part) => part.trim())
    const quality = parameters.map((parameter) => QUALITY.exec(parameter)?.[1]).find(Boolean)
    if (name) weights.set(name === 'x-gzip' ? 'gzip' : name, Number(quality ?? 1))
  }
  return weights
}

/** Those of `offered` that the client takes, best first, down to where it would rather have the plain bytes. */
export function preferredCodings<Offered extends string>(
  acceptEncoding: string | undefined,
  offered: Offered[],
): Offered[] {
  const weights = parseWeights(acceptEncoding)
  const plain = weights.get('identity') ?? weights.get('*') ?? 0
  const weightOf = (coding: string): number => codingWeight(weights, coding)
  return offered
    .filter((coding) => weightOf(coding) > 0 && weightOf(coding) >= plain)
    .sort((a, b) => weightOf(b) - weightOf(a))
}

export function acceptsCodings(acceptEncoding: string | undefined, codings: string[]): boolean {
  const weights = parseWeights(acceptEncoding)
  return codings.every((coding) => codingWeight(weights, coding) > 0)
}

function codingWeight(weights: Map<string, number>, coding: string): number {
  return weights.get(coding) ?? weights.get('*') ?? 0
}

/** The codings of a Content-Encoding value, without those that leave the stored bytes as they are. */
export function parseCodings(contentEncoding: string | undefined): string[] {
  if (!contentEncoding) return []
  return contentEncoding
    .toLowerCase()
    .split(',')
    .map((coding) => coding.trim().replace(/^x-gzip$/, 'gzip'))
    .filter((coding) => !NO_CODING.test(coding))
}

/** Whether the client names HTML, as a browser does, and ranks it no lower than JSON. `otherwise` if it names neither. */
export function prefersHtml(accept: string | undefined, otherwise = false): boolean {
  const weights = parseWeights(accept)
  const [html, json] = [weights.get('text/html'), weights.get('application/json') ?? 0]
  return html === undefined ? otherwise && json === 0 : html > 0 && html >= json
}

/** `vary` with `field` among its members. */
export function withVary(vary: string | undefined, field: string): string {
  if (!vary) return field
  const members = parseWeights(vary)
  return members.has('*') || members.has(field.toLowerCase()) ? vary : `${vary}, ${field}`
}
