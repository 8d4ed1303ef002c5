// The lines of `_redirects`, and where one of them sends a request.
import { unescape as percentDecode } from 'node:querystring'
import { DOT_SEGMENT } from '../core/http/url.ts'
import { BadRule, type Fold, type Match, PathTable } from './path-table.ts'

const STATUSES = [200, 301, 302, 303, 307, 308, 401, 403, 404, 410, 451]
const TARGET = /^(https?:\/\/[^/?#]+)?(\/[^?#]*)?(?:\?([^#]*))?(#.*)?$/i
const STATUS = /^(\d{3})?(!)?$/
const PLACEHOLDER = /:([a-z]\w*)/gi
const ESCAPED_DELIMITER = /(%2[46bc]|%3[abd]|%40)/i
/** A line that has one of these after its path is meant to keep somebody out, whatever else is wrong with it. */
const ROLE = /(^|[\s!,])roles?\s*[=:](?!:)/i
const FORCED_ERROR = /(^|\s)([45]\d\d\s*!|![45]\d\d)/

export interface Redirect {
  /** Its place among the rules of the file. */
  order: number
  status: number
  /** Whether it also applies where there is a file. */
  isForced: boolean
  /** Whether it matches more than one path. */
  isPattern: boolean
  endsInStar: boolean
  /** The query parameters that a request must have, each with its value or a placeholder. */
  parameters: [name: string, value: string][]
  /** The parts of the target. `origin` is empty for this site, and `path` for an error that has no page. */
  to: { origin: string; path: string; query: string; fragment: string }
  /** Whether it serves each path as itself, which exempts those paths from later refusals. */
  isException: boolean
}

/** Stands for a guard that no visitor can pass: one that asks for a role, or that is not understood. */
const CLOSED: Redirect = {
  order: -1,
  status: 404,
  isForced: true,
  isPattern: false,
  endsInStar: false,
  parameters: [],
  to: { origin: '', path: '', query: '', fragment: '' },
  isException: false,
}

/** The rules of one `_redirects`. */
export class RedirectsFile {
  readonly rules = new PathTable<Redirect>()
  /** The errors and the exceptions among them, for matching against the names of content. */
  readonly refusals: PathTable<Redirect>
  /** Whether any rule keeps clients from files that exist. */
  hasGuards = false

  constructor(fold: Fold) {
    this.refusals = new PathTable(fold)
  }

  get size(): number {
    return this.rules.size
  }

  /** Throws a `BadRule` for a line that cannot be followed as it is written. */
  addLine(line: string, guardsOnly: boolean): void {
    const [from = '', ...fields] = line.replace(/\s#.*/s, '').trim().split(/\s+/)
    const hasRole = ROLE.test(fields.join(' '))
    const isGuard = hasRole || FORCED_ERROR.test(fields.join(' '))
    if (guardsOnly && !isGuard) return
    try {
      if (hasRole) throw new BadRule('asks for a role, which no visitor has')
      this.#add(from, { ...parseRule(from, fields), order: this.size })
    } catch (error) {
      if (!isGuard || !(error instanceof BadRule)) throw error
      // A second field that is neither a target, a status nor a parameter may be the rest of a path with a space.
      this.#close(/^([/!\d]|https?:)|=/i.test(fields[0] ?? '') ? from : `${from}*`)
      throw new BadRule(error.message, 'closes its paths')
    }
  }

  #add(from: string, rule: Redirect): void {
    this.rules.add(from, rule)
    if (rule.parameters.length > 0 || !(rule.isException || isError(rule.status))) return
    this.refusals.add(from, rule)
    this.hasGuards ||= rule.isForced && !rule.isException
  }

  #close(from: string): void {
    this.rules.addGuard(from, CLOSED)
    this.refusals.addGuard(from, CLOSED)
    this.hasGuards = true
  }
}

/** A line is `from [name=value ...] [to] [status[!]]`. Only a 200 or an error may leave out its target. */
function parseRule(from: string, fields: string[]): Omit<Redirect, 'order'> {
  const end = fields.findIndex((field) => /^(\/|https?:)/i.test(field) || !field.includes('='))
  const rest = end < 0 ? [] : fields.slice(end)
  const target = STATUS.test(rest[0] ?? '') ? undefined : rest.shift()
  const condition = rest.find((field) => field.includes('='))
  if (condition) throw new BadRule(`has the condition ${condition.split('=')[0]}, which is not supported`)
  const [, code = '301', force] = STATUS.exec(rest.join(' ')) ?? [undefined, '']
  const status = Number(code)
  if (!STATUSES.includes(status)) throw new BadRule(`needs one of the statuses ${STATUSES.join(', ')}`)

  const itself = from.replace(/^\*/, '/*').replace('*', ':splat')
  const hasPage = target !== undefined || !isError(status)
  const to = hasPage ? parseTarget(target ?? (status === 200 ? itself : ''), status) : CLOSED.to
  return {
    status,
    isForced: Boolean(force),
    isPattern: /[*:]/.test(from),
    endsInStar: from.endsWith('*'),
    parameters: fields.slice(0, end).flatMap((field) => [...new URLSearchParams(field)]),
    to,
    isException: status === 200 && to.path.replace(/\/$/, '') === itself.replace(/\/$/, ''),
  }
}

function parseTarget(target: string, status: number): Redirect['to'] {
  const [, origin = '', path = '', query = '', fragment = ''] = TARGET.exec(target) ?? []
  if (!origin && (!path || path.startsWith('//'))) {
    throw new BadRule('needs a target that is a path from the root, or a URL')
  }
  if (origin && !isRedirect(status)) throw new BadRule('would proxy to another host, which is not supported')
  if (origin && (!URL.canParse(origin) || /\/\/.*:[a-z]\w*(?![\w:]*\])/i.test(origin))) {
    throw new BadRule('needs a valid host without placeholders')
  }
  return { origin: origin && new URL(origin).origin, path: path || '/', query, fragment }
}

