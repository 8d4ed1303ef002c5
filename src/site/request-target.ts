// What a request's URL and headers say about which content it wants.
import type { FastifyRequest } from 'fastify'
import { prefersHtml } from '../http/negotiation.ts'
import { namedType } from '../media-type/named.ts'
import type { Selection } from '../response/representation.ts'

const ASSET = /^(image|audio|video|font)\/|^text\/(css|javascript)$|^application\/(.*json|wasm)$/
const NAVIGATIONS = new Set<unknown>(['document', 'iframe', 'frame'])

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
