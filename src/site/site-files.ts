// Implements the `siteFiles` option: reads `_redirects` and `_headers`, and caches their rules while the files are
// unchanged. The files may hold guards, which are passwords and rules that deny access. So if a file exists but cannot
// be read completely, every request fails.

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
import { folderOf, foldFor, mostLenientOf } from './aliases.ts'
import { HeadersFile } from './headers-file.ts'
import { BadRule } from './path-table.ts'
import { RedirectsFile } from './redirects.ts'

/**
 * After `MAX_RULES` rules or `MAX_CHARACTERS` characters, the rest of a file is skipped, except for its passwords and
 * its rules that deny access.
 */
const MAX_RULES = 20_000
const MAX_CHARACTERS = 4 * 1024 * 1024
/** A rule file that exceeds either of the next two limits counts as unreadable, so requests to the site fail. */
const MAX_RULES_WITH_GUARDS = 100_000
const MAX_FILE_BYTES = 64 * 1024 * 1024
const MAX_WARNINGS = 100
/** How long a request waits for the store before it uses the last known rules. */
const REFRESH_TIMEOUT_MS = 3000
/**
 * If the store does not find a rule file, the disk is checked to confirm that the file is absent and not merely
 * unreadable. That confirmation is reused for this long.
 */
const ABSENCE_TTL_MS = 1000

/**
 * Limits the total bytes of rule files that the process holds in memory while reading them. The limit is needed
 * because, until a file's version is known, each concurrent request reads its own copy of the file.
 */
const ruleFileBytes = new Budget('rule files', 2 * MAX_FILE_BYTES)

/**
 * Matches the key of a rule file in any spelling that an origin may accept. It also matches the compressed copies that
 * a build tool may have made.
 */
export const SITE_FILE = /^(\.?\/)*_(redirects|headers)(\.(gz|br|zst))?\/*$/i

export interface SiteRules {
  redirects: RedirectsFile
  headers: HeadersFile
}

interface ParsedFile {
  /** The number of rules so far. */
  readonly size: number
  addLine(line: string, isGuardsOnly: boolean): void
}

type Opener = (name: string, hint: ReadHint) => Promise<AnyContent | undefined>
type Log = Pick<StoreLog, 'warn'>

/** The `_redirects` and `_headers` files of one store. */
export class SiteFiles {
  readonly #redirects: RuleFile<RedirectsFile>
  readonly #headers: RuleFile<HeadersFile>

  /** `list` holds all the stores of the site, if there are several. */
  constructor(store: OwnStore, list: OwnStore[] = []) {
    const fold = foldFor(mostLenientOf(store, list))
    this.#redirects = new RuleFile('_redirects', folderOf(store), () => new RedirectsFile(fold))
    this.#headers = new RuleFile('_headers', folderOf(store), () => new HeadersFile(fold))
  }

  /** Returns the current rules of both files. A file is parsed again only if it has changed. */
  async current(open: Opener, context: ReadContext, log: Log): Promise<SiteRules> {
    const [redirects, headers] = await Promise.all([
      this.#redirects.current(open, context, log),
      this.#headers.current(open, context, log),
    ])
    return { redirects, headers }
  }

  /** Like `current`, for a caller that has no request. */
  readFrom(store: Store, log: Log): Promise<SiteRules> {
    const open: Opener = async (name, hint) => store.open(name, { hint, holdsGuards: true })
    return this.current(open, new AbortController(), log)
  }
}

/**
 * Returns the redirects and headers that apply to a site. If the site has several root folders, `_redirects` and
 * `_headers` each come from the first root where that file has rules. Passwords and rules that deny access are handled
 * elsewhere, because those of every root apply.
 */
export function rulesInForce(rulesByBackend: SiteRules[]): SiteRules | undefined {
  const [first] = rulesByBackend
  if (!first || rulesByBackend.length === 1) return first
  return {
    redirects: (rulesByBackend.find(({ redirects }) => redirects.size > 0) ?? first).redirects,
    headers: (rulesByBackend.find(({ headers }) => headers.size > 0) ?? first).headers,
  }
}

export function hasGuards({ headers, redirects }: SiteRules): boolean {
  return headers.passwords.size > 0 || redirects.hasGuards
}

/** Reads the rule files of `store` once, and returns their warnings and whether they restrict access to any path. */
export async function inspectSiteFiles(
  store: Store,
): Promise<{ faults: string[]; hasGuards: boolean; hasPasswords: boolean }> {
  const faults: string[] = []
  const log = { warn: (_: object, message: string) => faults.push(message) }
  const rules = await new SiteFiles(store).readFrom(store, log)
  return { faults, hasGuards: hasGuards(rules), hasPasswords: rules.headers.passwords.size > 0 }
}

/** One rule file of a store, with the rules that were last read from it. */
class RuleFile<Parsed extends ParsedFile> {
  readonly #name: string
  /** The folder on disk that the store serves, or '' if the store is not a folder. */
  readonly #folder: string
  readonly #create: () => Parsed
  /**
   * The result of the last read. `content` is closed, and is kept only to compare versions. `rules` is an error if the
   * file exceeded the limits.
   */
  #lastRead: { content: AnyContent | undefined; hash: string; rules: Parsed | Error } | undefined
  /** The time, from `performance.now()`, at which the file was last confirmed to be absent from the disk. */
  #absentAtMs = Number.NEGATIVE_INFINITY

  constructor(name: string, folder: string, create: () => Parsed) {
    this.#name = name
    this.#folder = folder
    this.#create = create
  }

