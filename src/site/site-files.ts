// The `siteFiles` option: reads `_redirects` and `_headers`, and keeps their rules for as long as they are unchanged.
// These files hold guards, so one that is there but cannot be read to its end fails every request.
import { isUtf8 } from 'node:buffer'
import { createHash } from 'node:crypto'
import { lstat } from 'node:fs/promises'
import { join } from 'node:path'
import { readAll } from '../core/content/bytes.ts'
import { hasStrongValidator, isSameVersion, originOf } from '../core/content/description.ts'
import type { AnyContent, Content, OwnStore, ReadContext, ReadHint, Store, StoreLog } from '../core/content/types.ts'
import { RulesUnreadable } from '../core/errors.ts'
import { decodeFor } from '../core/response/encoding.ts'
import { Budget, type Lease } from '../util/budget.ts'
import { codeOf } from '../util/errors.ts'
import { withTimeout } from '../util/waiting.ts'
import { folderOf, foldFor } from './aliases.ts'
import { HeadersFile } from './headers-file.ts'
import { BadRule } from './path-table.ts'
import { RedirectsFile } from './redirects.ts'

/** Past these two limits, only the guards of a file are followed. */
const MAX_RULES = 20_000
const MAX_CHARACTERS = 4 * 1024 * 1024
/** Past these two, the file is refused. */
const MAX_RULES_WITH_GUARDS = 100_000
const MAX_FILE_BYTES = 64 * 1024 * 1024
const MAX_WARNINGS = 100
/** How long a request waits for its source before it goes by the last known rules. */
const REFRESH_TIMEOUT_MS = 3000
/** How long we trust the check that a file which the store does not give is really absent from the disk. */
const ABSENCE_TTL_MS = 1000

/** Every request reads a rule file whose version is not known yet, and each holds its bytes meanwhile. */
const beingRead = new Budget('rule files', 2 * MAX_FILE_BYTES)

/** Also under the other spellings that an origin may accept, and as the copies that a build tool may have made. */
export const SITE_FILE = /^(\.?\/)*_(redirects|headers)(\.(gz|br|zst))?\/*$/i

export interface SiteRules {
  redirects: RedirectsFile
  headers: HeadersFile
}

interface ParsedFile {
  /** The number of rules so far. */
  readonly size: number
  addLine(line: string, guardsOnly: boolean): void
}

type Opener = (name: string, hint: ReadHint) => Promise<AnyContent | undefined>
type Log = Pick<StoreLog, 'warn'>

/** The two files of one store. */
export class SiteFiles {
  readonly #redirects: RuleFile<RedirectsFile>
  readonly #headers: RuleFile<HeadersFile>

  constructor(store: OwnStore) {
    const fold = foldFor(store)
    this.#redirects = new RuleFile('_redirects', folderOf(store), () => new RedirectsFile(fold))
    this.#headers = new RuleFile('_headers', folderOf(store), () => new HeadersFile(fold))
  }

  async current(open: Opener, context: ReadContext, log: Log): Promise<SiteRules> {
    const [redirects, headers] = await Promise.all([
      this.#redirects.current(open, context, log),
      this.#headers.current(open, context, log),
    ])
    return { redirects, headers }
  }
}

/** Of several roots, the first that has rules in a file gives the redirects or the headers. The guards of all apply. */
export function rulesInForce(ofEachBackend: SiteRules[]): SiteRules | undefined {
  const [first] = ofEachBackend
  if (!first || ofEachBackend.length === 1) return first
  return {
    redirects: (ofEachBackend.find(({ redirects }) => redirects.size > 0) ?? first).redirects,
    headers: (ofEachBackend.find(({ headers }) => headers.size > 0) ?? first).headers,
  }
}

export function hasGuards({ headers, redirects }: SiteRules): boolean {
  return headers.passwords.size > 0 || redirects.hasGuards
}

/** Reads the files of `store` once, and gives the warnings that they cause and whether they have guards. */
export async function inspectSiteFiles(store: Store): Promise<{ faults: string[]; hasGuards: boolean }> {
  const faults: string[] = []
  const log = { warn: (_: object, message: string) => faults.push(message) }
  const open: Opener = async (name, hint) => store.open(name, { hint, holdsGuards: true })
  return { faults, hasGuards: hasGuards(await new SiteFiles(store).current(open, new AbortController(), log)) }
}

class RuleFile<Parsed extends ParsedFile> {
  readonly #name: string
  /** The folder on disk that the store serves, or ''. */
  readonly #folder: string
  readonly #create: () => Parsed
  /** Of `content`, only the description is still of use. `rules` is an error for a file that is over the limits. */
  #known: { content: AnyContent | undefined; hash: string; rules: Parsed | Error } | undefined
  #absentAt = Number.NEGATIVE_INFINITY

  constructor(name: string, folder: string, create: () => Parsed) {
    this.#name = name
    this.#folder = folder
    this.#create = create
  }

