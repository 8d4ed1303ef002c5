import { unescape as percentDecode } from 'node:querystring'
import { withId } from '../../core/content/keys.ts'
import type { AnyContent, OpenContext, Store } from '../../core/content/types.ts'
import { aBoolean, checkOption, checkOptions, type Rules } from '../../util/option-rules.ts'
import { openObject, remoteOf } from './open.ts'
import { anHttpUrl, ORIGIN_RULES, type OriginOptions } from './options.ts'
import { encodePath, escapeBytes, isObjectKey, originId } from './urls.ts'

export interface HttpStoreOptions extends OriginOptions {
  /** Sends a request's query to the origin, and makes it part of the object's name in a cache. Default false. */
  forwardQuery?: boolean
  /** Asks the origin for `folder/` itself, before the folder's index. Default false. */
  folderPages?: boolean
}

const RULES: Rules<HttpStoreOptions> = { ...ORIGIN_RULES, forwardQuery: aBoolean, folderPages: aBoolean }

export interface RemoteStore extends Store {
  open(key: string, context?: OpenContext): Promise<AnyContent | undefined>
  close(): Promise<void>
}

/** The objects under `baseUrl`, which is a folder with or without its slash. Its query and user go with every request. */
export function httpStore(baseUrl: string | URL, options: HttpStoreOptions = {}): RemoteStore {
  checkOption('baseUrl', baseUrl, anHttpUrl)
  checkOptions(options, RULES)
  const url = new URL(baseUrl)
  const base = url.pathname.replace(/\/?$/, '/')
  const headers = { ...basicAuthorization(url), ...options.headers }
  const { forwardQuery, folderPages, passHeaders = [] } = options
  const remote = remoteOf({ origin: url.origin }, { ...options, headers })
  return withId<RemoteStore>(originId(url.origin + base, headers, url.search, ...passHeaders), {
    async open(key, context) {
      const isFolder = folderPages && (key === '' || String(key).endsWith('/'))
      // Under a base of "/", a leading slash would make the path look like another host's URL.
      if (!isObjectKey(isFolder ? `${key}page` : key) || key.startsWith('/')) return undefined
      const query = [url.search.slice(1), forwardQuery && escapeBytes(context?.variant ?? '')].filter(Boolean).join('&')
      return openObject(remote, base + encodePath(key) + (query && `?${query}`), context)
    },
    variantOf: forwardQuery ? (_key, { query }) => query || undefined : undefined,
    folderPages,
    close: () => remote.client.close(),
  })
}

export function basicAuthorization({ username, password }: URL): Record<string, string> {
  if (!username && !password) return {}
  return { authorization: `Basic ${Buffer.from(percentDecode(`${username}:${password}`)).toString('base64')}` }
}
