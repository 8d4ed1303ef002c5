// Defines `httpStore`, which serves the objects under a base URL of another HTTP server.

import { unescape as percentDecode } from 'node:querystring'
import { withId } from '../../core/content/keys.ts'
import type { AnyContent, OpenContext, Store } from '../../core/content/types.ts'
import { aBoolean, checkOption, checkOptions, type Rules } from '../../util/option-rules.ts'
import { createRemote, openObject } from './open.ts'
import { anHttpUrl, ORIGIN_RULES, type OriginOptions } from './options.ts'
import { encodePath, escapeBytes, isObjectKey, originId } from './urls.ts'

export interface HttpStoreOptions extends OriginOptions {
  /** Sends a request's query to the origin, and makes it part of the object's cache key. Default false. */
  forwardQuery?: boolean
  /** Requests `folder/` itself from the origin before trying the folder's index file. Default false. */
  folderPages?: boolean
}

const RULES: Rules<HttpStoreOptions> = { ...ORIGIN_RULES, forwardQuery: aBoolean, folderPages: aBoolean }

/** A store that holds connections to an origin, and so must be closed. */
export interface RemoteStore extends Store {
  open(key: string, context?: OpenContext): Promise<AnyContent | undefined>
  close(): Promise<void>
}

/**
 * Returns a store for the objects under `baseUrl`. That URL names a folder, and its trailing slash is optional. The
 * URL's query, user name and password are sent with every request.
 */
export function httpStore(baseUrl: string | URL, options: HttpStoreOptions = {}): RemoteStore {
  checkOption('baseUrl', baseUrl, anHttpUrl)
  checkOptions(options, RULES)
  const url = new URL(baseUrl)
  const basePath = url.pathname.replace(/\/?$/, '/')
  const headers = { ...basicAuthorization(url), ...options.headers }
  const { forwardQuery, folderPages, passHeaders = [] } = options
  const remote = createRemote({ origin: url.origin }, { ...options, headers })
  return withId<RemoteStore>(originId(url.origin + basePath, headers, url.search, ...passHeaders), {
    async open(key, context) {
      const isFolder = folderPages && (key === '' || String(key).endsWith('/'))
      // Refuse a leading slash. If the base path is "/", a second slash would make the request's path look like the URL
      // of another host.
      if (!isObjectKey(isFolder ? `${key}page` : key) || key.startsWith('/')) return undefined
      const forwardedQuery = forwardQuery ? escapeBytes(context?.variant ?? '') : ''
      const query = [url.search.slice(1), forwardedQuery].filter(Boolean).join('&')
      return openObject(remote, basePath + encodePath(key) + (query ? `?${query}` : ''), context)
    },
    variantOf: forwardQuery ? (_key, { query }) => query || undefined : undefined,
    folderPages,
    close: () => remote.client.close(),
  })
}

/** Returns the Authorization header for the user name and password in a URL, or no headers if it has neither. */
export function basicAuthorization({ username, password }: URL): Record<string, string> {
  if (!username && !password) return {}
  return { authorization: `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}` }
}
