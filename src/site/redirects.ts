// The lines of `_redirects`, and where one of them sends a request.
import { unescape as percentDecode } from 'node:querystring'
import { BadRule, type Match, PathTable } from './path-table.ts'

const STATUSES = [200, 301, 302, 303, 307, 308, 404, 410, 451]
const TARGET = /^(https?:\/\/[^/?#]+)?(\/[^?#]*)?(?:\?([^#]*))?(#.*)?$/i
const VARIABLE = /:([a-z]\w*)/gi

export interface Redirect {
  status: number
  /** Whether it also applies where there is a file. */
  isForced: boolean
  /** Whether it matches more than one path. */
  isPattern: boolean
  endsInStar: boolean
  /** The query parameters that a request must have, each with its value or a placeholder. */
  parameters: [name: string, value: string][]
  /** The parts of the target. `origin` is empty for this site. */
  to: { origin: string; path: string; query: string; fragment: string }
}

/** The rules of one `_redirects`. */
export class RedirectsFile {
  readonly rules = new PathTable<Redirect>()

  get size(): number {
    return this.rules.size
  }

  addLine(line: string, guardsOnly: boolean): void {
    if (!guardsOnly) addRedirect(this.rules, line)
  }
}

/** A line is `from [name=value ...] to [status[!]]`. */
function addRedirect(table: PathTable<Redirect>, line: string): void {
  const [from = '', ...fields] = line.replace(/\s#.*/, '').trim().split(/\s+/)
  const at = fields.findIndex((field) => /^(\/|https?:)/i.test(field) || !field.includes('='))
  const [target = '', ...options] = at < 0 ? [] : fields.splice(at)
  const condition = options.find((option) => option.includes('='))
  if (condition) throw new BadRule(`has the condition ${condition.split('=')[0]}, which is not supported`)
  const [, code = '301', force] = /^(\d{3})?(!)?$/.exec(options.join(' ')) ?? [undefined, '']
  const status = Number(code)
  if (!STATUSES.includes(status)) throw new BadRule(`needs one of the statuses ${STATUSES.join(', ')}`)

  const [, origin = '', path = '', query = '', fragment = ''] = TARGET.exec(target) ?? []
  if (!origin && (!path || path.startsWith('//')))
    throw new BadRule('needs a target that is a path from the root, or a URL')
  if (origin && !isRedirect(status)) throw new BadRule('would proxy to another host, which is not supported')
  if (origin && (!URL.canParse(origin) || /\/\/.*:[a-z]\w*(?![\w:]*\])/i.test(origin))) {
    throw new BadRule('needs a valid host without placeholders')
  }
  table.add(from, {
    status,
    isForced: Boolean(force),
    isPattern: /\*|\/:/.test(from),
    endsInStar: from.endsWith('*'),
    parameters: fields.flatMap((field) => [...new URLSearchParams(field)]),
    to: { origin: origin && new URL(origin).origin, path: path || '/', query, fragment },
  })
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
  return table.match(segments).find(({ rule, values }) => {
    if (hasSlash && rule.endsInStar && values.get('splat')) values.set('splat', `${values.get('splat')}/`)
    return rule.parameters.every(([name, wanted]) => {
      const value = new URLSearchParams(query).get(name)
      return value !== null && (wanted.startsWith(':') ? values.set(wanted.slice(1), value) : value === wanted)
    })
  })
}

/**
 * The Location for a match. `mount` is the path of the site, without its slash. What the client sent is escaped, and the
 * path starts with a single slash, so neither can name a host.
 */
export function locationOf(
  { rule: { to, parameters }, values }: Match<Redirect>,
  mount: string,
  query: string,
): string {
  const path = fill(to.path, values, (value) => value.split('/').map(encode).join('/'))
  const nameOf = (pair: string): string => percentDecode(pair.split('=')[0] ?? '')
  const kept = query.split('&').filter((pair) => pair && !parameters.some(([name]) => name === nameOf(pair)))
  const own = fill(to.query, values, encode).split('&')
  const pairs = [...own.filter((pair) => pair && !kept.some((other) => nameOf(other) === nameOf(pair))), ...kept]
  const base = to.origin ? to.origin + path : (mount + path).replace(/^\/+/, '/')
  const location = base + (pairs.length > 0 ? `?${pairs.join('&')}` : '') + fill(to.fragment, values, encode)
  return location.replace(/[^!-[\]-~]+/g, encode)
}

/** The key of the page that a match serves in place, and whether the request had a say in it. */
export function targetOf({ rule: { to }, values }: Match<Redirect>): { key: string; isFixed: boolean } {
  const path = fill(to.path, values, encode)
  return { key: percentDecode(path).slice(1), isFixed: path === to.path }
}

function encode(text: string): string {
  return encodeURIComponent(text.toWellFormed())
}

function fill(text: string, values: Map<string, string>, spell: (value: string) => string): string {
  return text.replace(VARIABLE, (written, name) => (values.has(name) ? spell(values.get(name) ?? '') : written))
}
