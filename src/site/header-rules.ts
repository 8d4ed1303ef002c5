// The `headers` option.

import { validateHeaderName, validateHeaderValue } from 'node:http'
import picomatch from 'picomatch'
import { wellFormedType } from '../core/media-type/stored.ts'
import { InvalidOption } from '../util/errors.ts'
import { isRecord } from '../util/option-rules.ts'

export type HeadersByGlob = Record<string, Record<string, string>>

/** These frame one response, or tell one version from another. */
const RESERVED = /^(accept-ranges|connection|content-length|content-range|etag|last-modified|transfer-encoding)$/
/** These are true of the content alone, and so go on no error. */
export const OF_CONTENT = /^(cache-control|content-disposition|content-encoding|content-type|expires)$/
/** No store has a longer key, and a glob with several stars is slow to refuse one. */
const LONGEST_KEY = 4096

interface HeaderRule {
  matches(key: string): boolean
  /** In lower case. */
  name: string
  value: string
}

export class HeaderRules {
  readonly #general: HeaderRule[]
  readonly #ofContent: HeaderRule[]

  /** Throws on a bad glob or header. */
  constructor(option: HeadersByGlob | HeadersByGlob[]) {
    const rules = [option]
      .flat()
      .flatMap(Object.entries)
      .flatMap(([glob, headers]) => toRules(glob, headers))
    this.#general = rules.filter(({ name }) => !OF_CONTENT.test(name))
    this.#ofContent = rules.filter(({ name }) => OF_CONTENT.test(name))
  }

  /** The headers that do not depend on what answers one of `keys`. */
  standing(keys: string[]): Map<string, string> {
    return matching(this.#general, keys)
  }

  /** The headers that describe the content under `key`. */
  ofContent(key: string): Map<string, string> {
    return matching(this.#ofContent, [key])
  }
}

/** Later rules win. */
function matching(rules: HeaderRule[], keys: string[]): Map<string, string> {
  const short = keys.filter((key) => key.length <= LONGEST_KEY)
  const headers = new Map<string, string>()
  for (const { matches, name, value } of rules) if (short.some(matches)) headers.set(name, value)
  return headers
}

function toRules(glob: string, headers: unknown): HeaderRule[] {
  const matches = toMatcher(glob)
  if (!isRecord(headers)) throw new InvalidOption('headers', `needs an object of names and values for "${glob}"`)
  return Object.entries(headers).map(([name, value]) => {
    const fault = headerFault(name.toLowerCase(), value)
    if (fault) throw new InvalidOption('headers', `has the header ${JSON.stringify(name)}, ${fault}`)
    return { matches, name: name.toLowerCase(), value: String(value) }
  })
}

function toMatcher(glob: string): HeaderRule['matches'] {
  if (glob === '/**') return () => true
  try {
    if (!glob.startsWith('/')) throw new Error('it must start with a slash')
    if (glob === '/') return (key) => key === ''
    // After a leading slash, picomatch would not let `**` stand for no folder at all.
    const pattern = picomatch.makeRe(glob.slice(1), {
      dot: true,
      nonegate: true,
      strictBrackets: true,
      debug: true,
      flags: 's',
    })
    return (key) => pattern.test(key)
  } catch (error) {
    throw new InvalidOption('headers', `has the bad glob ${JSON.stringify(glob)}: ${(error as Error).message}`)
  }
}

export function headerFault(name: string, value: unknown): string | undefined {
  if (RESERVED.test(name)) return 'which only the plugin can set rightly'
  if (name === 'basic-auth') return 'which would publish its passwords; it is enforced only in the file _headers'
  if (typeof value !== 'string' && typeof value !== 'number') return 'whose value is no string'
  if (name === 'content-type' && !wellFormedType(value)) return 'whose value is no media type'
  try {
    validateHeaderName(name)
    // A filename beyond ASCII is encoded when the header is sent.
    validateHeaderValue(
      name,
      name === 'content-disposition' ? String(value).replace(/[^\x00-\x7f]/g, '_') : String(value),
    )
    return undefined
  } catch {
    return 'whose name or value has a character that a header cannot'
  }
}
