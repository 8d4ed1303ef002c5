// The lines of `_headers`. A path stands on a line of its own, and its headers on the lines below. `Basic-Auth` is
// written as one of those headers, but it is a guard and is never sent.
import { headerFault } from './header-rules.ts'
import { Passwords } from './passwords.ts'
import { BadRule, type Fold, fill, PathTable, segmentsOf } from './path-table.ts'

const PATH = /^(\/|\*|https?:\/\/)/i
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

  constructor(fold: Fold) {
    this.passwords = new PathTable(fold)
  }

  get size(): number {
    return this.blocks.size + this.passwords.size
  }

  /** Throws a `BadRule` for a line that cannot be followed as it is written. */
  addLine(line: string, guardsOnly: boolean): void {
    const text = line.trim()
    const [, removal, colon, pairs] = BASIC_AUTH.exec(text) ?? []
    if (pairs !== undefined) {
      if (removal) this.#addPasswordRule(undefined)
      else this.#addPairs(colon ? pairs : '')
    } else if (PATH.test(text) || (line === line.trimStart() && !HEADER.test(text))) this.#beginPath(text, guardsOnly)
    else this.#addHeader(text)
  }

  /** What the file says of any of `keys`. Later paths win. A Cache-Control that is taken back is given as ''. */
  headersFor(keys: string[]): Map<string, string> {
    const found = new Map<string, string>()
    for (const { rule, values } of this.blocks.match(...keys.map(segmentsOf))) {
      for (const [name, value] of rule) {
        if (value !== undefined) found.set(name, values.size > 0 ? fill(value, values, asText) : value)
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

/** A part of the client's path, escaped so that it cannot end a quoted string, a directive or a member of a list. */
function asText(value: string): string {
  return encodeURIComponent(value.toWellFormed()).replaceAll("'", '%27').replaceAll('%2F', '/')
}