  /** While the source fails, the last rules stand, so that a cache can go on serving. */
  async current(open: Opener, context: ReadContext, log: Log): Promise<Parsed> {
    const last = this.#known?.rules
    const reading = this.#read(open, context, log)
    const rules = last
      ? ((await withTimeout(REFRESH_TIMEOUT_MS, reading).catch(unlessSourceFailed)) ?? last)
      : await reading
    if (rules instanceof Error) throw rules
    return rules
  }

  async #read(open: Opener, context: ReadContext, log: Log): Promise<Parsed | Error> {
    const hint = { offset: 0, length: this.#known?.content ? 0 : undefined }
    let found = await open(this.#name, hint)
    if (!found && this.#folder && (await this.#isOnDisk())) {
      // The file may have been written just now.
      found = await open(this.#name, hint)
      if (!found) return new RulesUnreadable(this.#name, 'it is not readable, or is a link out of the root')
    }
    let lease: Lease | undefined
    try {
      const content = found && !originOf(found).folder ? found : undefined
      if (this.#known && isUnchanged(this.#known.content, content)) return this.#known.rules
      lease = content && (await beingRead.take(content.size ?? MAX_CHARACTERS, context))
      const bytes = content ? await readUpToLimit(content, context) : Buffer.alloc(0)
      const hash = createHash('sha256').update(bytes).digest('base64')
      const rules = hash === this.#known?.hash ? this.#known.rules : this.#parse(bytes, log)
      this.#known = { content, hash, rules }
      return rules
    } finally {
      lease?.release()
      await found?.close?.()
    }
  }

  /** A store gives a file that it may not read as a miss, which here would drop the file's guards in silence. */
  async #isOnDisk(): Promise<boolean> {
    if (!this.#known?.content && performance.now() - this.#absentAt < ABSENCE_TTL_MS) return false
    const stats = await lstat(join(this.#folder, this.#name)).catch(() => undefined)
    const isThere = stats !== undefined && !stats.isDirectory()
    if (!isThere) this.#absentAt = performance.now()
    return isThere
  }

  #parse(bytes: Buffer, log: Log): Parsed | Error {
    if (bytes.length > MAX_FILE_BYTES) return new RulesUnreadable(this.#name, `it has over ${MAX_FILE_BYTES} bytes`)
    const parsed = this.#create()
    let lineNumber = 0
    let warnings = 0
    let guardsOnly = false
    const warn = (what: string): void =>
      log.warn({ file: this.#name, line: lineNumber }, `${this.#name}, line ${lineNumber}: ${what}`)
    for (const { 1: line = '', index } of decode(bytes).matchAll(/([^\r\n]*)(?:\r\n?|\n|$)/g)) {
      lineNumber++
      if (/^\s*(#|$)/.test(line)) continue
      // The headers under the last path that is within the limit still count.
      const isFull = parsed.size >= MAX_RULES && !/^\s+[^\s/]/.test(line)
      if (!guardsOnly && (isFull || index + line.length > MAX_CHARACTERS)) {
        guardsOnly = true
        warn(`skipped with all after it but guards, since a file may have ${MAX_RULES} rules and 4 MiB`)
      }
      try {
        parsed.addLine(line, guardsOnly)
      } catch (error) {
        if (!(error instanceof BadRule)) throw error
        if (++warnings <= MAX_WARNINGS) warn(`${error.outcome}, since it ${error.message}`)
      }
      if (parsed.size > MAX_RULES_WITH_GUARDS) {
        return new RulesUnreadable(this.#name, `it has over ${MAX_RULES_WITH_GUARDS} rules and guards`)
      }
    }
    return parsed
  }
}

/** Keeps an error that says the file itself is unusable, for which the last rules are no substitute. */
function unlessSourceFailed(error: Error): Error | undefined {
  return codeOf(error) === 'FST_CONTENT_RULES_UNREADABLE' ? error : undefined
}

function isUnchanged(a: AnyContent | undefined, b: AnyContent | undefined): boolean {
  if (!a || !b) return a === b
  const [memo, otherMemo] = [a, b].map((content) => (content as Partial<Content>).read?.memo)
  return memo ? memo === otherMemo : hasStrongValidator(a) && isSameVersion(a, b)
}

/** All of the file, or enough to show that it is too large. */
async function readUpToLimit(content: AnyContent, context: ReadContext): Promise<Buffer> {
  const plain = (content.encoding && decodeFor('identity', content, content.encoding)) || content
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of readAll(plain, context)) {
    chunks.push(chunk)
    size += chunk.length
    if (size > MAX_FILE_BYTES) break
  }
  return Buffer.concat(chunks)
}

/** Windows may have saved the file in its code page, or as UTF-16 or UTF-32, with or without a byte order mark. */
function decode(bytes: Buffer): string {
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0
  const isWide = isBigEndian || bytes[0] === 0xff || bytes[1] === 0
  if (!isWide) return new TextDecoder(isUtf8(bytes) ? 'utf-8' : 'windows-1252').decode(bytes)
  return new TextDecoder(isBigEndian ? 'utf-16be' : 'utf-16le').decode(bytes).replaceAll('\0', '')
}
