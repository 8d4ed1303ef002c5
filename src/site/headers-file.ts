// The lines of `_headers`. A path stands on a line of its own, and its headers on the lines below. `Basic-Auth` is
// written as one of those headers, but it is a guard and is never sent.
import { headerFault } from './header-rules.ts'
import { Passwords } from './passwords.ts'
import { BadRule, type Fold, PathTable, segmentsOf } from './path-table.ts'

const PATH = /^(\/|\*|https?:\/\/)/i
/** In a value, a colon right after a letter or a digit is plain text, as in `og:name` and `urn:id:5`. */
const PLACEHOLDER = /(?<![a-z\d]):([a-z]\w*)/gi
/** `! Name`, or `Name: value`. */
const HEADER = /^(?:! *([^\s:]+)|([^\s:]+)\s*:\s*(.*))$/
/** The name is also recognised when it is misspelled, since such a line must neither be sent nor be skipped. */
const BASIC_AUTH = /^(! *)?basic[-_ ]?auth\w*(?![\w-])\s*(:?)(.*)$/is

/** By names in lower case. `undefined` takes back what an earlier path has set. */
type HeaderBlock = Map<string, string | undefined>

/** The `Basic-Auth` of one path. */
export interface PasswordRule {
  /** Names the path to a browser, which remembers one password for each realm. */
  realm: string
  /** The length of the path up to its first wildcard. Where several paths match, the longest counts. */
  specificity: number
  /** Absent for `! Basic-Auth`, which takes back the passwords of earlier paths. */
  passwords: Passwords | undefined
}

/** The rules of one `_headers`. */
export class HeadersFile {
  readonly blocks = new PathTable<HeaderBlock>()
  readonly passwords: PathTable<PasswordRule>
  /** The path that the next lines belong to. A password above the first path covers the whole site. */
  #path = '/*'
  #block: HeaderBlock | undefined
  /** Those of the current path, to which a second `Basic-Auth` line adds. */
  #pairs: Passwords | undefined
  /** The kind of the line before, and how far it was indented. */
  #previous: { kind: 'path' | 'pairs' | 'header'; indent: number } | undefined
  /** Whether the current path stands right below another, which then has no lines of its own. */
  #isStacked = false

  constructor(fold: Fold) {
    this.passwords = new PathTable(fold)
  }

  get size(): number {
    return this.blocks.size + this.passwords.size
  }

  /** Throws a `BadRule` for a line that cannot be followed as it is written. */
  addLine(line: string, guardsOnly: boolean): void {
    const text = line.trim()
    const indent = line.length - line.trimStart().length
    const previous = this.#previous
    if (previous?.kind === 'pairs' && looksLikePair(text, indent > previous.indent)) {
      throw new BadRule('looks like a password; all pairs belong on the line of Basic-Auth')
    }
    const [, removal, colon, pairs] = BASIC_AUTH.exec(text) ?? []
    const isPath = PATH.test(text) || (indent === 0 && !HEADER.test(text))
    if (pairs !== undefined) {
      this.#previous = { kind: removal ? 'header' : 'pairs', indent }
      if (removal) this.#addPasswordRule(undefined)
      else this.#addPairs(colon ? pairs : '')
    } else if (isPath) {
      this.#previous = { kind: 'path', indent }
      this.#isStacked = previous?.kind === 'path'
      this.#beginPath(text, guardsOnly)
    } else {
      this.#previous = { kind: 'header', indent }
      this.#addHeader(text)
    }
  }

  /**
   * What the file says of any of `keys`. Later paths win, and their placeholders are filled from the first key that
   * matches. A Cache-Control that is taken back is given as ''.
   */
  headersFor(keys: string[]): Map<string, string> {
    const found = new Map<string, string>()
    let previous: HeaderBlock | undefined
    for (const { rule, values } of this.blocks.match(...keys.map(segmentsOf))) {
      if (rule === previous) continue
      previous = rule
      for (const [name, value] of rule) {
        if (value !== undefined) found.set(name, values.size > 0 ? fill(value, values, keys[0] ?? '') : value)
        else if (name === 'cache-control') found.set(name, '')
        else found.delete(name)
      }
    }
    return found
  }

  #beginPath(text: string, guardsOnly: boolean): void {
    const [path = '', misplaced] = text.replace(/\s#.*/s, '').split(/\s(?=basic-auth\s*:)/i)
    this.#path = path.trim()
    this.#block = new Map()
    this.#pairs = undefined
    if (misplaced) this.addLine(misplaced, guardsOnly)
    if (!guardsOnly) this.blocks.add(this.#path, this.#block)
  }

  #addHeader(text: string): void {
    const [, removed, given = removed, value] = HEADER.exec(text) ?? []
    if (!given || !this.#block) throw new BadRule('is neither a path nor "Name: value" under one')
    const name = given.toLowerCase()
    const fault = value !== undefined && headerFault(name, value)
    if (fault) throw new BadRule(`has the header ${given}, ${fault}`)
    if (name === 'trailer') throw new BadRule('announces trailers, which no file has')
    const earlier = name === 'content-type' ? undefined : this.#block.get(name)
    this.#block.set(name, earlier && value ? `${earlier}, ${value}` : value)
  }

  /** A line with one bad pair gives none, since `ann:two words` must not let in the password `two`. */
  #addPairs(text: string): void {
    if (!this.#pairs) this.#addPasswordRule(new Passwords())
    const pairs = text.replace(/\s#.*/s, '').trim().split(/\s+/)
    if (!pairs.every((pair) => /^[^:]*:./.test(pair))) {
      throw new BadRule('needs "Basic-Auth: user:password", with spaces between pairs', 'lets nobody in')
    }
    for (const pair of pairs) this.#pairs?.add(pair)
    if (this.#isStacked) throw new BadRule('stands under two paths in a row', 'guards only the last path above it')
  }

  #addPasswordRule(passwords: Passwords | undefined): void {
    this.#pairs = passwords
    for (const path of this.#path.split(/[\s,]+(?=\/)/)) {
      const fixed = path.replace(/^https?:\/\/[^/]*/i, '').replace(/[*:].*/s, '')
      const realm = encodeURI(fixed.slice(0, 100).toWellFormed()) || '/'
      this.passwords.addGuard(path, { realm, specificity: fixed.length, passwords })
    }
  }
}

/** Each value is percent-encoded, so that it cannot end a quoted string, a directive or a member of a list. */
function fill(text: string, values: Map<string, string>, asked: string): string {
  return text.replace(PLACEHOLDER, (written, name) => {
    const value = values.get(name)
    if (value === undefined) return written
    // Matching ignores a final slash, but it is part of what the star stood for.
    const whole = name === 'splat' && value && asked.endsWith(`${value}/`) ? `${value}/` : value
    return encodeURIComponent(whole.toWellFormed()).replaceAll("'", '%27').replaceAll('%2F', '/')
  })
}

/** A wrapped line of pairs would otherwise be sent as a header. A header has a space after its colon, or a hyphen. */
function looksLikePair(text: string, isIndentedFurther: boolean): boolean {
  if (PATH.test(text) || BASIC_AUTH.test(text)) return false
  return (isIndentedFurther ? /^[^\s:]+:\S/ : /^[^\s:-]+:\S/).test(text)
}