  /**
   * Returns the file's current rules. If the store fails or is slow, returns the last known rules instead. That lets a
   * cache store keep serving files while its origin is down.
   */
  async current(open: Opener, context: ReadContext, log: Log): Promise<Parsed> {
    const lastRules = this.#lastRead?.rules
    const reading = this.#read(open, context, log)
    let rules: Parsed | Error
    if (lastRules) {
      const refreshed = await withTimeout(REFRESH_TIMEOUT_MS, reading).catch(keepUnreadableError)
      rules = refreshed ?? lastRules
    } else {
      rules = await reading
    }
    if (rules instanceof Error) throw rules
    return rules
  }

  /** Opens the file and parses it if it has changed. If the file is unusable, the error is returned and not thrown. */
  async #read(open: Opener, context: ReadContext, log: Log): Promise<Parsed | Error> {
    const hint = { offset: 0, length: this.#lastRead?.content ? 0 : undefined }
    let found = await open(this.#name, hint)
    if (!found && this.#folder && (await this.#isOnDisk())) {
      // Try once more, because the file may have been created after the first attempt.
      found = await open(this.#name, hint)
      if (!found) return new RulesUnreadable(this.#name, 'it is not readable, or is a link out of the root')
    }
    let lease: Lease | undefined
    try {
      const content = found && !originOf(found).folder ? found : undefined
      if (this.#lastRead && isUnchanged(this.#lastRead.content, content)) return this.#lastRead.rules
      lease = content && (await ruleFileBytes.take(content.size ?? MAX_CHARACTERS, context))
      const bytes = content ? await readUpToLimit(content, context) : Buffer.alloc(0)
      const hash = createHash('sha256').update(bytes).digest('base64')
      const rules = hash === this.#lastRead?.hash ? this.#lastRead.rules : this.#parse(bytes, log)
      this.#lastRead = { content, hash, rules }
      return rules
    } finally {
      lease?.release()
      await found?.close?.()
    }
  }

  /**
   * Returns whether the file exists on disk. A store reports an unreadable file as missing, so without this check the
   * file's passwords and access rules would silently stop applying.
   */
  async #isOnDisk(): Promise<boolean> {
    if (!this.#lastRead?.content && performance.now() - this.#absentAtMs < ABSENCE_TTL_MS) return false
    const stats = await lstat(join(this.#folder, this.#name)).catch(() => undefined)
    const isPresent = stats !== undefined && !stats.isDirectory()
    if (!isPresent) this.#absentAtMs = performance.now()
    return isPresent
  }

  /** Parses the file line by line, and logs a warning for each line that cannot be applied. */
  #parse(bytes: Buffer, log: Log): Parsed | Error {
    if (bytes.length > MAX_FILE_BYTES) return new RulesUnreadable(this.#name, `it has over ${MAX_FILE_BYTES} bytes`)
    const parsed = this.#create()
    let lineNumber = 0
    let warningCount = 0
    let isGuardsOnly = false
    const warn = (message: string): void =>
      log.warn({ file: this.#name, line: lineNumber }, `${this.#name}, line ${lineNumber}: ${message}`)
    for (const match of decodeRuleFile(bytes).matchAll(/([^\r\n]*)(?:\r\n?|\n|$)/g)) {
      const line = match[1] ?? ''
      lineNumber++
      if (/^\s*(#|$)/.test(line)) continue
      // In `_headers`, a path is followed by indented header lines. Do not apply `MAX_RULES` at an indented line, or
      // the last path that fits would lose its headers.
      const isFull = parsed.size >= MAX_RULES && !/^\s+[^\s/]/.test(line)
      if (!isGuardsOnly && (isFull || match.index + line.length > MAX_CHARACTERS)) {
        isGuardsOnly = true
        warn(`skipped with all after it but guards, since a file may have ${MAX_RULES} rules and 4 MiB`)
      }
      try {
        parsed.addLine(line, isGuardsOnly)
      } catch (error) {
        if (!(error instanceof BadRule)) throw error
        warningCount++
        if (warningCount <= MAX_WARNINGS) warn(`${error.outcome}, since it ${error.message}`)
      }
      if (parsed.size > MAX_RULES_WITH_GUARDS) {
        return new RulesUnreadable(this.#name, `it has over ${MAX_RULES_WITH_GUARDS} rules and guards`)
      }
    }
    return parsed
  }
}

/**
 * Returns `error` if it says that the file itself is unusable, in which case the last known rules must not be used.
 * Returns `undefined` for any other failure of the store.
 */
function keepUnreadableError(error: Error): Error | undefined {
  return codeOf(error) === 'FST_CONTENT_RULES_UNREADABLE' ? error : undefined
}

/** Returns whether two opened contents are certainly the same version, or are both absent. */
function isUnchanged(a: AnyContent | undefined, b: AnyContent | undefined): boolean {
  if (!a || !b) return a === b
  const memo = (a as Partial<Content>).read?.memo
  const otherMemo = (b as Partial<Content>).read?.memo
  return memo ? memo === otherMemo : hasStrongValidator(a) && isSameVersion(a, b)
}

/** Reads the whole file, or just enough of it to show that it exceeds `MAX_FILE_BYTES`. */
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

/**
 * Decodes a rule file. The file is usually UTF-8, but an editor on Windows may have saved it as Windows-1252, UTF-16 or
 * UTF-32. It may or may not have a byte order mark.
 */
export function decodeRuleFile(bytes: Buffer): string {
  const isBigEndian = bytes[0] === 0xfe || bytes[0] === 0
  const isWide = isBigEndian || bytes[0] === 0xff || bytes[1] === 0
  if (!isWide) return new TextDecoder(isUtf8(bytes) ? 'utf-8' : 'windows-1252').decode(bytes)
  // TextDecoder has no UTF-32. Decoding UTF-32 as UTF-16 leaves a NUL beside each character, so remove the NULs.
  return new TextDecoder(isBigEndian ? 'utf-16be' : 'utf-16le').decode(bytes).replaceAll('\0', '')
}
