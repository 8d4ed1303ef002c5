import { isHidden } from '../../content/keys.ts'
import type { OpenContext, ReadHint, StoreContext } from '../../content/types.ts'

const WHOLE: ReadHint = { offset: 0 }

/** One call to `open`. */
export interface Query {
  readonly key: string
  /** What its answer is kept under. */
  readonly id: string
  readonly hint: ReadHint
  readonly context: OpenContext
}

export function toQuery(key: string, context: OpenContext): Query {
  return { key, id: idOf(key, context), hint: context.hint ?? WHOLE, context }
}

/** A store may refuse a key in one context and serve it in another, so each of those has an entry of its own. */
function idOf(key: string, { encodedSlash, dotfiles }: StoreContext): string {
  return `${isHidden(key) ? (dotfiles ?? '') : ''}${encodedSlash ? '%' : '/'}${key}`
}

/** The ids of `key` in all contexts. */
export function idsOf(key: string): string[] {
  const settings = [undefined, 'allow', 'deny', 'ignore'] as const
  const ids = settings.flatMap((dotfiles) => [idOf(key, { dotfiles }), idOf(key, { dotfiles, encodedSlash: true })])
  return [...new Set(ids)]
}

/** The context for the inner store. The signal is the cache's own, since other requests may share the answer. */
export function innerContext({ context }: Query, signal: AbortSignal, hint: ReadHint): OpenContext {
  return { signal, hint, dotfiles: context.dotfiles, encodedSlash: context.encodedSlash, log: context.log }
}
