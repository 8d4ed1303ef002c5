// The paths of `_redirects` and `_headers`. They are kept as a tree of segments, so many rules cost no more than a few.
import { unescape as percentDecode } from 'node:querystring'

/** Right after a letter or a digit, a name must start in lower case, so that `/wiki/Special:Search` is plain text. */
const PLACEHOLDER_IN_PATH = /:((?:[a-z]|(?<![\p{L}\d]:)[A-Z])\w*)/u

/** A line that cannot be followed as it is written. The message says why, in words that follow "it". */
export class BadRule extends Error {
  /** What is done with the line instead, for the warning. */
  readonly outcome: string

  constructor(reason: string, outcome = 'skipped') {
    super(reason)
    this.outcome = outcome
  }
}

/** Maps all the spellings that are to count as one name to the same text. */
export type Fold = (text: string) => string

export interface Match<Rule> {
  rule: Rule
  /** What the placeholders stand for, and under `splat` what the first star does. */
  values: Map<string, string>
}

interface Leaf<Rule> {
  rule: Rule
  order: number
  names: string[]
  /** For a path with stars: the text before, between and after them, from the start of the first one's segment. */
  aroundStars?: string[]
}

class Branch<Rule> {
  readonly literal = new Map<string, Branch<Rule>>()
  /** The segments that have placeholders, by the text before, between and after those. */
  readonly shapes = new Map<string, { around: string[]; branch: Branch<Rule> }>()
  readonly ending: Leaf<Rule>[] = []
  readonly starred: Leaf<Rule>[] = []

  /** The branch for a segment that has this text around its placeholders. It is added if it is new. */
  childFor(around: string[]): Branch<Rule> {
    const key = around.join('\0')
    const known = around.length === 1 ? this.literal.get(key) : this.shapes.get(key)?.branch
    if (known) return known
    const branch = new Branch<Rule>()
    if (around.length === 1) this.literal.set(key, branch)
    else this.shapes.set(key, { around, branch })
    return branch
  }
}

/** A final slash makes no difference. */
export function segmentsOf(key: string): string[] {
  return key === '' ? [] : key.replace(/\/$/, '').split('/')
}

export class PathTable<Rule> {
  size = 0
  readonly #root = new Branch<Rule>()
  readonly #fold: Fold

  /** `fold` is applied to the text of each rule. The caller applies it to the paths that it matches. */
  constructor(fold: Fold = (text) => text) {
    this.#fold = fold
  }

  add(path: string, rule: Rule): void {
    if (!/^[/*]/.test(path) || /[?#]/.test(path)) throw new BadRule('needs a path from the root, without host or query')
    const segments = segmentsOf(path.replace(/^\//, ''))
    const star = segments.findIndex((segment) => segment.includes('*'))
    const rest = star < 0 ? undefined : segments.splice(star).join('/')
    if (rest && /(?<![\p{L}\d]):[a-z]/iu.test(rest)) {
      throw new BadRule('has a placeholder after a star, or in its segment')
    }
    const names: string[] = []
    let branch = this.#root
    for (const segment of segments) {
      // The names stand at the odd places, and the text around them at the even ones.
      const parts = segment.split(PLACEHOLDER_IN_PATH)
      for (const name of parts.filter((_, index) => index % 2 === 1)) {
        if (names.includes(name)) throw new BadRule(`has the placeholder :${name} twice`)
        names.push(name)
      }
      branch = branch.childFor(parts.filter((_, index) => index % 2 === 0).map((text) => this.#literal(text)))
    }
    const aroundStars = rest?.split('*').map((text) => this.#literal(text))
    branch[aroundStars ? 'starred' : 'ending'].push({ rule, order: this.size++, names, aroundStars })
  }

  /**
   * Adds a guard, which must never be skipped. Where its path is not understood, it covers all that the path could
   * have meant: any host, any query, and everything from its first wildcard on.
   */
  addGuard(path: string, rule: Rule): void {
    const local = path.replace(/^(https?:)?\/\/[^/]*|[?#].*/gis, '').replace(/^(\.?\/)*/, '/')
    try {
      this.add(local, rule)
    } catch {
      this.add(local.replace(/[*:].*/s, '*'), rule)
    }
  }

  #literal(written: string): string {
    return this.#fold(percentDecode(written))
  }

  /** The rules that match any of `paths`, in the order in which they were added. */
  match(...paths: string[][]): Match<Rule>[] {
    const found: (Match<Rule> & { order: number })[] = []
    const note = ({ rule, order, names }: Leaf<Rule>, taken: string[], splat?: string): void => {
      const values = new Map(names.map((name, at) => [name, taken[at] ?? '']))
      found.push({ rule, order, values: splat === undefined ? values : values.set('splat', splat) })
    }
    const descend = (branch: Branch<Rule> | undefined, segments: string[], depth: number, taken: string[]): void => {
      if (!branch) return
      const rest = branch.starred.length > 0 ? segments.slice(depth).join('/') : ''
      for (const leaf of branch.starred) {
        const splat = valuesBetween(rest, leaf.aroundStars ?? [], 0)?.[0]
        if (splat !== undefined) note(leaf, taken, splat)
      }
      const segment = segments[depth]
      if (segment === undefined) for (const leaf of branch.ending) note(leaf, taken)
      else descend(branch.literal.get(segment), segments, depth + 1, taken)
      for (const shape of segment ? branch.shapes.values() : []) {
        const values = valuesBetween(segment ?? '', shape.around, 1)
        if (values) descend(shape.branch, segments, depth + 1, [...taken, ...values])
      }
    }
    for (const segments of paths) descend(this.#root, segments, 0, [])
    return found.sort((a, b) => a.order - b.order)
  }
}

/**
 * What stands between the texts of `around` in `text`, if that has them in this order, with at least `minLength`
 * characters between each two. Unlike a regular expression, this never backtracks.
 */
function valuesBetween(text: string, around: string[], minLength: number): string[] | undefined {
  const first = around[0] ?? ''
  const last = around.at(-1) ?? ''
  if (!text.startsWith(first) || !text.endsWith(last)) return undefined
  const values: string[] = []
  let position = first.length
  for (const between of around.slice(1, -1)) {
    const at = text.indexOf(between, position + minLength)
    if (at < 0) return undefined
    values.push(text.slice(position, at))
    position = at + between.length
  }
  const end = text.length - last.length
  return position + minLength <= end ? [...values, text.slice(position, end)] : undefined
}
