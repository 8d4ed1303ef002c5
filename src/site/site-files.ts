// The `siteFiles` option: reads `_redirects` and `_headers`, and keeps their rules for as long as they are unchanged.
import { readAll } from '../content/bytes.ts'
import { hasStrongValidator, isSameVersion, originOf } from '../content/description.ts'
import type { AnyContent, Content, ReadContext, ReadHint, Store, StoreLog } from '../content/types.ts'
import { within } from '../content/waiting.ts'
import { decodeFor } from '../response/encoding.ts'
import { headerFault } from './header-rules.ts'
import { BadRule, PathTable, segmentsOf } from './path-table.ts'
import { addRedirect, type Redirect } from './redirects.ts'

const LARGEST_FILE = 4 * 1024 * 1024
const MOST_RULES = 20_000
const MOST_WARNINGS = 100
/** How many milliseconds a request waits for word of a file whose last state is known. */
const PATIENCE = 3000

/** The line that stands for the rest of a file that is too large. */
const CUT = '\0'

/** Also under the other spellings that an origin may accept, and as the copies that a build tool may have made. */
export const SITE_FILE = /^(\.?\/)*_(redirects|headers)(\.(gz|br|zst))?\/*$/i

/** By names in lower case. `undefined` takes back what an earlier path has set. */
type HeaderBlock = Map<string, string | undefined>

export interface SiteRules {
  redirects: PathTable<Redirect>
  headers: PathTable<HeaderBlock>
}

type Opener = (name: string, hint: ReadHint) => Promise<AnyContent | undefined>
/** Makes the function that takes each line of a file into `table`. */
type Syntax<Rule> = (table: PathTable<Rule>) => (line: string) => void

/** The two files of one store. */
export class SiteFiles {
  readonly #redirects = new RuleFile<Redirect>('_redirects', (table) => (line) => addRedirect(table, line))
  readonly #headers = new RuleFile('_headers', headerSyntax)

  async current(open: Opener, context: ReadContext, log: Pick<StoreLog, 'warn'>): Promise<SiteRules> {
    const [redirects, headers] = await Promise.all([
      this.#redirects.current(open, context, log),
      this.#headers.current(open, context, log),
    ])
    return { redirects, headers }
  }
}

/** The warnings that the files of `store` would give. */
export async function siteFileFaults(store: Store): Promise<string[]> {
  const faults: string[] = []
  const log = { warn: (_: object, message: string) => faults.push(message) }
  await new SiteFiles().current(async (name, hint) => store.open(name, { hint }), new AbortController(), log)
  return faults
}

/** What `_headers` says of any of `keys`. Later paths win. */
export function headersFor({ headers }: SiteRules, keys: string[]): Map<string, string> {
  const found = new Map<string, string>()
  for (const { rule } of headers.match(...keys.map(segmentsOf))) {
    for (const [name, value] of rule) value === undefined ? found.delete(name) : found.set(name, value)
  }
  return found
}

class RuleFile<Rule> {
  readonly #name: string
  readonly #syntax: Syntax<Rule>
  /** Of `content`, only the description is still of use. */
  #known: { content: AnyContent | undefined; text: string; table: PathTable<Rule> } | undefined

  constructor(name: string, syntax: Syntax<Rule>) {
    this.#name = name
    this.#syntax = syntax
  }

  /** While the source fails, the last rules stand, so that a cache can go on serving. */
  async current(open: Opener, context: ReadContext, log: Pick<StoreLog, 'warn'>): Promise<PathTable<Rule>> {
    const known = this.#known
    const reading = this.#read(open, context, log)
    return known ? ((await within(PATIENCE, reading).catch(() => undefined)) ?? known.table) : reading
  }

  async #read(open: Opener, context: ReadContext, log: Pick<StoreLog, 'warn'>): Promise<PathTable<Rule>> {
    const found = await open(this.#name, { offset: 0, length: this.#known?.content ? 0 : undefined })
    try {
      const content = found && !originOf(found).folder ? found : undefined
      if (this.#known && isUnchanged(this.#known.content, content)) return this.#known.table
      const text = content ? await readText(content, context) : ''
      const table = text === this.#known?.text ? this.#known.table : this.#parse(text, log)
      this.#known = { content, text, table }
      return table
    } finally {
      await found?.close?.()
    }
  }

  #parse(text: string, log: Pick<StoreLog, 'warn'>): PathTable<Rule> {
    const table = new PathTable<Rule>()
    const add = this.#syntax(table)
    const lines = text.split(/\r\n?|\n/)
    let warnings = 0
    for (const [index, line] of lines.entries()) {
      const warn = (what: string): void =>
        log.warn({ file: this.#name, line: index + 1 }, `${this.#name}, line ${index + 1}: ${what}`)
      if (/^\s*(#|$)/.test(line)) continue
      if (line === CUT || (table.size >= MOST_RULES && !/^\s+[^\s/]/.test(line))) {
        warn(`skipped with all after it, since a file may have ${MOST_RULES} rules and ${LARGEST_FILE} bytes`)
        break
      }
      try {
        add(line.trim())
      } catch (error) {
        if (!(error instanceof BadRule)) throw error
        if (++warnings <= MOST_WARNINGS) warn(`skipped, since it ${error.message}`)
      }
    }
    return table
  }
}

function isUnchanged(a: AnyContent | undefined, b: AnyContent | undefined): boolean {
  if (!a || !b) return a === b
  const [memo, otherMemo] = [a, b].map((content) => (content as Partial<Content>).read?.memo)
  return memo ? memo === otherMemo : hasStrongValidator(a) && isSameVersion(a, b)
}

/** Windows may have saved the file as UTF-16, with or without a mark. */
async function readText(content: AnyContent, context: ReadContext): Promise<string> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of readAll(
    (content.encoding && decodeFor('identity', content, content.encoding)) || content,
    context,
  )) {
    chunks.push(chunk)
    size += chunk.length
    if (size > LARGEST_FILE) break
  }
  const bytes = Buffer.concat(chunks, Math.min(size, LARGEST_FILE))
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0
  const text = new TextDecoder(
    isBigEndian ? 'utf-16be' : bytes[0] === 0xff || bytes[1] === 0 ? 'utf-16le' : 'utf-8',
  ).decode(bytes)
  return size > LARGEST_FILE ? text.slice(0, text.lastIndexOf('\n') + 1) + CUT : text
}

/** A path stands on a line of its own, and its headers on the lines below. */
function headerSyntax(table: PathTable<HeaderBlock>): (line: string) => void {
  let block: HeaderBlock | undefined
  return (line) => {
    if (/^(\/|https?:\/\/)/i.test(line)) {
      block = new Map()
      return table.add(line, block)
    }
    const [, removed, given = removed, value] = /^(?:! *([^\s:]+)|([^\s:]+)\s*:\s*(.*))$/.exec(line) ?? []
    if (!given || !block) throw new BadRule('is neither a path nor "Name: value" under one')
    const name = given.toLowerCase()
    const fault = value !== undefined && headerFault(name, value)
    if (fault) throw new BadRule(`has the header ${given}, ${fault}`)
    const earlier = name === 'content-type' ? undefined : block.get(name)
    block.set(name, earlier && value ? `${earlier}, ${value}` : value)
  }
}
