import { unescape as percentDecode } from 'node:querystring'
import { withoutQuery } from './paths.ts'
import { originFailure, type Transfer } from './transfer.ts'

const REDIRECTS = new Set([301, 302, 303, 307, 308])

export interface Target {
  origin: string
  /** Already encoded. It never passes through a URL parser, which would resolve dot segments. */
  path: string
}

export function isRedirect(transfer: Transfer): boolean {
  return REDIRECTS.has(transfer.status) && Boolean(transfer.header('location'))
}

/** Where `transfer` leads, which must be at `home` or one of the `trusted` origins. */
export function follow(from: Target, transfer: Transfer, home: string, trusted: Set<string>): Target {
  const [location, base] = [transfer.header('location') ?? '', from.origin + from.path]
  const url = URL.canParse(location, base) ? new URL(location, base) : undefined
  if (!url || (url.origin !== home && !trusted.has(url.origin)))
    throw originFailure(`${transfer.label} redirected to ${url?.origin ?? 'no URL'}, which is not in redirectOrigins`)
  // The base URL's query is a credential like the headers.
  if (url.origin === home && from.origin === home) url.search ||= from.path.slice(withoutQuery(from.path).length)
  return { origin: url.origin, path: url.pathname + url.search }
}

export function isFolderOf(from: Target, to: Target): boolean {
  const [name, folder] = [from, to].map(({ path }) => percentDecode(withoutQuery(path)))
  return from.origin === to.origin && folder === `${name}/`
}
