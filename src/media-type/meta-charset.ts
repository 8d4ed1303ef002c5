// Finds a <meta> charset where a browser would.

/** Browsers search this far, and on while the head lasts. */
const PRESCAN = 1024
const HEAD_ELEMENTS = new Set('html head meta link base title script style noscript object'.split(' '))
/** What these hold is text, not tags. */
const RAW_TEXT = new Set('script style title textarea xmp iframe noembed noframes'.split(' '))
/** A comment or a start tag. Either may be cut by the end of the sample. */
const TOKENS = /<!--.*?(?:-->|$)|<([a-z][^\s/>]*)((?:=\s*"[^"]*"|=\s*'[^']*'|[^>])*)/gs
const ATTRIBUTES = /([^\s/=]+)(?:\s*=\s*(?:"([^"]*)"|'([^']*)'|(\S*)))?/g

export function hasMetaCharset(page: string): boolean {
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
