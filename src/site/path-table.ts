// The paths of `_redirects` and `_headers`. They are kept as a tree of segments, so many rules cost no more than a few.
import { unescape as percentDecode } from 'node:querystring'

const PLACEHOLDER = /^:([a-z]\w*)$/i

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
  placeholder: Branch<Rule> | undefined
  readonly ending: Leaf<Rule>[] = []
  readonly starred: Leaf<Rule>[] = []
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
    if (!path.startsWith('/') || /[?#]/.test(path))
      throw new BadRule('needs a path from the root, without host or query')
    const segments = segmentsOf(path.slice(1))
    const star = segments.findIndex((segment) => segment.includes('*'))
    const rest = star < 0 ? undefined : segments.splice(star).join('/')
    if (/\/:[a-z]/i.test(`/${rest ?? ''}`)) throw new BadRule('has a placeholder after a star')
    const names: string[] = []
    let branch = this.#root
    for (const segment of segments) {
      const name = PLACEHOLDER.exec(segment)?.[1]
      if (!name && /^:[a-z]/i.test(segment)) throw new BadRule('has a placeholder that is not a whole segment')
      if (name && names.includes(name)) throw new BadRule(`has the placeholder :${name} twice`)
      const next = (name ? branch.placeholder : branch.literal.get(this.#literal(segment))) ?? new Branch<Rule>()
      if (name) branch.placeholder = next
      else branch.literal.set(this.#literal(segment), next)
      if (name) names.push(name)
      branch = next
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
        const splat = splatOf(rest, leaf.aroundStars ?? [])
        if (splat !== undefined) note(leaf, taken, splat)
      }
      const segment = segments[depth]
      if (segment === undefined) for (const leaf of branch.ending) note(leaf, taken)
      else descend(branch.literal.get(segment), segments, depth + 1, taken)
      if (segment && branch.placeholder) descend(branch.placeholder, segments, depth + 1, [...taken, segment])
    }
    for (const segments of paths) descend(this.#root, segments, 0, [])
    return found.sort((a, b) => a.order - b.order)
  }
}

/** What the first star stands for, if `text` matches. Unlike a regular expression, this never backtracks. */
function splatOf(text: string, aroundStars: string[]): string | undefined {
  const [first, last] = [aroundStars[0] ?? '', aroundStars.at(-1) ?? '']
  if (!text.startsWith(first) || !text.endsWith(last)) return undefined
  const end = text.length - last.length
  let [position, splatEnd] = [first.length, end]
  for (const between of aroundStars.slice(1, -1)) {
    const at = text.indexOf(between, position)
    if (at < 0) return undefined
    splatEnd = Math.min(splatEnd, at)
    position = at + between.length
  }
  return position <= end ? text.slice(first.length, splatEnd) : undefined
}
