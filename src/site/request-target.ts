// What a request's URL and headers say about which content it wants.
import type { FastifyRequest } from 'fastify'
import { prefersHtml } from '../http/negotiation.ts'
import { namedType } from '../media-type/named.ts'
import type { Selection } from '../response/representation.ts'

const ASSET = /^(image|audio|video|font)\/|^text\/(css|javascript)$|^application\/(.*json|wasm)$/
const NAVIGATIONS = new Set<unknown>(['document', 'iframe', 'frame'])

/** The path of a request's URL, undecoded. */
export function pathOf(url: string): string {
  const end = url.indexOf('?')
  return end < 0 ? url : url.slice(0, end)
}

/** The same URL with a slash after its path. It cannot be read as the address of another host. */
export function withTrailingSlash({ originalUrl }: FastifyRequest, relative: boolean | undefined): string {
  const path = pathOf(originalUrl)
  const local = path.replace(/^[a-z]+:\/\/[^/]*/i, '').replaceAll('\\', '%5C')
  const target = relative ? `./${local.slice(local.lastIndexOf('/') + 1)}` : local.replace(/^\/*/, '/')
  return `${target.replace(/\/?$/, '/')}${originalUrl.slice(path.length)}`
}

/** A relative URL for `other`, which has as many slashes as the key that the request asked for. */
export function siblingUrl({ originalUrl }: FastifyRequest, other: string): string {
  const names = other.split('/').map(encodeURIComponent)
  return `./${'../'.repeat(names.length - 1)}${names.join('/')}${originalUrl.slice(pathOf(originalUrl).length)}`
}

/** Whether a parameter of the prefix is `.` or `..`, with which a proxy in front would have seen another path. */
export function hasDotParameter({ params }: FastifyRequest): boolean {
  return Object.entries(params as object).some(
    ([name, value]) => name !== '*' && /(^|[/\\])\.\.?([/\\;]|$)/.test(value),
  )
}

/** The last value of a query parameter. */
export function queryValue({ query }: FastifyRequest, name: string): string | undefined {
  const value = [(query as Record<string, unknown> | undefined)?.[name]].flat().at(-1)
  return typeof value === 'string' ? value : undefined
}

export function saveAsFromQuery(request: FastifyRequest): Selection['saveAs'] {
  if (!request.url.includes('?')) return undefined
  const download = /^(true|1|)$/i.test(queryValue(request, 'download') ?? 'false')
  return { kind: download ? 'attachment' : undefined, filename: queryValue(request, 'filename') || undefined }
}

/** Whether somebody is opening a page, as opposed to a page loading an asset or calling an API. */
export function isNavigation({ headers }: FastifyRequest, key: string): boolean {
  // Browsers say so themselves, but only to https origins and to localhost.
  const { 'sec-fetch-dest': destination, 'sec-fetch-mode': mode } = headers
  // A service worker that passes a navigation on loses its destination.
  if (destination) return NAVIGATIONS.has(destination) || (destination === 'empty' && mode === 'navigate')
  if (mode !== 'navigate' && !prefersHtml(headers.accept)) return false
  return !ASSET.test(namedType([key])?.type ?? '')
}