function isError(status: number): boolean {
  return status >= 400
}

/** The match that answers for `matches[index]`. A closed path is answered by the next rule that refuses, if any does. */
export function answerFor(matches: Match<Redirect>[], index: number): Match<Redirect> | undefined {
  if (matches[index]?.rule !== CLOSED) return matches[index]
  const next = matches.slice(index).find(({ rule }) => rule !== CLOSED && isError(rule.status))
  return next ? { ...next, rule: { ...next.rule, isForced: true, order: CLOSED.order } } : matches[index]
}

export function isRedirect(status: number): boolean {
  return status >= 300 && status < 400
}

/** The first rule for a request. `query` is without its `?`. */
export function findRedirect(
  table: PathTable<Redirect>,
  segments: string[],
  hasSlash: boolean,
  query: string,
): Match<Redirect> | undefined {
  let given: Map<string, string> | undefined
  const matches = table.match(segments).filter(({ rule, values }) => {
    if (hasSlash && rule.endsInStar && values.get('splat')) values.set('splat', `${values.get('splat')}/`)
    return rule.parameters.every(([name, wanted]) => {
      // Parsed once for all the rules, and reversed so that the first of a repeated parameter counts.
      given ??= new Map([...new URLSearchParams(query)].reverse())
      const value = given.get(name)
      return value !== undefined && (wanted.startsWith(':') ? values.set(wanted.slice(1), value) : value === wanted)
    })
  })
  return answerFor(matches, 0)
}

/** The request that a redirect answers. */
export interface RedirectedRequest {
  /** The path of the site, without its slash. */
  mount: string
  /** The path and the query as the client has written them, the query without its `?`. */
  path: string
  query: string
  /** For a signed link: adds the signature to a path of this site, if the link covers that. */
  keepSignature?(path: string): string
}

/**
 * The Location for a match, or `undefined` if the request would lead it out of the rule's target. What the client sent
 * is escaped, and the path starts with a single slash, so neither can name a host.
 */
export function locationOf(match: Match<Redirect>, request: RedirectedRequest): string | undefined {
  if (climbs(match)) return undefined
  const { to, parameters } = match.rule
  const path = fill(to.path, match.values, (value) => asSent(value, request.path))
  const nameOf = (pair: string): string => percentDecode(pair.split('=')[0] ?? '')
  const kept = request.query.split('&').filter((pair) => pair && !parameters.some(([name]) => name === nameOf(pair)))
  const keptNames = new Set(kept.map(nameOf))
  const own = fill(to.query, match.values, encode).split('&')
  const query = [...own.filter((pair) => pair && !keptNames.has(nameOf(pair))), ...kept].join('&')
  const local = (request.mount + (request.keepSignature?.(path) ?? path)).replace(/^\/+/, '/')
  const location = (to.origin ? to.origin + path : local) + (query && `?${query}`)
  return (location + fill(to.fragment, match.values, encode)).replace(/[^!-[\]-~]+/g, encode)
}

/** Whether the values of a match give the target a dot segment that the rule has not written itself. */
function climbs({ rule: { to }, values }: Match<Redirect>): boolean {
  const dotSegments = (path: string): number =>
    percentDecode(path)
      .split(/[/\\]/)
      .filter((segment) => DOT_SEGMENT.test(segment)).length
  return dotSegments(fill(to.path, values, encode)) > dotSegments(to.path)
}

/**
 * `value`, a decoded part of `path`, escaped for a path. Servers tell `@` from `%40`, and so for the other delimiters,
 * so each stays as the client has written it. In a value from the query they are all escaped.
 */
function asSent(value: string, path: string): string {
  const decoded = path.split(ESCAPED_DELIMITER).map((part) => percentDecode(part))
  const start = decoded.join('').lastIndexOf(value)
  // The parts at odd places are the escaped delimiters.
  const escapedAt = new Set<number>()
  let position = 0
  for (const [index, part] of decoded.entries()) {
    if (index % 2 === 1) escapedAt.add(position - start)
    position += part.length
  }
  return value.replace(/[^$&+,/:;=@]+|./gs, (text, at: number) => {
    const isBare = text === '/' || (start >= 0 && /^[$&+,:;=@]$/.test(text) && !escapedAt.has(at))
    return isBare ? text : encode(text)
  })
}

/** The key of the page that a match serves in place, if it has one, and whether the request had a say in it. */
export function targetOf(match: Match<Redirect>): { key: string; isFixed: boolean } | undefined {
  const { to } = match.rule
  const path = fill(to.path, match.values, encode)
  return path && !climbs(match) ? { key: percentDecode(path).slice(1), isFixed: path === to.path } : undefined
}

function encode(text: string): string {
  return encodeURIComponent(text.toWellFormed())
}

/** `text` with each of its placeholders that has a value replaced by that value, as `spell` writes it. */
function fill(text: string, values: Map<string, string>, spell: (value: string) => string): string {
  return text.replace(PLACEHOLDER, (written, name) => (values.has(name) ? spell(values.get(name) ?? '') : written))
}
